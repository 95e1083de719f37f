//! The vector operations that AES kernels are written in.

use super::{Block, Line};

/// The key schedule's round constants, in every word.
#[cfg(any(target_arch = "x86_64", target_arch = "aarch64"))]
pub(super) const ROUND_CONSTANTS: [Block; 10] = {
    let (mut constants, mut round) = ([1, 2, 4, 8, 16, 32, 64, 128, 0x1b, 0x36], 0);
    while round < 10 {
        constants[round] *= Block::MAX / u32::MAX as Block;
        round += 1;
    }
    constants
};
/// Copies a block's last word, rotated, to all four. A last AES round then only substitutes bytes.
#[cfg(any(target_arch = "x86_64", target_arch = "aarch64"))]
pub(super) const ROTATED_LAST_WORD: Block = 0x0c0f_0e0d * (Block::MAX / u32::MAX as Block);

/// Operations on 64-byte vectors, with one family of AES keys. Kernels avoid closures, which would not
/// inherit the caller's instruction set.
pub(super) trait Simd {
    type Vector: Copy;
    /// The round keys of four AES keys, one for each block of a vector.
    type Keys;

    /// The key that the family's numbers are XORed into, in every block.
    fn family(&self) -> Self::Vector;
    fn schedule(&self, keys: Self::Vector) -> Self::Keys;

    fn load(&self, line: Line) -> Self::Vector;
    fn store(&self, vector: Self::Vector) -> Line;
    fn splat(&self, block: &Block) -> Self::Vector;
    fn xor(&self, a: Self::Vector, b: Self::Vector) -> Self::Vector;
    fn and(&self, a: Self::Vector, b: Self::Vector) -> Self::Vector;
    /// Adds lanes of 16, 32 or 64 bits; lanes of one bit add by XOR.
    fn add(&self, lane_bits: usize, a: Self::Vector, b: Self::Vector) -> Self::Vector;
    /// Subtracts lanes of 16, 32 or 64 bits.
    fn sub(&self, lane_bits: usize, a: Self::Vector, b: Self::Vector) -> Self::Vector;
    /// Shifts each 64-bit lane right by one.
    fn halve(&self, vector: Self::Vector) -> Self::Vector;
    /// Exchanges the halves of each block.
    fn swap_halves(&self, vector: Self::Vector) -> Self::Vector;
    /// `π(x) ⊕ x` on each block, with AES as `π`: correlation robust (Guo et al., S&P 2020).
    fn scramble(&self, keys: &Self::Keys, vector: Self::Vector) -> Self::Vector;

    /// Where AES is computed on planes of bits, two vectors take no longer than one.
    #[inline(always)]
    fn scramble_pair(&self, keys: &Self::Keys, [a, b]: [Self::Vector; 2]) -> [Self::Vector; 2] {
        [self.scramble(keys, a), self.scramble(keys, b)]
    }

    /// The family's keys `4·number ..`.
    #[inline(always)]
    fn keys(&self, number: Block) -> Self::Keys {
        self.schedule(self.xor(self.family(), self.counters(number)))
    }

    /// `π(σ(x)) ⊕ σ(x)` with the orthomorphism `σ(a, b) = (a ⊕ b, a)`: circular correlation robust.
    #[inline(always)]
    fn hash(&self, keys: &Self::Keys, vector: Self::Vector) -> Self::Vector {
        self.scramble(keys, self.orthomorphism(vector))
    }

    #[inline(always)]
    fn hash_pair(&self, keys: &Self::Keys, [a, b]: [Self::Vector; 2]) -> [Self::Vector; 2] {
        self.scramble_pair(keys, [self.orthomorphism(a), self.orthomorphism(b)])
    }

    #[inline(always)]
    fn orthomorphism(&self, vector: Self::Vector) -> Self::Vector {
        self.xor(self.swap_halves(vector), self.and(vector, self.splat(&(Block::MAX << 64))))
    }

    /// The counters `4·index ..` of a stream's vector number `index`.
    #[inline(always)]
    fn counters(&self, index: Block) -> Self::Vector {
        self.xor(self.splat(&(index << 2)), self.load(Line([0, 0, 1, 0, 2, 0, 3, 0])))
    }
}

/// A loop to be compiled for every instruction set.
pub(super) trait Kernel {
    type Output;

    fn run(self, simd: &impl Simd) -> Self::Output;
}
