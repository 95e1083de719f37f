//! Sixteen bytes in one of WebAssembly's vectors. Tests on other machines get a portable twin.

use bytemuck::{Pod, Zeroable};
use std::ops::{BitAnd, BitXor};

#[cfg(target_feature = "simd128")]
use std::arch::wasm32::{
    u8x16_swizzle, u32x4_shl, u32x4_shr, u32x4_shuffle, u32x4_splat, v128, v128_and, v128_xor,
};
#[cfg(not(target_feature = "simd128"))]
use twin::*;

#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(transparent)]
pub(super) struct Plane(v128);

impl Plane {
    #[inline(always)]
    pub fn splat(word: u32) -> Self {
        Self(u32x4_splat(word))
    }

    /// Shifts each word of 32 bits.
    #[inline(always)]
    pub fn left(self, bits: u32) -> Self {
        Self(u32x4_shl(self.0, bits))
    }

    #[inline(always)]
    pub fn right(self, bits: u32) -> Self {
        Self(u32x4_shr(self.0, bits))
    }

    /// The words at these places.
    #[inline(always)]
    pub fn words<const A: usize, const B: usize, const C: usize, const D: usize>(self) -> Self {
        Self(u32x4_shuffle::<A, B, C, D>(self.0, self.0))
    }

    /// `sources` must be public.
    #[inline(always)]
    pub fn shuffled(self, sources: [u8; 16]) -> Self {
        Self(u8x16_swizzle(self.0, bytemuck::cast(sources)))
    }
}

impl BitXor for Plane {
    type Output = Self;

    #[inline(always)]
    fn bitxor(self, other: Self) -> Self {
        Self(v128_xor(self.0, other.0))
    }
}

impl BitAnd for Plane {
    type Output = Self;

    #[inline(always)]
    fn bitand(self, other: Self) -> Self {
        Self(v128_and(self.0, other.0))
    }
}

#[cfg(not(target_feature = "simd128"))]
mod twin {
    use bytemuck::cast;

    #[expect(non_camel_case_types, reason = "it stands for WebAssembly's type")]
    pub type v128 = u128;

    pub fn u32x4_splat(word: u32) -> v128 {
        cast([word; 4])
    }

    pub fn u32x4_shl(vector: v128, bits: u32) -> v128 {
        cast(cast::<_, [u32; 4]>(vector).map(|word| word << bits))
    }

    pub fn u32x4_shr(vector: v128, bits: u32) -> v128 {
        cast(cast::<_, [u32; 4]>(vector).map(|word| word >> bits))
    }

    pub fn u32x4_shuffle<const A: usize, const B: usize, const C: usize, const D: usize>(
        a: v128,
        b: v128,
    ) -> v128 {
        let words: [u32; 8] = cast([a, b]);
        cast([A, B, C, D].map(|at| words[at]))
    }

    pub fn u8x16_swizzle(vector: v128, sources: v128) -> v128 {
        cast(
            sources
                .to_le_bytes()
                .map(|source| vector.to_le_bytes().get(usize::from(source)).copied().unwrap_or(0)),
        )
    }

    pub fn v128_xor(a: v128, b: v128) -> v128 {
        a ^ b
    }

    pub fn v128_and(a: v128, b: v128) -> v128 {
        a & b
    }
}
