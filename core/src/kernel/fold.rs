//! The small-field VOLE of SoftSpokenOT (Roy, CRYPTO 2022): every leaf of a tree expands to a
//! stream, and the streams are added up in all, and by each bit of the leaf's index.
//! The streams never leave the registers.

use super::cipher::Cipher;
use super::simd::{Kernel, Simd};
use super::{Block, Line, key_number};
use bytemuck::{bytes_of, cast_slice, cast_slice_mut, pod_read_unaligned};
use std::ops::Range;
use ufo_ir::linear::Lane;

const MAX_DEPTH: usize = 8;
/// Each vector of a digit's row puts one hidden input under each of four keys, which a quad's trees share.
const VECTORS_PER_KEY: usize = 32;

/// One vector of the streams of tree number `tree`. Returns their sum, and leaves in `by_bit[b]`
/// the sum of those whose index has bit `b`. The lowest `FAST` bits are summed in registers.
#[inline(always)]
fn fold<S: Simd, const FAST: usize>(
    simd: &S,
    lane_bits: usize,
    (leaves, tree): (&[Line], usize),
    (keys, counters): (&S::Keys, S::Vector),
    by_bit: &mut [S::Vector; MAX_DEPTH],
) -> S::Vector {
    let zero = simd.splat(&0);
    let (mut low, mut total) = ([zero; FAST], zero);
    for (group, leaves) in leaves.chunks_exact(1 << FAST).enumerate() {
        let mut sums = [zero; 8];
        for pair in 0..1 << (FAST - 1) {
            let even = simd.xor(simd.splat(&leaves[2 * pair].blocks()[tree % 4]), counters);
            let odd = simd.xor(simd.splat(&leaves[2 * pair + 1].blocks()[tree % 4]), counters);
            [sums[2 * pair], sums[2 * pair + 1]] = simd.scramble_pair(keys, [even, odd]);
        }
        for (bit, low) in low.iter_mut().enumerate() {
            for pair in 0..1 << (FAST - 1 - bit) {
                *low = simd.add(lane_bits, *low, sums[2 * pair + 1]);
                sums[pair] = simd.add(lane_bits, sums[2 * pair], sums[2 * pair + 1]);
            }
        }
        total = simd.add(lane_bits, total, sums[0]);
        if FAST == 3 {
            for bit in 0..MAX_DEPTH - FAST {
                if group == 1 << bit {
                    by_bit[FAST + bit] = sums[0];
                } else if group >> bit & 1 == 1 {
                    by_bit[FAST + bit] = simd.add(lane_bits, by_bit[FAST + bit], sums[0]);
                }
            }
        }
    }
    by_bit[..FAST].copy_from_slice(&low);
    total
}

/// What a party brings to the digits of one quad of trees. Rows lie end to end, and a vector of
/// slack follows the last.
pub enum Side<'a, L> {
    /// Reads its `rows`, and writes each less the sum of all streams to `masked`.
    Owner { rows: &'a [L], masked: &'a mut [L] },
    /// Holds the `digits`, at which its trees are punctured, and reads the owner's `masked` rows.
    Punctured { digits: &'a [u8], masked: &'a [L] },
}

/// Digits of one quad of trees, each multiplying one row of `columns` elements.
pub struct DigitRows<'a, L> {
    pub quad: usize,
    pub leaves: &'a [Line],
    /// Which of the four trees take part.
    pub trees: Range<usize>,
    pub columns: usize,
    pub side: Side<'a, L>,
    /// `[vector][bit]`: this party's share of each digit bit times its row is added here.
    pub shares: &'a mut [Line],
}

impl Cipher {
    pub fn multiply_digits<L: Lane>(&self, rows: DigitRows<L>) {
        match rows.leaves.len() {
            2 => self.run(MultiplyDigits::<L, 1>(rows)),
            4 => self.run(MultiplyDigits::<L, 2>(rows)),
            _ => self.run(MultiplyDigits::<L, 3>(rows)),
        }
    }

    /// Vector number `index` of one depth-8 tree's streams, over GF(2): their sum, and their sums by bit.
    /// `leaves` are those of the tree's quad. Every hidden input has a key to itself.
    pub fn fold_bits(&self, leaves: &[Line], tree: usize, index: u64) -> (Line, [Line; MAX_DEPTH]) {
        self.run(Bits { leaves, tree, index })
    }
}

struct MultiplyDigits<'a, L, const FAST: usize>(DigitRows<'a, L>);

impl<L: Lane, const FAST: usize> Kernel for MultiplyDigits<'_, L, FAST> {
    type Output = ();

    #[inline(always)]
    fn run(self, simd: &impl Simd) {
        let DigitRows { quad, leaves, trees, columns, mut side, shares } = self.0;
        let depth = if FAST < 3 { FAST } else { leaves.len().ilog2() as usize };
        let mut by_bit = [simd.splat(&0); MAX_DEPTH];
        let (mut keys, mut due) = (simd.keys(key_number(quad as u64, 0)), 0);
        for (row, tree) in trees.enumerate() {
            for (index, shares) in shares.chunks_exact_mut(depth).enumerate() {
                if index / VECTORS_PER_KEY != due {
                    due = index / VECTORS_PER_KEY;
                    keys = simd.keys(key_number(quad as u64, due));
                }
                let stream = (&keys, simd.counters(index as Block));
                let total = fold::<_, FAST>(simd, L::BITS, (leaves, tree), stream, &mut by_bit);
                let at = row * columns + index * L::PER_VECTOR;
                match &mut side {
                    Side::Owner { rows, masked } => {
                        let message = simd.store(simd.sub(L::BITS, simd.load(read(rows, at)), total));
                        cast_slice_mut(&mut masked[at..][..L::PER_VECTOR])
                            .copy_from_slice(bytes_of(&message));
                        for (share, sum) in shares.iter_mut().zip(&by_bit) {
                            *share = simd.store(simd.add(L::BITS, simd.load(*share), *sum));
                        }
                    }
                    Side::Punctured { digits, masked } => {
                        let message = simd.load(read(masked, at));
                        for (bit, (share, sum)) in shares.iter_mut().zip(&by_bit).enumerate() {
                            // `message + sum` for a set bit and `-sum` for a clear one, without a branch.
                            let set = simd.load(Line([u64::from(digits[row] >> bit & 1).wrapping_neg(); 8]));
                            let twice = simd.add(L::BITS, simd.add(L::BITS, message, *sum), *sum);
                            let term = simd.sub(L::BITS, simd.and(twice, set), *sum);
                            *share = simd.store(simd.add(L::BITS, simd.load(*share), term));
                        }
                    }
                }
            }
        }
    }
}

#[inline(always)]
fn read<L: Lane>(lanes: &[L], at: usize) -> Line {
    pod_read_unaligned(cast_slice(&lanes[at..][..L::PER_VECTOR]))
}

struct Bits<'a> {
    leaves: &'a [Line],
    tree: usize,
    index: u64,
}

impl Kernel for Bits<'_> {
    type Output = (Line, [Line; MAX_DEPTH]);

    #[inline(always)]
    fn run(self, simd: &impl Simd) -> Self::Output {
        let mut by_bit = [simd.splat(&0); MAX_DEPTH];
        let stream = (&simd.keys(key_number(self.index, self.tree)), simd.splat(&0));
        let total = fold::<_, 3>(simd, 1, (self.leaves, self.tree % 4), stream, &mut by_bit);
        let mut lines = [Line::default(); MAX_DEPTH];
        for (line, sum) in lines.iter_mut().zip(by_bit) {
            *line = simd.store(sum);
        }
        (simd.store(total), lines)
    }
}
