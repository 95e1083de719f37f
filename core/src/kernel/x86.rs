//! The vector operations on AES-NI and on 256- and 512-bit VAES.
//!
//! Safety: a [`Detected`] exists only for a width whose instructions were detected, and each
//! `Simd` type below is made only inside a function that is compiled for those instructions.
//! Transmutes are between plain data of one size.

use super::doubles::{Doubles, transpose_by_blocks};
use super::simd::{Kernel, ROTATED_LAST_WORD, ROUND_CONSTANTS, Simd};
use super::{Block, Line};
use std::arch::x86_64::*;
use std::mem::transmute;

#[derive(Clone, Copy)]
enum Width {
    Vaes512,
    Vaes256,
    AesNi,
}

pub(super) struct Detected(Width);

impl Detected {
    pub fn all() -> impl Iterator<Item = Self> {
        let aes = is_x86_feature_detected!("aes") && is_x86_feature_detected!("ssse3");
        let vaes = aes && is_x86_feature_detected!("vaes") && is_x86_feature_detected!("avx2");
        let wide = vaes && is_x86_feature_detected!("avx512f") && is_x86_feature_detected!("avx512bw");
        let detected = [(wide, Width::Vaes512), (vaes, Width::Vaes256), (aes, Width::AesNi)];
        detected.into_iter().filter(|entry| entry.0).map(|(_, width)| Self(width))
    }

    #[inline]
    pub fn run<K: Kernel>(&self, family: &Block, kernel: K) -> K::Output {
        match self.0 {
            Width::Vaes512 => unsafe { Vaes512::run(family, kernel) },
            Width::Vaes256 => unsafe { Vaes256::run(family, kernel) },
            Width::AesNi => unsafe { AesNi::run(family, kernel) },
        }
    }
}

#[inline(always)]
pub(super) fn prefetch<T>(value: &T) {
    unsafe { _mm_prefetch::<_MM_HINT_T0>(std::ptr::from_ref(value).cast()) }
}

/// Says whether this processor has the instructions, which the optimizer does not find by itself.
pub(super) fn transpose_doubles(square: &mut Doubles) -> bool {
    #[target_feature(enable = "avx")]
    fn transpose(square: &mut Doubles) {
        transpose_by_blocks(square, |rows| {
            let [a, b, c, d] = bytemuck::cast(rows);
            let (upper_even, upper_odd) = (_mm256_unpacklo_pd(a, b), _mm256_unpackhi_pd(a, b));
            let (lower_even, lower_odd) = (_mm256_unpacklo_pd(c, d), _mm256_unpackhi_pd(c, d));
            bytemuck::cast([
                _mm256_permute2f128_pd::<0x20>(upper_even, lower_even),
                _mm256_permute2f128_pd::<0x20>(upper_odd, lower_odd),
                _mm256_permute2f128_pd::<0x31>(upper_even, lower_even),
                _mm256_permute2f128_pd::<0x31>(upper_odd, lower_odd),
            ])
        });
    }
    is_x86_feature_detected!("avx").then(|| unsafe { transpose(square) }).is_some()
}

/// Implements `Simd` on vectors made of the registers numbered `$part`.
macro_rules! implement {
    (
        $name:ident, $features:literal, $register:ty, $count:literal, [$($part:literal),*],
        $broadcast:path, $xor:ident, $and:ident, $shift:ident, $shuffle:ident, $round:ident, $last:ident,
        $bytes:ident, $raise:ident,
        [$add16:ident, $add32:ident, $add64:ident], [$sub16:ident, $sub32:ident, $sub64:ident]
    ) => {
        struct $name(Block);

        impl $name {
            #[target_feature(enable = $features)]
            fn run<K: Kernel>(family: &Block, kernel: K) -> K::Output {
                kernel.run(&Self(*family))
            }
        }

        #[allow(unused_unsafe)]
        impl Simd for $name {
            type Vector = [$register; $count];
            type Keys = [Self::Vector; 11];

            #[inline(always)]
            fn family(&self) -> Self::Vector {
                self.splat(&self.0)
            }

            #[inline(always)]
            fn schedule(&self, keys: Self::Vector) -> Self::Keys {
                let (mut rounds, rotation) = ([keys; 11], self.splat(&ROTATED_LAST_WORD)[0]);
                for round in 0..10 {
                    let (mut next, constant) = (rounds[round], self.splat(&ROUND_CONSTANTS[round])[0]);
                    let word = unsafe { [$($last($bytes(next[$part], rotation), constant)),*] };
                    next = self.xor(next, unsafe { [$($raise::<4>(next[$part])),*] });
                    next = self.xor(next, unsafe { [$($raise::<8>(next[$part])),*] });
                    rounds[round + 1] = self.xor(next, word);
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
                unsafe { [$broadcast(_mm_loadu_si128(std::ptr::from_ref(block).cast())); $count] }
            }

            #[inline(always)]
            fn xor(&self, a: Self::Vector, b: Self::Vector) -> Self::Vector {
                unsafe { [$($xor(a[$part], b[$part])),*] }
            }

            #[inline(always)]
            fn and(&self, a: Self::Vector, b: Self::Vector) -> Self::Vector {
                unsafe { [$($and(a[$part], b[$part])),*] }
            }

            #[inline(always)]
            fn add(&self, lane_bits: usize, a: Self::Vector, b: Self::Vector) -> Self::Vector {
                match lane_bits {
                    1 => self.xor(a, b),
                    16 => unsafe { [$($add16(a[$part], b[$part])),*] },
                    32 => unsafe { [$($add32(a[$part], b[$part])),*] },
                    _ => unsafe { [$($add64(a[$part], b[$part])),*] },
                }
            }

            #[inline(always)]
            fn sub(&self, lane_bits: usize, a: Self::Vector, b: Self::Vector) -> Self::Vector {
                match lane_bits {
                    16 => unsafe { [$($sub16(a[$part], b[$part])),*] },
                    32 => unsafe { [$($sub32(a[$part], b[$part])),*] },
                    _ => unsafe { [$($sub64(a[$part], b[$part])),*] },
                }
            }

            #[inline(always)]
            fn halve(&self, vector: Self::Vector) -> Self::Vector {
                unsafe { [$($shift::<1>(vector[$part])),*] }
            }

            #[inline(always)]
            fn swap_halves(&self, vector: Self::Vector) -> Self::Vector {
                unsafe { [$($shuffle::<0x4e>(vector[$part])),*] }
            }

            #[inline(always)]
            fn scramble(&self, keys: &Self::Keys, vector: Self::Vector) -> Self::Vector {
                let mut state = self.xor(vector, keys[0]);
                for round in 1..10 {
                    state = unsafe { [$($round(state[$part], keys[round][$part])),*] };
                }
                unsafe { [$($last(state[$part], $xor(vector[$part], keys[10][$part]))),*] }
            }
        }
    };
}

implement!(
    Vaes512,
    "aes,vaes,avx512f,avx512bw",
    __m512i,
    1,
    [0],
    _mm512_broadcast_i32x4,
    _mm512_xor_si512,
    _mm512_and_si512,
    _mm512_srli_epi64,
    _mm512_shuffle_epi32,
    _mm512_aesenc_epi128,
    _mm512_aesenclast_epi128,
    _mm512_shuffle_epi8,
    _mm512_bslli_epi128,
    [_mm512_add_epi16, _mm512_add_epi32, _mm512_add_epi64],
    [_mm512_sub_epi16, _mm512_sub_epi32, _mm512_sub_epi64]
);
implement!(
    Vaes256,
    "aes,vaes,avx2",
    __m256i,
    2,
    [0, 1],
    _mm256_broadcastsi128_si256,
    _mm256_xor_si256,
    _mm256_and_si256,
    _mm256_srli_epi64,
    _mm256_shuffle_epi32,
    _mm256_aesenc_epi128,
    _mm256_aesenclast_epi128,
    _mm256_shuffle_epi8,
    _mm256_bslli_epi128,
    [_mm256_add_epi16, _mm256_add_epi32, _mm256_add_epi64],
    [_mm256_sub_epi16, _mm256_sub_epi32, _mm256_sub_epi64]
);
implement!(
    AesNi,
    "aes,ssse3",
    __m128i,
    4,
    [0, 1, 2, 3],
    std::convert::identity,
    _mm_xor_si128,
    _mm_and_si128,
    _mm_srli_epi64,
    _mm_shuffle_epi32,
    _mm_aesenc_si128,
    _mm_aesenclast_si128,
    _mm_shuffle_epi8,
    _mm_bslli_si128,
    [_mm_add_epi16, _mm_add_epi32, _mm_add_epi64],
    [_mm_sub_epi16, _mm_sub_epi32, _mm_sub_epi64]
);
