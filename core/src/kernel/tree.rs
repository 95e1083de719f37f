//! Correlated GGM trees (Half-Tree: Guo et al., EUROCRYPT 2023), four at a time, one per block of a line.
//!
//! A node `x` has the children `H(x)` and `H(x) ⊕ x`, so every level adds up to the owner's `Δ`.
//! Bit `l` of a leaf's index is the side taken at level `l`. Each tree's indices are XORed with a
//! given word, by swapping children under a mask; the party that lacks a leaf uses that leaf's
//! index, so its gap is always leaf 0 and no address or branch depends on a secret.
//!
//! Each tree has its own keys, for which quads are numbered. A level has one hidden input.

use super::cipher::Cipher;
use super::simd::{Kernel, Simd};
use super::{Block, Line, key_number};

/// The first levels are too small to repay a key each, so they share one.
pub(super) const SHARING_LEVELS: usize = 5;

impl Cipher {
    /// Expands the trees whose first level is `roots` and `roots ⊕ delta`. `sums` receives the
    /// XOR of the unswapped left children of each later level.
    pub fn expand(
        &self,
        (quad, roots): (usize, Line),
        delta: Block,
        swaps: [u32; 4],
        sums: &mut [Line],
        leaves: &mut [Line],
    ) {
        self.run(Owned { quad, roots, delta, swaps, sums, leaves });
    }

    /// Expands all but the leaves at `paths`, from the XOR of each level's side that is off the
    /// path. Leaf `i` is the owner's leaf `i ⊕ path`, and leaf 0 is meaningless.
    pub fn expand_punctured(&self, quad: usize, known: &[Line], paths: [u32; 4], leaves: &mut [Line]) {
        self.run(Punctured { quad, known, paths, leaves });
    }
}

/// Hands out each level's swap bits as whole-block masks.
struct Swaps<S: Simd>(S::Vector);

impl<S: Simd> Swaps<S> {
    #[inline(always)]
    fn new(simd: &S, [a, b, c, d]: [u32; 4]) -> Self {
        Self(simd.load(Line([a, a, b, b, c, c, d, d].map(u64::from))))
    }

    #[inline(always)]
    fn next(&mut self, simd: &S) -> S::Vector {
        let bits = simd.and(self.0, simd.load(Line([1; 8])));
        self.0 = simd.halve(self.0);
        simd.sub(64, simd.splat(&0), bits)
    }
}

struct Owned<'a> {
    quad: usize,
    roots: Line,
    delta: Block,
    swaps: [u32; 4],
    sums: &'a mut [Line],
    leaves: &'a mut [Line],
}

impl Kernel for Owned<'_> {
    type Output = ();

    #[inline(always)]
    fn run(self, simd: &impl Simd) {
        let (mut swaps, delta) = (Swaps::new(simd, self.swaps), simd.splat(&self.delta));
        let first = simd.xor(simd.load(self.roots), simd.and(delta, swaps.next(simd)));
        (self.leaves[0], self.leaves[1]) = (simd.store(first), simd.store(simd.xor(first, delta)));
        let mut keys = simd.keys(key_number(self.quad as u64, 0));
        for (level, slot) in (1..).zip(self.sums) {
            let (swap, mut sum) = (swaps.next(simd), simd.splat(&0));
            if level > SHARING_LEVELS {
                keys = simd.keys(key_number(self.quad as u64, level));
            }
            let (lower, upper) = self.leaves.split_at_mut(1 << level);
            for (firsts, seconds) in lower.as_chunks_mut::<2>().0.iter_mut().zip(upper.as_chunks_mut::<2>().0)
            {
                let parents = [simd.load(firsts[0]), simd.load(firsts[1])];
                let lefts = simd.hash_pair(&keys, parents);
                for nth in 0..2 {
                    let child = simd.xor(lefts[nth], simd.and(parents[nth], swap));
                    (firsts[nth], seconds[nth]) =
                        (simd.store(child), simd.store(simd.xor(child, parents[nth])));
                    sum = simd.xor(sum, lefts[nth]);
                }
            }
            *slot = simd.store(sum);
        }
    }
}

struct Punctured<'a> {
    quad: usize,
    known: &'a [Line],
    paths: [u32; 4],
    leaves: &'a mut [Line],
}

impl Kernel for Punctured<'_> {
    type Output = ();

    #[inline(always)]
    fn run(self, simd: &impl Simd) {
        let mut swaps = Swaps::new(simd, self.paths);
        (self.leaves[0], self.leaves[1]) = (Line::default(), self.known[0]);
        swaps.next(simd);
        let mut keys = simd.keys(key_number(self.quad as u64, 0));
        for (level, known) in self.known.iter().enumerate().skip(1) {
            if level > SHARING_LEVELS {
                keys = simd.keys(key_number(self.quad as u64, level));
            }
            let (swap, mut sibling) = (swaps.next(simd), simd.load(*known));
            let (lower, upper) = self.leaves.split_at_mut(1 << level);
            for (first, second) in lower.iter_mut().zip(upper.iter_mut()).skip(1) {
                let parent = simd.load(*first);
                let child = simd.xor(simd.hash(&keys, parent), simd.and(parent, swap));
                let other = simd.xor(child, parent);
                (*first, *second) = (simd.store(child), simd.store(other));
                sibling = simd.xor(sibling, other);
            }
            upper[0] = simd.store(sibling);
        }
    }
}
