//! Bit transposition, between one word per element and one plane per bit.
//!
//! 512 elements are eight 64×64 bit matrices, one in each lane of 64 lines, and are transposed
//! together. A plane's bits are therefore not in element order, which no user depends on.

use super::Line;
use bytemuck::{cast_slice, cast_slice_mut};
use multiversion::multiversion;
use ufo_ir::ot::LANES;

#[multiversion(targets("x86_64+avx512f+avx512bw+avx512dq+avx512vl", "x86_64+avx2"))]
fn transpose(lines: &mut [Line; 64]) {
    let mut mask = u64::from(u32::MAX);
    for span in [32, 16, 8, 4, 2, 1] {
        for block in lines.chunks_exact_mut(2 * span) {
            let (lower, upper) = block.split_at_mut(span);
            let (lower, upper): (&mut [u64], &mut [u64]) = (cast_slice_mut(lower), cast_slice_mut(upper));
            for (a, b) in lower.iter_mut().zip(upper) {
                let moved = (*a >> span ^ *b) & mask;
                *a ^= moved << span;
                *b ^= moved;
            }
        }
        mask ^= mask << (span / 2);
    }
}

/// The planes of the low `bits` bits of `words`, padded with zero elements to whole lines.
pub fn to_planes(words: &[u64], bits: usize) -> Vec<Vec<Line>> {
    let mut planes: Vec<Vec<Line>> =
        (0..bits).map(|_| Vec::with_capacity(words.len().div_ceil(LANES))).collect();
    for run in words.chunks(LANES) {
        let mut lines = [Line::default(); 64];
        cast_slice_mut(&mut lines)[..run.len()].copy_from_slice(run);
        transpose(&mut lines);
        planes.iter_mut().zip(&lines).for_each(|(plane, line)| plane.push(*line));
    }
    planes
}

/// The planes of all 64 bits of 512 words.
pub fn line_planes(words: &[u64; LANES]) -> [Line; 64] {
    let mut lines = [Line::default(); 64];
    cast_slice_mut(&mut lines).copy_from_slice(words);
    transpose(&mut lines);
    lines
}

/// The first `count` words that `planes` spell.
pub fn from_planes(planes: &[&[Line]], count: usize) -> Vec<u64> {
    if let [plane] = planes {
        return spread(plane, count);
    }
    let mut words = Vec::with_capacity(count.next_multiple_of(LANES));
    for run in 0..count.div_ceil(LANES) {
        let mut lines = [Line::default(); 64];
        lines.iter_mut().zip(planes).for_each(|(line, plane)| *line = plane[run]);
        transpose(&mut lines);
        words.extend_from_slice(cast_slice(&lines));
    }
    words.truncate(count);
    words
}

#[multiversion(targets("x86_64+avx512f+avx512bw+avx512dq+avx512vl", "x86_64+avx2"))]
fn spread(plane: &[Line], count: usize) -> Vec<u64> {
    let mut words = Vec::<[u64; 8]>::with_capacity(64 * plane.len());
    for line in plane {
        words.extend((0..64).map(|bit| line.0.map(|word| word >> bit & 1)));
    }
    let mut words = words.into_flattened();
    words.truncate(count);
    words
}

/// Turns 128 rows of 512 bits into 512 blocks.
pub fn transpose_rows(mut rows: [[Line; 64]; 2], blocks: &mut [Line]) {
    rows.iter_mut().for_each(transpose);
    let halves = cast_slice::<Line, u64>(&rows[0]).iter().zip(cast_slice::<Line, u64>(&rows[1]));
    for (block, (&low, &high)) in cast_slice_mut::<Line, [u64; 2]>(blocks).iter_mut().zip(halves) {
        *block = [low, high];
    }
}
