//! The vector operations in plain Rust. With the `aes` crate, they are the portable twin of all others.

use super::simd::Simd;
use super::{Block, Line};
use aes::Aes128;
use aes::cipher::{BlockCipherEncrypt, KeyInit};
use bytemuck::{Pod, cast};
use std::array::from_fn;

/// AES with a key of its own for each block of a line.
pub(super) trait Aes {
    type Keys;

    fn schedule(keys: Line) -> Self::Keys;
    fn encrypt(keys: &Self::Keys, line: Line) -> Line;

    #[inline(always)]
    fn encrypt_pair(keys: &Self::Keys, lines: [Line; 2]) -> [Line; 2] {
        lines.map(|line| Self::encrypt(keys, line))
    }
}

pub(super) struct Library;

impl Aes for Library {
    type Keys = [Aes128; 4];

    fn schedule(keys: Line) -> Self::Keys {
        keys.blocks().map(|key| Aes128::new(&key.to_le_bytes().into()))
    }

    fn encrypt(keys: &Self::Keys, line: Line) -> Line {
        let mut blocks = cast::<Line, [[u8; 16]; 4]>(line).map(aes::Block::from);
        keys.iter().zip(&mut blocks).for_each(|(key, block)| key.encrypt_block(block));
        cast(blocks.map(<[u8; 16]>::from))
    }
}

pub(super) struct Portable<'a, A>(pub &'a Block, pub A);

fn lanewise<T: Pod, const N: usize>(a: Line, b: Line, operation: impl Fn(T, T) -> T) -> Line {
    let (a, b): ([T; N], [T; N]) = (cast(a), cast(b));
    cast::<[T; N], Line>(from_fn(|at| operation(a[at], b[at])))
}

impl<A: Aes> Simd for Portable<'_, A> {
    type Vector = Line;
    type Keys = A::Keys;

    fn family(&self) -> Line {
        Line::splat(*self.0)
    }

    fn schedule(&self, keys: Line) -> Self::Keys {
        A::schedule(keys)
    }

    fn load(&self, line: Line) -> Line {
        line
    }

    fn store(&self, vector: Line) -> Line {
        vector
    }

    fn splat(&self, block: &Block) -> Line {
        Line::splat(*block)
    }

    fn xor(&self, a: Line, b: Line) -> Line {
        a ^ b
    }

    fn and(&self, a: Line, b: Line) -> Line {
        a & b
    }

    fn add(&self, lane_bits: usize, a: Line, b: Line) -> Line {
        match lane_bits {
            1 => a ^ b,
            16 => lanewise::<u16, 32>(a, b, u16::wrapping_add),
            32 => lanewise::<u32, 16>(a, b, u32::wrapping_add),
            _ => lanewise::<u64, 8>(a, b, u64::wrapping_add),
        }
    }

    fn sub(&self, lane_bits: usize, a: Line, b: Line) -> Line {
        match lane_bits {
            16 => lanewise::<u16, 32>(a, b, u16::wrapping_sub),
            32 => lanewise::<u32, 16>(a, b, u32::wrapping_sub),
            _ => lanewise::<u64, 8>(a, b, u64::wrapping_sub),
        }
    }

    fn halve(&self, vector: Line) -> Line {
        Line(vector.0.map(|word| word >> 1))
    }

    fn swap_halves(&self, vector: Line) -> Line {
        Line(from_fn(|at| vector.0[at ^ 1]))
    }

    fn scramble(&self, keys: &Self::Keys, vector: Line) -> Line {
        vector ^ A::encrypt(keys, vector)
    }

    fn scramble_pair(&self, keys: &Self::Keys, vectors: [Line; 2]) -> [Line; 2] {
        let encrypted = A::encrypt_pair(keys, vectors);
        [vectors[0] ^ encrypted[0], vectors[1] ^ encrypted[1]]
    }
}
