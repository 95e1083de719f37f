//! Ferret's noise, from the same trees as in `tree.rs`, but with their leaves in the sender's order for both parties.
//!
//! In place of the node that it lacks on each level, the receiver has that node plus `Δ`. So both parties expand all
//! nodes alike, and the receiver then corrects the two children of that one, at an address that depends on its noise.

use super::cipher::Cipher;
use super::simd::{Kernel, Simd};
use super::tree::SHARING_LEVELS;
use super::{Block, Line, key_number};
use bytemuck::cast_mut;

#[derive(Clone, Copy)]
pub enum Grower {
    /// With `Δ`.
    Sender(Block),
    /// With the leaves that it lacks.
    Receiver([u32; 4]),
}

impl Cipher {
    /// The leaves of four trees, as OTs whose choice is 1 at the receiver's paths alone. For the sender, `first` has the
    /// left nodes of the first level, and `sums` receives the XOR of those of each later one. The receiver brings the
    /// same for the sides that are off its paths.
    pub fn grow_noise(&self, quad: usize, first: Line, grower: Grower, sums: &mut [Line]) -> Vec<Line> {
        self.run(Noise { quad, first, grower, sums })
    }
}

struct Noise<'a> {
    quad: usize,
    first: Line,
    grower: Grower,
    sums: &'a mut [Line],
}

impl Kernel for Noise<'_> {
    type Output = Vec<Line>;

    #[inline(always)]
    fn run(self, simd: &impl Simd) -> Vec<Line> {
        let (last, mut nodes) = (self.sums.len(), Vec::with_capacity(2 << self.sums.len()));
        let offset = if let Grower::Sender(delta) = self.grower { delta } else { 0 };
        nodes.extend([self.first, self.first ^ Line::splat(offset)]);
        let mut keys = simd.keys(key_number(self.quad as u64, 0));
        for (level, slot) in (1..).zip(self.sums) {
            if level > SHARING_LEVELS {
                keys = simd.keys(key_number(self.quad as u64, level));
            }
            // A leaf's low bit is kept for the choice.
            let kept = if level == last { !1 } else { Block::MAX };
            let (mask, mut sum) = (simd.splat(&kept), simd.splat(&0));
            for pair in 0..1 << (level - 1) {
                let lower = &mut nodes[2 * pair..][..2];
                let parents = [simd.load(lower[0]), simd.load(lower[1])];
                let (lefts, mut rights) = (simd.hash_pair(&keys, parents), [Line::default(); 2]);
                for nth in 0..2 {
                    lower[nth] = simd.store(simd.and(lefts[nth], mask));
                    rights[nth] = simd.store(simd.and(simd.xor(lefts[nth], parents[nth]), mask));
                    sum = simd.xor(sum, lefts[nth]);
                }
                nodes.extend_from_slice(&rights);
            }
            match self.grower {
                Grower::Sender(_) => *slot = simd.store(sum),
                // The receiver's levels add up to zero, so its left and right sides have the same sum.
                Grower::Receiver(paths) => {
                    let corrections = (*slot ^ simd.store(sum)) & Line::splat(kept);
                    for (tree, (path, correction)) in paths.into_iter().zip(corrections.blocks()).enumerate()
                    {
                        let on_path = path as usize % (2 << level);
                        cast_mut::<_, [Block; 4]>(&mut nodes[on_path])[tree] ^= correction | !kept;
                        cast_mut::<_, [Block; 4]>(&mut nodes[on_path ^ 1 << level])[tree] ^= correction;
                    }
                }
            }
        }
        nodes
    }
}
