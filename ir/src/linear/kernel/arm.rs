//! The dot products on NEON, by widening multiplications.
//!
//! Safety: the function is handed out only if NEON was detected, and each load reads exactly one line.

use super::block::{Block, CellWeights, Cells, PIXELS, Sum, Sums};
use std::arch::aarch64::*;
use std::arch::is_aarch64_feature_detected;

/// Each of a cell's `PLACES` places, for the lower and the upper eight rows.
#[inline]
#[target_feature(enable = "neon")]
fn levels<const PLACES: usize>(line: &CellWeights) -> [[int16x8_t; 2]; PLACES] {
    let mut levels = [[vdupq_n_s16(0); 2]; PLACES];
    if PLACES == Cells::Bytes as usize {
        let int8x16x4_t(a, b, c, d) = unsafe { vld4q_s8(line.0.as_ptr().cast()) };
        for (levels, bytes) in levels.iter_mut().zip([a, b, c, d]) {
            *levels = [vmovl_s8(vget_low_s8(bytes)), vmovl_high_s8(bytes)];
        }
    } else {
        for (half, rows) in line.0.as_chunks::<8>().0.iter().enumerate() {
            int16x8x2_t(levels[0][half], levels[1][half]) = unsafe { vld2q_s16(rows.as_ptr().cast()) };
        }
    }
    levels
}

#[target_feature(enable = "neon")]
fn neon<const PLACES: usize>(Block { lines, image, starts, runs, length }: Block) -> Sums {
    let (mut sums, bits) = ([[[vdupq_n_s32(0); 2]; 2]; PIXELS], 32 / PLACES);
    for (lines, run) in lines.chunks_exact(length).zip(runs) {
        for (at, line) in lines.iter().enumerate() {
            let levels = levels::<PLACES>(line);
            for (sums, start) in sums.iter_mut().zip(starts) {
                let cell = image[start + run + at];
                for (place, levels) in levels.iter().enumerate() {
                    let factor = (cell >> (bits * place) & u32::MAX >> (32 - bits)) as i16;
                    for ([low, high], &levels) in sums.iter_mut().zip(levels) {
                        *low = vmlal_n_s16(*low, vget_low_s16(levels), factor);
                        *high = vmlal_high_n_s16(*high, levels, factor);
                    }
                }
            }
        }
    }
    unsafe { std::mem::transmute::<[[[int32x4_t; 2]; 2]; PIXELS], Sums>(sums) }
}

pub fn detected(cells: Cells) -> impl Iterator<Item = Sum> {
    let sum: Sum = match cells {
        Cells::Halves => |block| unsafe { neon::<2>(block) },
        Cells::Bytes => |block| unsafe { neon::<4>(block) },
    };
    is_aarch64_feature_detected!("neon").then_some(sum).into_iter()
}
