//! Streams, and the hashes that turn correlated OTs into random ones.

use super::cipher::Cipher;
use super::simd::{Kernel, Simd};
use super::{Block, Line};

/// The lines that hold 512 OTs.
const LINES_PER_PLANE: usize = 128;

impl Cipher {
    /// Fills `lines` with this key's stream, from its vector number `start`.
    pub fn stream(&self, start: u64, lines: &mut [Line]) {
        self.run(Stream { start, lines });
    }

    /// Replaces each block `x` by the hash of `x ⊕ offset`.
    pub fn hash(&self, offset: Block, lines: &mut [Line]) {
        self.run(Hash { offset, lines });
    }

    /// For 512 blocks `x`, the low bits of the hashes of `x ⊕ offset`.
    pub fn hashed_bits(&self, offset: Block, lines: &[Line; LINES_PER_PLANE]) -> Line {
        self.run(LowBits::<true> { offset, lines })
    }

    /// The low bits of 512 blocks, in the order of [`Self::hashed_bits`].
    pub fn low_bits(&self, lines: &[Line; LINES_PER_PLANE]) -> Line {
        self.run(LowBits::<false> { offset: 0, lines })
    }
}

struct Stream<'a> {
    start: u64,
    lines: &'a mut [Line],
}

impl Kernel for Stream<'_> {
    type Output = ();

    #[inline(always)]
    fn run(self, simd: &impl Simd) {
        for (index, line) in (self.start..).zip(self.lines) {
            *line = simd.store(simd.scramble(simd.counters(index)));
        }
    }
}

struct Hash<'a> {
    offset: Block,
    lines: &'a mut [Line],
}

impl Kernel for Hash<'_> {
    type Output = ();

    #[inline(always)]
    fn run(self, simd: &impl Simd) {
        let offset = simd.splat(&self.offset);
        for line in self.lines {
            *line = simd.store(simd.scramble(simd.xor(simd.load(*line), offset)));
        }
    }
}

struct LowBits<'a, const HASHED: bool> {
    offset: Block,
    lines: &'a [Line; LINES_PER_PLANE],
}

impl<const HASHED: bool> Kernel for LowBits<'_, HASHED> {
    type Output = Line;

    #[inline(always)]
    fn run(self, simd: &impl Simd) -> Line {
        let (offset, one) = (simd.splat(&self.offset), simd.splat(&1));
        let mut words = [simd.splat(&0); 2];
        for pair in self.lines.as_chunks::<2>().0 {
            for half in 0..2 {
                let mut vector = simd.xor(simd.load(pair[half]), offset);
                if HASHED {
                    vector = simd.scramble(vector);
                }
                words[half] = simd.xor(simd.add(64, words[half], words[half]), simd.and(vector, one));
            }
        }
        simd.store(simd.xor(words[0], simd.swap_halves(words[1])))
    }
}
