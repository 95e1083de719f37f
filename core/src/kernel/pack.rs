//! Ring elements at exactly their width on the wire.
//!
//! Whole runs of 512 elements are packed a vector at a time, each lane into its own string of
//! bits; the rest follow one by one. The size is that of a plain bit string.

use bytemuck::{cast_slice, cast_slice_mut};
use multiversion::multiversion;
use ufo_ir::linear::Lane;
use ufo_ir::range::{low_bits, packed_len};

const RUN: usize = 512;

/// Appends the low `width` bits of every element to `bytes`.
pub fn pack<L: Lane>(elements: &[L], width: u32, bytes: &mut Vec<u8>) {
    let start = bytes.len();
    bytes.resize(start + packed_len(elements.len(), width), 0);
    pack_into(elements, width, &mut bytes[start..]);
}

/// As [`pack`], into exactly the room that they take.
#[multiversion(targets("x86_64+avx512f+avx512bw+avx512dq+avx512vl", "x86_64+avx2"))]
pub fn pack_into<L: Lane>(elements: &[L], width: u32, bytes: &mut [u8]) {
    if width == 0 {
        return;
    }
    let mut written = 0;
    let (runs, rest) = elements.as_chunks::<RUN>();
    let (mask, bits) = (L::truncate(low_bits(u64::MAX, width)), width as usize);
    for run in runs {
        let (mut pending, mut filled) = ([L::default(); 32], 0);
        let pending = &mut pending[..L::PER_VECTOR];
        for vector in run.chunks_exact(L::PER_VECTOR) {
            pending
                .iter_mut()
                .zip(vector)
                .for_each(|(word, &element)| *word = *word | (element & mask) << filled);
            filled += bits;
            if filled >= L::BITS {
                bytes[written..][..64].copy_from_slice(cast_slice(pending));
                written += 64;
                filled -= L::BITS;
                // Two shifts, since together they may reach the lane's width.
                let spill = |element: L| (element & mask) >> (bits - filled - 1) >> 1;
                pending.iter_mut().zip(vector).for_each(|(word, &element)| *word = spill(element));
            }
        }
    }
    let (mut pending, mut filled) = (0u128, 0);
    for element in rest {
        pending |= u128::from(low_bits(element.widen(), width)) << filled;
        filled += width;
        if filled >= 64 {
            bytes[written..][..8].copy_from_slice(&(pending as u64).to_le_bytes());
            written += 8;
            (pending, filled) = (pending >> 64, filled - 64);
        }
    }
    bytes[written..].copy_from_slice(&pending.to_le_bytes()[..filled.div_ceil(8) as usize]);
}

/// Fills `elements` from what [`pack`] made of as many.
#[multiversion(targets("x86_64+avx512f+avx512bw+avx512dq+avx512vl", "x86_64+avx2"))]
pub fn unpack<L: Lane>(bytes: &[u8], width: u32, elements: &mut [L]) {
    if width == 0 {
        return elements.fill(L::default());
    }
    let (runs, rest) = elements.as_chunks_mut::<RUN>();
    let (mask, bits) = (L::truncate(low_bits(u64::MAX, width)), width as usize);
    let (packed_runs, packed_rest) = bytes.split_at(runs.len() * 64 * bits);
    for (run, packed) in runs.iter_mut().zip(packed_runs.chunks_exact(64 * bits)) {
        let line = |index: usize| {
            let mut words = [L::default(); 32];
            cast_slice_mut(&mut words[..L::PER_VECTOR]).copy_from_slice(&packed[64 * index..][..64]);
            words
        };
        for (index, vector) in run.chunks_exact_mut(L::PER_VECTOR).enumerate() {
            let (first, shift) = (index * bits / L::BITS, index * bits % L::BITS);
            let (low, high) = (line(first), line((first + 1).min(bits - 1)));
            for lane in 0..L::PER_VECTOR {
                vector[lane] = (low[lane] >> shift | high[lane] << (L::BITS - 1 - shift) << 1) & mask;
            }
        }
    }
    let mut source = packed_rest.chunks(8);
    let (mut pending, mut filled) = (0u128, 0);
    for element in rest {
        if filled < width {
            let (mut word, chunk) = ([0; 8], source.next().unwrap_or_default());
            word[..chunk.len()].copy_from_slice(chunk);
            (pending, filled) = (pending | u128::from(u64::from_le_bytes(word)) << filled, filled + 64);
        }
        *element = L::truncate(pending as u64) & mask;
        (pending, filled) = (pending >> width, filled - width);
    }
}
