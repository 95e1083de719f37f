//! The noise budget, from public data alone. Noise is measured in plaintext steps, by its
//! sub-Gaussian deviation. Deviations are added, so no two kinds need be independent.

use super::{DEGREE, ERROR_DEVIATION, KeySizes, Merging, Packing, modulus};
use crate::linear::{Lattice, Linear, Method, Widths};
use crate::matmul::{CrossTerm, Product, Triples};
use crate::program::{Node, Op, Program};
use crate::range::Range;
use anyhow::{Result, ensure};

/// Per inference, the probability of a wrong share is below 2 to the minus this.
const STATISTICAL_BITS: i32 = 40;
/// The noise that the two shares' last bits can absorb.
const MARGIN: f64 = 0.25;
/// The most that a coefficient's fraction of the modulus is off, as a double.
const CONVERSION_ERROR: f64 = 1.0 / (1u64 << 50) as f64;
/// Of a uniform distribution of width one.
const UNIFORM: f64 = 0.288_675_135;

/// The probability that some share of one inference is wrong.
pub fn failure(program: &Program) -> f64 {
    let of_node = |node: &Node| match &node.op {
        Op::Linear(linear @ Linear { method: Method::Lattice(lattice), .. }) => {
            let operand = program.operand(node);
            let packing = Packing::new(linear.algorithm, (operand.shape, node.shape), lattice.blocks);
            Noise::new(linear, operand, node, &packing).failure(lattice.widths)
        }
        Op::MatMul(Triples::Lattice(layers)) => {
            let of_term = |(lattice, term): (&Lattice, CrossTerm)| {
                CrossTerm::noise(&term.packing(*lattice), node.ring).failure(lattice.widths)
            };
            layers.iter().zip(Product::of(program, node).cross_terms()).map(of_term).sum()
        }
        _ => 0.0,
    };
    program.nodes.iter().map(of_node).sum()
}

/// An equal part of what an inference may risk, less a little for the rounding of their sum.
pub(super) fn allowed(layers: usize) -> f64 {
    2f64.powi(-STATISTICAL_BITS) * 0.999 / layers.max(1) as f64
}

pub(super) fn check(program: &Program) -> Result<()> {
    let failure = failure(program);
    ensure!(
        failure < 2f64.powi(-STATISTICAL_BITS),
        "the lattice layers may fail to decrypt with probability 2^{:.1}, above 2^-{STATISTICAL_BITS}",
        failure.min(1.0).log2()
    );
    Ok(())
}

/// Bounds on the noise in one product of a layer.
#[derive(Clone, Copy, Debug)]
pub struct Noise {
    /// The L2 norm of all weights that go into one sum.
    norm: f64,
    products: f64,
    ring: u32,
    sums: usize,
}

impl Noise {
    pub fn new(linear: &Linear, operand: &Node, node: &Node, packing: &Packing) -> Self {
        let (low, high) = linear.codebook.extremes();
        let peak = high.max(-low) as f64;
        let mut row = peak * packing.fan_in() as f64;
        // The server proves the result's range for its weights, which bounds every row's L1 norm.
        // A range that fills a word may have saturated, and proves nothing. Nor does an embedding's,
        // which rests on its operand being one-hot, as the mask is not.
        if node.range.signed_bits() < i64::BITS && operand.op != Op::OneHot {
            let width = |range: Range| range.high.abs_diff(range.low) as f64;
            row = row.min(width(node.range) / width(operand.range));
        }
        Self::bounded(peak, row, node.ring, packing)
    }

    /// For weights of at most `peak`, whose rows have an L1 norm of at most `row`.
    pub fn bounded(peak: f64, row: f64, ring: u32, packing: &Packing) -> Self {
        let norm = (peak.min(row) * row * packing.blocks.rows as f64).sqrt();
        Self { norm, products: packing.products() as f64, ring, sums: packing.blocks.sums }
    }

    /// What the queries bring, through the weights.
    pub fn of_queries(&self, widths: Widths) -> f64 {
        self.norm * self.encryption(self.ring + widths.query, widths.primes as usize)
    }

    /// What making a reply adds: re-randomizing, merging and rounding.
    pub fn of_reply(&self, widths: Widths) -> f64 {
        let (steps, keys) = (f64::from(self.ring).exp2(), KeySizes::new(self.ring, widths, self.sums));
        // Errors times a secret's coefficients: at most one each, and on average less.
        let terms = |primes: usize| ((DEGREE / KeySizes::spacing(primes)) as f64).sqrt();
        let ternary = |primes: usize| terms(primes) * (2f64 / 3.0).sqrt();
        let primes = keys.reply_primes();
        let error = ERROR_DEVIATION * steps / modulus(primes) as f64;
        let fresh = terms(primes) * (self.encryption(keys.public_bits, primes) + error);
        let rounding =
            ternary(primes) * (UNIFORM * (-f64::from(widths.reply)).exp2() + steps * CONVERSION_ERROR);
        let Some(Merging { sum, key, keys: count }) = keys.merging else { return fresh + rounding };
        let sums = ternary(keys.primes) * steps * (0.5 * (-f64::from(sum)).exp2() + CONVERSION_ERROR);
        let factors = (count as f64).sqrt() * terms(primes) * f64::from(sum - 1).exp2();
        fresh + rounding + sums + factors * self.encryption(key, primes)
    }

    /// In one coefficient of a ciphertext that travels in `bits` bits: its error, the client's
    /// rounding, and the server's.
    fn encryption(&self, bits: u32, primes: usize) -> f64 {
        let units = (ERROR_DEVIATION + UNIFORM + 0.5) / modulus(primes) as f64;
        f64::from(self.ring).exp2() * (UNIFORM * (-f64::from(bits)).exp2() + units)
    }

    pub(super) fn failure(&self, widths: Widths) -> f64 {
        let margin = MARGIN - 4.0 * f64::from(self.ring).exp2() * CONVERSION_ERROR;
        let deviations = margin / (self.of_queries(widths) + self.of_reply(widths));
        2.0 * self.products * (-deviations * deviations / 2.0).exp()
    }
}

impl CrossTerm {
    pub fn packing(self, lattice: Lattice) -> Packing {
        Packing::new(self.algorithm, self.shapes, lattice.blocks)
    }

    /// The server's matrix may hold any signed numbers of the ring.
    pub fn noise(packing: &Packing, ring: u32) -> Noise {
        let peak = f64::from(ring - 1).exp2();
        Noise::bounded(peak, peak * packing.fan_in() as f64, ring, packing)
    }
}
