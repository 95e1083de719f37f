//! The numbers that linear maps work on.

use std::num::Wrapping;
use std::ops::{Add, BitAnd, BitOr, Mul, Shl, Shr, Sub};

/// A number that linear maps can work on.
pub trait Element:
    Copy + Default + Send + Sync + Add<Output = Self> + Sub<Output = Self> + Mul<Output = Self> + 'static
{
}

impl Element for f32 {}

/// A machine word that holds ring elements.
pub trait Lane:
    Element
    + bytemuck::Pod
    + BitAnd<Output = Self>
    + BitOr<Output = Self>
    + Shl<usize, Output = Self>
    + Shr<usize, Output = Self>
{
    const BITS: usize;
    /// How many fill a 64-byte vector.
    const PER_VECTOR: usize = 512 / Self::BITS;

    fn truncate(word: u64) -> Self;
    fn widen(self) -> u64;
}

macro_rules! lanes {
    ($($word:ty),*) => {$(
        impl Element for Wrapping<$word> {}

        impl Lane for Wrapping<$word> {
            const BITS: usize = <$word>::BITS as usize;

            #[inline(always)]
            fn truncate(word: u64) -> Self {
                Self(word as $word)
            }

            #[inline(always)]
            fn widen(self) -> u64 {
                self.0.into()
            }
        }
    )*};
}
lanes!(u16, u32, u64);
