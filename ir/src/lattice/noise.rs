//! The noise budget, from public data alone. Noise is measured as a fraction of the modulus.

use super::{DEGREE, ERROR_DEVIATION, MAX_ERROR, MERGE_KEYS, MODULUS, Merging, Packing, layers};
use crate::linear::{Algorithm, Linear, Widths};
use crate::program::{Node, Program};
use crate::range::Range;
use anyhow::{Result, ensure};

/// Per inference, a wrong share and a leak are each at most this unlikely.
const STATISTICAL_BITS: u32 = 40;
/// Moving the flood by `d` terms' widths moves it by a squared Hellinger distance of at most
/// this times `d²`.
const FLOOD_SENSITIVITY: f64 = 1.2;
/// The most that converting a coefficient to a 128-bit fraction is off, in its last place.
const CONVERSION_ERROR: f64 = 4.0;
/// So small a part of a plaintext step covers all conversions that follow flooding.
const SPARE_BITS: u32 = 20;

/// What can go wrong in one inference. Both figures add up over layers.
#[derive(Clone, Copy, Debug, Default)]
pub struct Risk {
    /// The probability that some share is wrong.
    pub failure: f64,
    /// The square of the statistical distance between the replies and ones made without weights.
    pub squared_leak: f64,
}

impl Risk {
    /// An equal part of what an inference may risk, less a little for the rounding of their sum.
    pub(super) fn allowed(layers: usize) -> Self {
        let (limit, part) = (fraction(STATISTICAL_BITS), 0.999 / layers.max(1) as f64);
        Self { failure: limit * part, squared_leak: limit * limit * part }
    }

    pub fn of(program: &Program) -> Self {
        layers(program).fold(Self::default(), |sum, (node, linear, lattice)| {
            let operand = program.operand(node);
            let packing = Packing::new(linear.algorithm, (operand.shape, node.shape), lattice.blocks);
            let noise = Noise::new(linear, operand.range, node, &packing);
            Self {
                failure: sum.failure + noise.failure(lattice.widths),
                squared_leak: sum.squared_leak + noise.squared_leak(lattice.widths),
            }
        })
    }
}

/// Checks the budget of a program whose nodes are verified.
pub fn check_risk(program: &Program) -> Result<()> {
    let (risk, limit) = (Risk::of(program), fraction(STATISTICAL_BITS));
    ensure!(
        risk.failure < limit,
        "the lattice layers may fail to decrypt with probability 2^{:.1}, above 2^-{STATISTICAL_BITS}",
        risk.failure.min(1.0).log2()
    );
    ensure!(
        risk.squared_leak.sqrt() <= limit,
        "the lattice layers' flooding hides the weights to {:.1} statistical bits, short of {STATISTICAL_BITS}",
        risk.squared_leak.sqrt().recip().max(1.0).log2()
    );
    Ok(())
}

/// Bounds on the noise in one coefficient of a layer's sums.
#[derive(Clone, Copy, Debug)]
pub struct Noise {
    /// Over all weights that go into one sum: the sum of their magnitudes, and the largest.
    norm: f64,
    peak: f64,
    products: f64,
    ring: u32,
    merged: bool,
}

impl Noise {
    pub fn new(linear: &Linear, operand: Range, node: &Node, packing: &Packing) -> Self {
        let (low, high) = linear.codebook.extremes();
        let peak = high.max(-low) as f64;
        let mut row_norm = peak * packing.size.inner as f64;
        // The server proves the result's range for its weights, which bounds every row's norm.
        // A range that fills a word may have saturated, and proves nothing.
        if matches!(linear.algorithm, Algorithm::Direct { .. }) && node.range.signed_bits() < i64::BITS {
            let width = |range: Range| range.high.abs_diff(range.low) as f64;
            row_norm = row_norm.min(width(node.range) / width(operand));
        }
        let (norm, products) = (row_norm * packing.blocks.rows as f64, packing.products() as f64);
        Self { norm, peak, products, ring: node.ring, merged: packing.blocks.sums > 1 }
    }

    /// The root mean square before flooding, over both parties' randomness.
    pub fn deviation(&self, widths: Widths) -> f64 {
        let unit = (MODULUS as f64).recip();
        let error = (ERROR_DEVIATION * unit).powi(2);
        // Each party rounds a query once, at random and without bias.
        let query = error + (fraction(widths.query).powi(2) + unit * unit) / 4.0;
        let rerandomized = 2.0 * DEGREE as f64 * error * 2.0 / 3.0;
        (self.norm * self.peak * query + rerandomized).sqrt() + self.conversions()
    }

    /// The greatest magnitude before flooding.
    pub fn worst(&self, widths: Widths) -> f64 {
        let unit = (MODULUS as f64).recip();
        let query = (MAX_ERROR + 1) as f64 * unit + fraction(widths.query);
        self.norm * query + (2 * DEGREE * MAX_ERROR) as f64 * unit + self.conversions()
    }

    pub(super) fn squared_leak(&self, widths: Widths) -> f64 {
        let shift = self.deviation(widths) / fraction(self.ring + widths.flood_gap);
        FLOOD_SENSITIVITY * self.products * shift * shift
    }

    /// The sub-Gaussian deviation of what follows flooding. Rounding a random part adds `DEGREE`
    /// uniform errors times ternary coefficients. Merging rounds once more, and adds the keys' errors.
    pub fn rounding(&self, widths: Widths) -> f64 {
        let rounding = |bits: u32| (DEGREE as f64 / 18.0).sqrt() * fraction(bits);
        if !self.merged {
            return rounding(widths.reply);
        }
        // A wider ring elsewhere in the plan only makes merging more precise.
        let Merging { sum, key } = Merging::for_ring(self.ring);
        let key_error = fraction(key) + (MAX_ERROR + 1) as f64 / MODULUS as f64;
        let keys = ((MERGE_KEYS * DEGREE) as f64).sqrt() * key_error / fraction(sum - 1);
        rounding(widths.reply) + rounding(sum) + keys
    }

    /// All noise but [`Self::rounding`] is taken at its worst.
    pub(super) fn failure(&self, widths: Widths) -> f64 {
        let inherited = self.worst(widths) / fraction(self.ring) + fraction(SPARE_BITS);
        let margin = 0.5 - 1.5 * fraction(widths.flood_gap) - fraction(widths.hint + 1) - inherited;
        let deviations = margin.max(0.0) * fraction(self.ring) / self.rounding(widths);
        2.0 * self.products * (-deviations * deviations / 2.0).exp()
    }

    fn conversions(&self) -> f64 {
        (self.norm + 2.0) * CONVERSION_ERROR * fraction(128)
    }
}

/// `2^-bits`.
fn fraction(bits: u32) -> f64 {
    0.5f64.powi(bits as i32)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_flood_is_as_smooth_as_the_bound_takes_it_to_be() {
        for width in [1 << 8, 1 << 11] {
            let add_uniform = |mass: Vec<f64>| -> Vec<f64> {
                let window = |at: usize| &mass[(at + 1).saturating_sub(width)..mass.len().min(at + 1)];
                (0..mass.len() + width).map(|at| window(at).iter().sum::<f64>() / width as f64).collect()
            };
            let mass = add_uniform(add_uniform(add_uniform(vec![0.0, 1.0])));
            let distance: f64 = mass.windows(2).map(|pair| (pair[0].sqrt() - pair[1].sqrt()).powi(2)).sum();
            let sensitivity = distance * (width * width) as f64;
            assert!((1.1..FLOOD_SENSITIVITY).contains(&sensitivity), "{sensitivity}");
        }
    }
}
