//! Streams, and the hashes that turn correlated OTs into random ones.
//!
//! Lines to be hashed are numbered. A block's key follows from its line's number and its place in
//! that line, so a key meets at most [`LINES_PER_KEY`] hidden inputs.

use super::cipher::Cipher;
use super::simd::{Kernel, Simd};
use super::{Block, Line};
use bytemuck::cast;

/// The lines that hold 512 OTs.
const LINES_PER_PLANE: usize = 128;
const LINES_PER_KEY: u64 = 128;
/// One from each word of 32 bits in a hash.
pub const HASHED_PLANES: usize = 4;

impl Cipher {
    /// Fills `lines` with this key's stream, from its vector number `start`.
    pub fn stream(&self, start: u64, lines: &mut [Line]) {
        self.run(Stream { start, lines });
    }

    /// Replaces each block `x` by the hash of `x ⊕ offset`. The lines are numbered from `first`.
    pub fn hash(&self, first: u64, offset: Block, lines: &mut [Line]) {
        self.run(Hash { first, offset, lines });
    }

    /// Hashes four blocks as [`Self::hash`] would at the given places, which count blocks.
    pub fn hash_at(&self, places: [u64; 4], line: Line) -> Line {
        let numbers = places.map(|place| (place / (4 * LINES_PER_KEY) * 4 + place % 4) as Block);
        self.run(Scattered { numbers: cast(numbers), line })
    }

    /// The low word of each block's hash. Beside it stands the same for `x ⊕ delta` or, without
    /// `delta`, the block's low bit. `first` and the number of lines are even.
    pub fn hashed_words(&self, first: u64, delta: Option<Block>, lines: &[Line], words: &mut [[u64; 2]]) {
        self.run(Words { first, delta, lines, words });
    }

    /// As [`Self::hashed_words`] for a few bits of each hash of 512 blocks, as planes. Without `delta`, the blocks'
    /// low bits are the first of the second planes.
    pub fn hashed_bits(
        &self,
        first: u64,
        delta: Option<Block>,
        lines: &[Line; LINES_PER_PLANE],
    ) -> [[Line; HASHED_PLANES]; 2] {
        self.run(Bits { first, delta, lines })
    }
}

/// The keys of a run of numbered lines, scheduled as they come due.
struct KeySchedule<S: Simd> {
    keys: S::Keys,
    number: u64,
}

impl<S: Simd> KeySchedule<S> {
    #[inline(always)]
    fn new(simd: &S, line: u64) -> Self {
        let number = line / LINES_PER_KEY;
        Self { keys: simd.keys(number as Block), number }
    }

    #[inline(always)]
    fn at(&mut self, simd: &S, line: u64) -> &S::Keys {
        if line / LINES_PER_KEY != self.number {
            *self = Self::new(simd, line);
        }
        &self.keys
    }
}

/// For each of two lines: the hashes of both of a sender's blocks, or a receiver's hash and choice.
#[inline(always)]
fn both<S: Simd>(simd: &S, keys: &S::Keys, delta: &Option<Block>, [a, b]: &[Line; 2]) -> [[S::Vector; 2]; 2] {
    let (a, b) = (simd.load(*a), simd.load(*b));
    let [own_a, own_b] = simd.scramble_pair(keys, [a, b]);
    let [other_a, other_b] = match delta {
        Some(delta) => {
            simd.scramble_pair(keys, [simd.xor(a, simd.splat(delta)), simd.xor(b, simd.splat(delta))])
        }
        None => [simd.and(a, simd.splat(&1)), simd.and(b, simd.splat(&1))],
    };
    [[own_a, other_a], [own_b, other_b]]
}

struct Stream<'a> {
    start: u64,
    lines: &'a mut [Line],
}

impl Kernel for Stream<'_> {
    type Output = ();

    #[inline(always)]
    fn run(self, simd: &impl Simd) {
        let keys = simd.schedule(simd.family());
        let ((pairs, last), mut index) = (self.lines.as_chunks_mut(), Block::from(self.start));
        for pair in pairs {
            let [first, second] = simd.scramble_pair(&keys, [simd.counters(index), simd.counters(index + 1)]);
            (*pair, index) = ([simd.store(first), simd.store(second)], index + 2);
        }
        if let [line] = last {
            *line = simd.store(simd.scramble(&keys, simd.counters(index)));
        }
    }
}

struct Hash<'a> {
    first: u64,
    offset: Block,
    lines: &'a mut [Line],
}

impl Kernel for Hash<'_> {
    type Output = ();

    #[inline(always)]
    fn run(self, simd: &impl Simd) {
        let (offset, mut schedule) = (simd.splat(&self.offset), KeySchedule::new(simd, self.first));
        for (number, line) in (self.first..).zip(self.lines) {
            *line = simd.store(simd.scramble(schedule.at(simd, number), simd.xor(simd.load(*line), offset)));
        }
    }
}

struct Scattered {
    numbers: Line,
    line: Line,
}

impl Kernel for Scattered {
    type Output = Line;

    #[inline(always)]
    fn run(self, simd: &impl Simd) -> Line {
        let keys = simd.schedule(simd.xor(simd.family(), simd.load(self.numbers)));
        simd.store(simd.scramble(&keys, simd.load(self.line)))
    }
}

struct Words<'a> {
    first: u64,
    delta: Option<Block>,
    lines: &'a [Line],
    words: &'a mut [[u64; 2]],
}

impl Kernel for Words<'_> {
    type Output = ();

    #[inline(always)]
    fn run(self, simd: &impl Simd) {
        let (low, mut schedule) = (simd.splat(&u64::MAX.into()), KeySchedule::new(simd, self.first));
        let pairs =
            self.lines.as_chunks().0.iter().zip(self.words.as_chunks_mut::<4>().0.as_chunks_mut::<2>().0);
        for (number, (lines, words)) in (self.first..).step_by(2).zip(pairs) {
            let hashes = both(simd, schedule.at(simd, number), &self.delta, lines);
            for (words, [first, second]) in words.iter_mut().zip(hashes) {
                *words =
                    cast(simd.store(simd.xor(simd.and(first, low), simd.swap_halves(simd.and(second, low)))));
            }
        }
    }
}

struct Bits<'a> {
    first: u64,
    delta: Option<Block>,
    lines: &'a [Line; LINES_PER_PLANE],
}

impl Kernel for Bits<'_> {
    type Output = [[Line; HASHED_PLANES]; 2];

    #[inline(always)]
    fn run(self, simd: &impl Simd) -> Self::Output {
        let (ones, mut schedule) = (simd.load(cast([1u32; 16])), KeySchedule::new(simd, self.first));
        let mut planes = [[[[0u32; 4]; 4]; HASHED_PLANES]; 2];
        for (quarter, lines) in self.lines.chunks_exact(32).enumerate() {
            // Each word of a block gathers the low bits of that word in 32 hashes.
            let mut words = [simd.splat(&0); 2];
            for (number, lines) in (self.first + 32 * quarter as u64..).step_by(2).zip(lines.as_chunks().0) {
                for hashes in both(simd, schedule.at(simd, number), &self.delta, lines) {
                    for (word, hash) in words.iter_mut().zip(hashes) {
                        *word = simd.xor(simd.add(32, *word, *word), simd.and(hash, ones));
                    }
                }
            }
            for (planes, word) in planes.iter_mut().zip(words) {
                let blocks: [[u32; HASHED_PLANES]; 4] = cast(simd.store(word));
                for (nth, plane) in planes.iter_mut().enumerate() {
                    for block in 0..4 {
                        plane[block][quarter] = blocks[block][nth];
                    }
                }
            }
        }
        cast(planes)
    }
}
