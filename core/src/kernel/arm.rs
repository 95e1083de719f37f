//! The vector operations on NEON and the ARMv8 AES instructions.
//!
//! Safety: a [`Detected`] exists only if those instructions were detected, and a `Neon` is made only
//! inside a function that is compiled for them. Transmutes are between plain data of one size.

use super::simd::{Kernel, ROTATED_LAST_WORD, ROUND_CONSTANTS, Simd};
use super::{Block, Line};
use std::arch::aarch64::*;
use std::arch::is_aarch64_feature_detected;
use std::mem::transmute;

pub(super) struct Detected(());

impl Detected {
    pub fn all() -> impl Iterator<Item = Self> {
        (is_aarch64_feature_detected!("neon") && is_aarch64_feature_detected!("aes"))
            .then_some(Self(()))
            .into_iter()
    }

    #[inline]
    pub fn run<K: Kernel>(&self, family: &Block, kernel: K) -> K::Output {
        unsafe { Neon::run(family, kernel) }
    }
}

struct Neon(Block);

impl Neon {
    #[target_feature(enable = "neon,aes")]
    fn run<K: Kernel>(family: &Block, kernel: K) -> K::Output {
        kernel.run(&Self(*family))
    }
}

/// The vector whose register number `$part` is `$value`.
macro_rules! each {
    ($part:ident => $value:expr) => {
        each!($part => $value; 0, 1, 2, 3)
    };
    ($part:ident => $value:expr; $($number:literal),*) => {
        unsafe { [$({ let $part = $number; $value }),*] }
    };
}

/// `$operation` on the lanes that `$lanes` views two vectors as.
macro_rules! lanewise {
    ($operation:ident, $lanes:ident, $bytes:ident, $a:ident, $b:ident) => {
        each!(part => $bytes($operation($lanes($a[part]), $lanes($b[part]))))
    };
}

impl Simd for Neon {
    type Vector = [uint8x16_t; 4];
    type Keys = [Self::Vector; 11];

    #[inline(always)]
    fn family(&self) -> Self::Vector {
        self.splat(&self.0)
    }

    #[inline(always)]
    fn schedule(&self, keys: Self::Vector) -> Self::Keys {
        let (mut rounds, rotation, zero) = ([keys; 11], self.splat(&ROTATED_LAST_WORD)[0], self.splat(&0)[0]);
        for round in 0..10 {
            let mut next = rounds[round];
            let word = each!(part => vaeseq_u8(vqtbl1q_u8(next[part], rotation), zero));
            next = self.xor(next, each!(part => vextq_u8::<12>(zero, next[part])));
            next = self.xor(next, each!(part => vextq_u8::<8>(zero, next[part])));
            rounds[round + 1] = self.xor(next, self.xor(word, self.splat(&ROUND_CONSTANTS[round])));
        }
        rounds
    }

    #[inline(always)]
    fn load(&self, line: Line) -> Self::Vector {
        unsafe { transmute::<Line, Self::Vector>(line) }
    }

    #[inline(always)]
    fn store(&self, vector: Self::Vector) -> Line {
        unsafe { transmute::<Self::Vector, Line>(vector) }
    }

    #[inline(always)]
    fn splat(&self, block: &Block) -> Self::Vector {
        [unsafe { transmute::<Block, uint8x16_t>(*block) }; 4]
    }

    #[inline(always)]
    fn xor(&self, a: Self::Vector, b: Self::Vector) -> Self::Vector {
        each!(part => veorq_u8(a[part], b[part]))
    }

    #[inline(always)]
    fn and(&self, a: Self::Vector, b: Self::Vector) -> Self::Vector {
        each!(part => vandq_u8(a[part], b[part]))
    }

    #[inline(always)]
    fn add(&self, lane_bits: usize, a: Self::Vector, b: Self::Vector) -> Self::Vector {
        match lane_bits {
            1 => self.xor(a, b),
            16 => lanewise!(vaddq_u16, vreinterpretq_u16_u8, vreinterpretq_u8_u16, a, b),
            32 => lanewise!(vaddq_u32, vreinterpretq_u32_u8, vreinterpretq_u8_u32, a, b),
            _ => lanewise!(vaddq_u64, vreinterpretq_u64_u8, vreinterpretq_u8_u64, a, b),
        }
    }

    #[inline(always)]
    fn sub(&self, lane_bits: usize, a: Self::Vector, b: Self::Vector) -> Self::Vector {
        match lane_bits {
            16 => lanewise!(vsubq_u16, vreinterpretq_u16_u8, vreinterpretq_u8_u16, a, b),
            32 => lanewise!(vsubq_u32, vreinterpretq_u32_u8, vreinterpretq_u8_u32, a, b),
            _ => lanewise!(vsubq_u64, vreinterpretq_u64_u8, vreinterpretq_u8_u64, a, b),
        }
    }

    #[inline(always)]
    fn halve(&self, vector: Self::Vector) -> Self::Vector {
        each!(part => vreinterpretq_u8_u64(vshrq_n_u64::<1>(vreinterpretq_u64_u8(vector[part]))))
    }

    #[inline(always)]
    fn swap_halves(&self, vector: Self::Vector) -> Self::Vector {
        each!(part => vextq_u8::<8>(vector[part], vector[part]))
    }

    /// ARM's round adds its key first, so the last key is added apart.
    #[inline(always)]
    fn scramble(&self, keys: &Self::Keys, vector: Self::Vector) -> Self::Vector {
        let mut state = vector;
        for key in &keys[..9] {
            state = each!(part => vaesmcq_u8(vaeseq_u8(state[part], key[part])));
        }
        self.xor(each!(part => vaeseq_u8(state[part], keys[9][part])), self.xor(vector, keys[10]))
    }
}
