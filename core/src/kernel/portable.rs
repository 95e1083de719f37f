//! The portable twin of the vector instructions, on the `aes` crate.

use super::simd::Simd;
use super::{Block, Line};
use aes::Aes128;
use aes::cipher::{BlockCipherEncrypt, KeyInit};
use bytemuck::{Pod, cast};
use std::array::from_fn;

pub(super) struct Portable<'a>(pub &'a Block);

fn lanewise<T: Pod, const N: usize>(a: Line, b: Line, operation: fn(T, T) -> T) -> Line {
    let (a, b): ([T; N], [T; N]) = (cast(a), cast(b));
    cast::<[T; N], Line>(from_fn(|at| operation(a[at], b[at])))
}

impl Simd for Portable<'_> {
    type Vector = Line;
    type Keys = [Aes128; 4];

    fn family(&self) -> Line {
        Line::splat(*self.0)
    }

    fn schedule(&self, keys: Line) -> Self::Keys {
        keys.blocks().map(|key| Aes128::new(&key.to_le_bytes().into()))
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
        let mut blocks = cast::<Line, [[u8; 16]; 4]>(vector).map(aes::Block::from);
        keys.iter().zip(&mut blocks).for_each(|(key, block)| key.encrypt_block(block));
        vector ^ cast(blocks.map(<[u8; 16]>::from))
    }
}
