//! The element types of constants, and how arithmetic and casts round and overflow in them.

use anyhow::{Result, bail, ensure};
use half::{bf16, f16};

/// Up to here, a double holds every integer.
const EXACT_INTEGERS: f64 = (1u64 << f64::MANTISSA_DIGITS) as f64;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum ElementType {
    /// Of 32 or 64 bits.
    Float,
    Float16,
    BFloat16,
    /// Stored in `width` bits. The values lie in `low..=high`, which a clip may have narrowed.
    Integer {
        width: u32,
        signed: bool,
        low: f64,
        high: f64,
    },
}

impl ElementType {
    pub const BOOL: Self = Self::Integer { width: 1, signed: false, low: 0.0, high: 1.0 };

    pub fn integer(width: u32, signed: bool) -> Self {
        let levels = f64::from(width).exp2();
        let low = if signed { -levels / 2.0 } else { 0.0 };
        Self::Integer { width, signed, low, high: low + levels - 1.0 }
    }

    /// The least and the greatest value of an integer type.
    pub fn range(self) -> Option<[f64; 2]> {
        match self {
            Self::Float | Self::Float16 | Self::BFloat16 => None,
            Self::Integer { low, high, .. } => Some([low, high]),
        }
    }

    /// The bits that tell an integer range's values apart.
    pub fn bits(self) -> Option<u32> {
        self.range().map(|[low, high]| ((high - low + 1.0).log2().ceil() as u32).max(1))
    }

    /// The same type with all the values that its width allows.
    pub fn widened(self) -> Self {
        if let Self::Integer { width, signed, .. } = self { Self::integer(width, signed) } else { self }
    }

    /// A computed value as arithmetic in this type gives it. All floats are computed in 32 bits.
    pub fn round(self, x: f64) -> f64 {
        match self.widened().range() {
            None => f64::from(x as f32),
            Some([low, high]) if !x.is_finite() || (low..=high).contains(&x) => x.trunc(),
            Some(_) => self.wrap(x as i128),
        }
    }

    /// Products of 32-bit integers are too long for a double, and wrapping needs their low bits.
    pub fn multiply(self, a: f64, b: f64) -> f64 {
        let are_whole = self.range().is_some() && a.fract() == 0.0 && b.fract() == 0.0;
        if are_whole && a != 1.0 && b != 1.0 { self.wrap((a as i128).wrapping_mul(b as i128)) } else { a * b }
    }

    /// `x`, which has the type `from`, as ONNX's `Cast` converts it to this type.
    pub fn cast(self, from: Self, x: f64) -> Result<f64> {
        Ok(match self {
            Self::Float => f64::from(x as f32),
            Self::Float16 => f16::from_f32(x as f32).to_f64(),
            Self::BFloat16 => bf16::from_f32(x as f32).to_f64(),
            Self::BOOL => f64::from(x != 0.0),
            Self::Integer { low, high, .. } if (low..=high).contains(&x.trunc()) => x.trunc(),
            // T5's buckets of distances cast the logarithm of zero, and then discard it. All processors give this.
            Self::Integer { low, .. } if x == f64::NEG_INFINITY && low < -EXACT_INTEGERS => low,
            Self::Integer { .. } => {
                let Some([low, high]) = from.widened().range() else {
                    bail!("the constant {x} does not fit the integers that it is cast to; clip it first")
                };
                ensure!(
                    x.abs() <= EXACT_INTEGERS || x == low || x == high,
                    "a constant beyond 2^53 is cast to a narrower type; fold that step before exporting"
                );
                // The largest 64-bit integers were rounded up to a power of two when they were read.
                self.wrap(x as i128 - i128::from(x > EXACT_INTEGERS))
            }
        })
    }

    /// Keeps the low bits, in two's complement.
    fn wrap(self, x: i128) -> f64 {
        match self {
            Self::Float | Self::Float16 | Self::BFloat16 => x as f64,
            Self::Integer { width, signed: true, .. } => (x << (128 - width) >> (128 - width)) as f64,
            Self::Integer { width, signed: false, .. } => (x & ((1 << width) - 1)) as f64,
        }
    }
}
