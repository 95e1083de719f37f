//! The codebooks that a layer may use. The protocol multiplies by bits and then by each bit's
//! importance, so every one of a width takes as many messages.

use ufo_ir::linear::Codebook;

/// Wider weights gain nothing measurable from a shaped codebook, which widens the ring.
const WIDEST_SHAPED: u32 = 4;
/// A normal distribution's largest of a thousand weights lies about 3.3 deviations out.
const OUTLIER_Z_SCORE: f32 = 4.0;

/// The candidates for a layer whose largest weights have this z-score; `None` allows only two's complement.
pub fn candidates(bits: u32, z_score: Option<f32>) -> Vec<Codebook> {
    let mut codebooks = vec![Codebook::signed(bits)];
    let Some(z_score) = z_score.filter(|_| bits <= WIDEST_SHAPED) else { return codebooks };
    codebooks.extend([symmetric(bits), bell(bits)]);
    if z_score > OUTLIER_Z_SCORE {
        codebooks.extend([1, -1].map(|side| reweighted(bits, side)));
    }
    codebooks
}

/// The odd numbers: as many levels on each side, and none spent on zero.
fn symmetric(bits: u32) -> Codebook {
    Codebook { importances: (1..=bits).map(|bit| 1 << bit).collect(), offset: 1 - (1 << bits) }
}

/// Importances of similar size, whose sums crowd in the middle as weights do.
fn bell(bits: u32) -> Codebook {
    let importances = match bits {
        2 => vec![2, 3],
        3 => vec![2, 3, 4],
        _ => vec![3, 4, 6, 8],
    };
    Codebook { offset: -importances.iter().sum::<i32>() / 2, importances }
}

/// The paper's re-weighting doubles the top bit's importance. It gives no sign; here the low bits
/// are centred on zero, and the top bit reaches for the outliers on one `side`.
fn reweighted(bits: u32, side: i32) -> Codebook {
    let mut codebook = Codebook::signed(bits - 1);
    codebook.importances.push(side << bits);
    codebook
}

/// Finds a codebook's nearest level.
pub struct Rounder {
    pub codebook: Codebook,
    pub low: f32,
    pub high: f32,
    /// Levels are integers, so the nearest is constant on each half-unit from `low` up.
    nearest: Vec<(f32, u16)>,
}

impl Rounder {
    pub fn new(codebook: Codebook) -> Self {
        let mut levels: Vec<(f32, u16)> = codebook
            .levels()
            .into_iter()
            .zip(0..=u16::MAX)
            .map(|(level, code)| (level as f32, code))
            .collect();
        levels.sort_by(|a, b| a.0.total_cmp(&b.0));
        let (low, high) = (levels[0].0, levels[levels.len() - 1].0);
        let nearest = |half: usize| {
            let x = low + 0.5 * half as f32 + 0.25;
            let above = levels.partition_point(|level| level.0 < x).min(levels.len() - 1);
            let below = above.saturating_sub(1);
            levels[if levels[above].0 - x < x - levels[below].0 { above } else { below }]
        };
        Self { nearest: (0..=(2.0 * (high - low)) as usize).map(nearest).collect(), codebook, low, high }
    }

    #[inline]
    fn entry(&self, x: f32) -> (f32, u16) {
        self.nearest[((2.0 * (x - self.low)) as usize).min(self.nearest.len() - 1)]
    }

    #[inline]
    pub fn nearest(&self, x: f32) -> f32 {
        self.entry(x).0
    }

    pub fn code(&self, x: f32) -> u16 {
        self.entry(x).1
    }

    /// The least step at which no weight in `low..=high` is clipped.
    pub fn covering_step(&self, low: f32, high: f32) -> f32 {
        (low / self.low.min(-0.5)).max(high / self.high.max(0.5))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_two_bit_codebooks_have_the_documented_levels() {
        let levels: Vec<_> = candidates(2, Some(9.0)).iter().map(Codebook::levels).collect();
        assert_eq!(levels, [[-2, -1, 0, 1], [-3, -1, 1, 3], [-2, 0, 1, 3], [-1, 0, 3, 4], [-1, 0, -5, -4]]);
        assert_eq!(candidates(2, Some(3.0)).len(), 3);
        assert_eq!(candidates(2, None), [Codebook::signed(2)]);
    }

    #[test]
    fn the_rounder_finds_the_nearest_level() {
        for codebook in (2..=4).flat_map(|bits| candidates(bits, Some(9.0))) {
            let rounder = Rounder::new(codebook.clone());
            for x in (-300..300).map(|tenth| tenth as f32 / 10.0 + 0.01) {
                let least =
                    codebook.levels().iter().map(|&level| (level as f32 - x).abs()).fold(f32::MAX, f32::min);
                assert_eq!((rounder.nearest(x) - x).abs(), least);
                assert_eq!(codebook.level(rounder.code(x)) as f32, rounder.nearest(x));
            }
        }
    }
}
