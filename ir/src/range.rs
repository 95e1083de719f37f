//! Integer intervals, and the widths that hold them.

use serde::{Deserialize, Serialize};
use std::fmt;

/// The widest ring. Two bits short of a word, so that sums of bounds stay in an `i64`.
pub const MAX_RING: u32 = 62;

/// Every integer that a value can take lies in `low..=high`, which always includes zero.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Range {
    pub low: i64,
    pub high: i64,
}

impl Range {
    /// The least range that holds zero and both bounds; bounds beyond 64 bits saturate.
    pub fn spanning(low: i128, high: i128) -> Self {
        Self { low: low.clamp(i64::MIN.into(), 0) as i64, high: high.clamp(0, i64::MAX.into()) as i64 }
    }

    /// The least range that holds zero and all `values`.
    pub fn holding(values: &[i64]) -> Self {
        values.iter().fold(Self::default(), |range, &x| range.hull(Self { low: x, high: x }))
    }

    /// Of a sum of `terms` products, each of one integer from this range and one from the `other`.
    pub fn times(self, other: Self, terms: usize) -> Self {
        let [low, high, other_low, other_high] = [self.low, self.high, other.low, other.high].map(i128::from);
        let [least, most] =
            [(low * other_high).min(high * other_low), (low * other_low).max(high * other_high)];
        Self::spanning(least.saturating_mul(terms as i128), most.saturating_mul(terms as i128))
    }

    pub fn signed(bits: u32) -> Self {
        Self::spanning(-(1 << (bits - 1)), (1 << (bits - 1)) - 1)
    }

    pub fn unsigned(bits: u32) -> Self {
        Self::spanning(0, (1 << bits) - 1)
    }

    pub fn contains(self, other: Self) -> bool {
        self.low <= other.low && other.high <= self.high
    }

    pub fn hull(self, other: Self) -> Self {
        Self { low: self.low.min(other.low), high: self.high.max(other.high) }
    }

    /// The image under a non-decreasing function.
    pub fn map(self, function: impl Fn(i128) -> i128) -> Self {
        Self::spanning(function(self.low.into()), function(self.high.into()))
    }

    pub fn magnitude(self) -> i128 {
        i128::from(self.high).max(-i128::from(self.low))
    }

    /// The width in two's complement, which is how additive shares are read.
    pub fn signed_bits(self) -> u32 {
        65 - (self.high | (!self.low).max(0)).leading_zeros()
    }

    /// The bits that tell its integers apart.
    pub fn level_bits(self) -> u32 {
        (64 - self.high.abs_diff(self.low).leading_zeros()).max(1)
    }

    /// The width with no sign bit unless one is needed, which is how XOR shares are read.
    pub fn packed_bits(self) -> u32 {
        (self.signed_bits() - u32::from(self.low >= 0)).max(1)
    }
}

impl fmt::Display for Range {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "[{},{}]", self.low, self.high)
    }
}

/// The low `bits` bits of a word.
#[inline]
pub fn low_bits(word: u64, bits: u32) -> u64 {
    word & u64::MAX.checked_shr(64 - bits).unwrap_or(0)
}

/// The integer that the low `bits` bits of a word mean in two's complement.
#[inline]
pub fn sign_extend(word: u64, bits: u32) -> i64 {
    (word << (64 - bits)) as i64 >> (64 - bits)
}

/// The bits that tell `count` things apart; at least one.
pub fn index_bits(count: usize) -> u32 {
    count.next_power_of_two().trailing_zeros().max(1)
}

/// The bytes of `count` elements of `bits` bits each, packed. It is the same on every target.
pub fn packed_bytes(count: u64, bits: u32) -> u64 {
    (count * u64::from(bits)).div_ceil(8)
}

/// As [`packed_bytes`], for a buffer. One that the target cannot address saturates, and so is never allocated.
pub fn packed_len(count: usize, bits: u32) -> usize {
    packed_bytes(count as u64, bits).try_into().unwrap_or(usize::MAX)
}

/// The integers of one width, as the target of a clamp.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Saturation {
    pub bits: u32,
    pub signed: bool,
}

impl Saturation {
    pub fn range(self) -> Range {
        if self.signed { Range::signed(self.bits) } else { Range::unsigned(self.bits) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn widths_at_the_boundaries() {
        let bits = |low, high| (Range { low, high }.signed_bits(), Range { low, high }.packed_bits());
        assert_eq!(bits(0, 0), (1, 1));
        assert_eq!(bits(-1, 0), (1, 1));
        assert_eq!(bits(0, 127), (8, 7));
        assert_eq!(bits(0, 128), (9, 8));
        assert_eq!(bits(-128, 127), (8, 8));
        assert_eq!(bits(-129, 0), (9, 9));
        assert_eq!(bits(i64::MIN, i64::MAX), (64, 64));
    }
}
