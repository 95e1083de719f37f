//! One group of four trees, as little as a party needs to grow its leaves again.

use crate::kernel::{Block, Cipher, Line};
use crate::ot::{mask_levels, punctured_paths};
use bytemuck::cast;
use std::array::from_fn;
use std::sync::Arc;
use zeroize::Zeroizing;

pub struct Group {
    cipher: Arc<Cipher>,
    number: usize,
    /// Per level: the sender's OT, or the receiver's sum of the side that is off its paths.
    levels: Zeroizing<Vec<Line>>,
    /// The leaves that the receiver lacks.
    paths: Zeroizing<[u32; 4]>,
}

impl Group {
    /// From an OT per level. The sender, who has `delta`, writes `sums`, and the receiver reads them.
    pub fn plant(
        (cipher, number): (Arc<Cipher>, usize),
        ots: &[Line],
        delta: Option<Block>,
        sums: &mut [Line],
    ) -> (Self, Vec<Line>) {
        let mut group =
            Self { cipher, number, levels: ots.to_vec().into(), paths: punctured_paths(ots).into() };
        let leaves = if let Some(delta) = delta {
            let leaves = group.owned_leaves(delta, sums);
            mask_levels(sums, ots);
            leaves
        } else {
            group.levels[1..].copy_from_slice(sums);
            mask_levels(&mut group.levels[1..], ots);
            group.punctured_leaves()
        };
        (group, leaves)
    }

    /// The OTs of the four trees, a line for each leaf. Their choice bits are the noise.
    pub fn leaves(&self, delta: Option<Block>) -> Vec<Line> {
        match delta {
            Some(delta) => self.owned_leaves(delta, &mut vec![Line::default(); self.levels.len() - 1]),
            None => self.punctured_leaves(),
        }
    }

    /// For the receiver: how many OTs lie from each noisy one to the group's end.
    pub fn noise_from_end(&self) -> [usize; 4] {
        from_fn(|tree| (4 << self.levels.len()) - 4 * self.paths[tree] as usize - tree)
    }

    fn owned_leaves(&self, delta: Block, sums: &mut [Line]) -> Vec<Line> {
        let mut leaves = vec![Line::default(); 1 << self.levels.len()];
        self.cipher.expand((self.number, self.levels[0]), delta, [0; 4], sums, &mut leaves);
        clear_low_bits(&mut leaves);
        leaves
    }

    fn punctured_leaves(&self) -> Vec<Line> {
        let mut leaves = vec![Line::default(); 1 << self.levels.len()];
        self.cipher.expand_punctured(self.number, &self.levels, *self.paths, &mut leaves);
        fill_gaps(leaves, *self.paths)
    }
}

/// The receiver's leaves in the sender's order. All leaves add up to `Δ`, so the sum of the known
/// ones is the missing one plus `Δ`: an OT with choice 1.
fn fill_gaps(mut leaves: Vec<Line>, paths: [u32; 4]) -> Vec<Line> {
    leaves[0] = clear_low_bits(&mut leaves[1..]) ^ Line::splat(1);
    let gather = |at: usize| {
        cast::<[Block; 4], Line>(from_fn(|tree| leaves[at ^ paths[tree] as usize].blocks()[tree]))
    };
    (0..leaves.len()).map(gather).collect()
}

/// Returns the sum of the results.
#[multiversion::multiversion(targets("x86_64+avx512f", "x86_64+avx2"))]
fn clear_low_bits(leaves: &mut [Line]) -> Line {
    let mut sum = Line::default();
    for leaf in leaves {
        std::hint::black_box(());
        *leaf = *leaf & Line::splat(!1);
        sum ^= *leaf;
    }
    sum
}
