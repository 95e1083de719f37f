//! The hot loops. Those that use AES are written once, over the trait `Simd`, and run on the widest
//! instructions that the processor has; the others are compiled for each vector extension.

#[cfg(target_arch = "aarch64")]
#[allow(unsafe_code)]
mod arm;
mod cipher;
mod doubles;
mod fold;
mod hash;
mod lpn;
mod noise;
pub mod ntt;
mod pack;
#[cfg(any(target_feature = "simd128", test))]
mod plane;
mod portable;
mod simd;
#[cfg(any(target_feature = "simd128", test))]
mod sliced;
mod transpose;
mod tree;
mod twins;
#[cfg(target_arch = "x86_64")]
#[allow(unsafe_code)]
mod x86;

pub use cipher::Cipher;
pub use fold::{DigitRows, Side};
pub use hash::HASHED_PLANES;
pub use lpn::Code;
pub use noise::Grower;
pub use pack::{pack, pack_into, unpack};
pub use transpose::{from_planes, line_planes, to_planes, transpose_rows};
pub use twins::equal_their_twin;

use bytemuck::{Pod, Zeroable};
use std::array::from_fn;
use std::ops::{BitAnd, BitXor, BitXorAssign, Not};

#[cfg(target_endian = "big")]
compile_error!("messages are the memory of little-endian words");

/// An AES block: a seed, a key or one OT.
pub type Block = u128;

/// Names a key of a family by a thing and one of its parts.
#[inline(always)]
fn key_number(thing: u64, part: usize) -> Block {
    (thing as Block) << 62 | part as Block
}

/// A cache line, and the unit of every kernel: four blocks, or one bit of 512 elements.
#[derive(Clone, Copy, Default, PartialEq, Eq, Pod, Zeroable)]
#[cfg_attr(test, derive(Debug))]
#[repr(C, align(64))]
pub struct Line(pub [u64; 8]);

impl zeroize::DefaultIsZeroes for Line {}

impl Line {
    #[inline(always)]
    pub fn splat(block: Block) -> Self {
        bytemuck::cast([block; 4])
    }

    #[inline(always)]
    pub fn blocks(&self) -> &[Block; 4] {
        bytemuck::cast_ref(self)
    }
}

impl BitXor for Line {
    type Output = Self;

    #[inline(always)]
    fn bitxor(self, other: Self) -> Self {
        Self(from_fn(|at| self.0[at] ^ other.0[at]))
    }
}

impl BitXorAssign for Line {
    #[inline(always)]
    fn bitxor_assign(&mut self, other: Self) {
        *self = *self ^ other;
    }
}

impl BitAnd for Line {
    type Output = Self;

    #[inline(always)]
    fn bitand(self, other: Self) -> Self {
        Self(from_fn(|at| self.0[at] & other.0[at]))
    }
}

impl Not for Line {
    type Output = Self;

    #[inline(always)]
    fn not(self) -> Self {
        Self(self.0.map(|word| !word))
    }
}

#[cfg(test)]
mod tests;
