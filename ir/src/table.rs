//! Tables: plain ones, lines between their entries, a short one that bends a ReLU, and an index that is
//! as fine for small numbers as for large ones.

use crate::range::{MAX_RING, Range, Saturation, low_bits, sign_extend};
use crate::weights::ArrayId;
use anyhow::{Result, ensure};
use serde::{Deserialize, Serialize};

/// The most low bits of an index that lie along one line, or that a logarithm keeps.
pub const MAX_FRACTION_BITS: u32 = 16;

/// A piecewise-linear table: a line for each run of `2^run_bits` indices. An entry holds its height at the middle of the run,
/// above the least of the result's range, and over those bits its slope.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Segments {
    pub secret: ArrayId,
    pub run_bits: u32,
    pub height_bits: u32,
    /// Heights count in steps of `2^height_shift`.
    pub height_shift: u32,
    pub slope_bits: u32,
    /// Slopes count from here.
    pub least_slope: i32,
}

impl Segments {
    pub fn slope(self, entry: i64) -> i64 {
        (entry >> self.height_bits) + i64::from(self.least_slope)
    }

    /// The height of `entry`'s line at `index`.
    pub fn at(self, entry: i64, index: i64) -> i64 {
        let along = low_bits(index as u64, self.run_bits) as i64 - (1 << (self.run_bits - 1));
        ((low_bits(entry as u64, self.height_bits) as i64) << self.height_shift) + self.slope(entry) * along
    }

    /// Whether `entry`'s line stays within `range` over its whole run.
    pub fn fits(self, entry: i64, range: Range) -> bool {
        [0, -1].into_iter().all(|end| (0..=range.high - range.low).contains(&self.at(entry, end)))
    }

    pub fn check(self) -> Result<()> {
        ensure!((1..=MAX_FRACTION_BITS).contains(&self.run_bits), "its runs have {} bits", self.run_bits);
        let widths = [self.height_bits, self.slope_bits].iter().all(|bits| (1..MAX_RING / 2).contains(bits));
        ensure!(widths && self.height_shift <= MAX_FRACTION_BITS, "its entries are too wide, or empty");
        Ok(())
    }
}

/// A curve such as GELU: a ReLU, less a public dip that is alike on both sides of zero and soon ends.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct SmoothRelu {
    /// The ReLU's right shift, and the bits that it is clamped to.
    pub shift: u32,
    pub bits: u32,
    /// The low bits of the operand that pick no dip.
    pub dip_shift: u32,
    /// By distance from zero; their number is a power of two.
    pub dips: Vec<i64>,
}

impl SmoothRelu {
    pub fn saturation(&self) -> Saturation {
        Saturation { bits: self.bits, signed: false }
    }

    pub fn relu(&self, x: i64) -> i64 {
        (x >> self.shift).clamp(0, (1 << self.bits) - 1)
    }

    /// A negative number is as far from zero as its complement.
    pub fn dip(&self, x: i64) -> i64 {
        self.dips
            .get(usize::try_from((x ^ x >> 63) >> self.dip_shift).unwrap_or(usize::MAX))
            .copied()
            .unwrap_or(0)
    }
}

/// How an op reads its table.
#[derive(Clone, Copy)]
pub struct Table {
    pub secret: ArrayId,
    /// The low bits of the operand that pick no entry.
    pub dropped: u32,
    /// Of the operand without those.
    pub rows: Range,
    pub entry_bits: u32,
}

impl Table {
    pub fn index_bits(self) -> u32 {
        self.rows.packed_bits()
    }

    /// Where the entry for `x` lies among those of all channels. This is linear in XOR shares of `x`.
    pub fn place(self, channel: usize, x: i64) -> usize {
        channel << self.index_bits() | low_bits((x >> self.dropped) as u64, self.index_bits()) as usize
    }

    /// The row that each of a channel's entries is for; those beyond the range are never read.
    pub fn indices(rows: Range) -> impl Iterator<Item = i64> + Clone {
        let bits = rows.packed_bits();
        (0..1 << bits).map(move |word| if rows.low < 0 { sign_extend(word, bits) } else { word as i64 })
    }
}

/// `x` as a float without its point: its bit length, and then `mantissa` bits from below its leading one.
/// A negative number gives the complement of its complement's. It never falls as `x` rises.
pub fn logarithm(x: i64, mantissa: u32) -> i64 {
    let sign = x >> 63;
    let (magnitude, length) = ((x ^ sign) as u128, 64 - (x ^ sign).leading_zeros());
    (i64::from(length) << mantissa
        | low_bits((magnitude << (mantissa + 1) >> length) as u64, mantissa) as i64)
        ^ sign
}

/// The middle of the numbers that have this [`logarithm`].
pub fn antilogarithm(index: i64, mantissa: u32) -> f64 {
    if index < 0 {
        return -1.0 - antilogarithm(!index, mantissa);
    }
    let (length, step) = (index >> mantissa, ((index >> mantissa) as f64 - 1.0 - f64::from(mantissa)).exp2());
    let least = (1 << mantissa | low_bits(index as u64, mantissa)) as f64 * step;
    if length == 0 { 0.0 } else { least + (step - 1.0).max(0.0) / 2.0 }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_logarithm_rises_and_keeps_its_relative_precision() {
        let numbers =
            (-300..300).chain((9..61).flat_map(|bit| [(1 << bit) - 1, 1 << bit, (3 << bit) / 2 + 1]));
        let mut last = i64::MIN;
        for x in numbers {
            let index = logarithm(x, 5);
            assert!(
                index >= last && (antilogarithm(index, 5) - x as f64).abs() <= (x as f64).abs() / 64.0,
                "{x}"
            );
            last = index;
        }
        assert_eq!([0, 1, 3, -1, -4].map(|x| logarithm(x, 2)), [0, 4, 10, -1, -11]);
    }
}
