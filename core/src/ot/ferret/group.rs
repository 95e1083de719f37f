//! One group of four trees, as little as a party needs to grow its leaves again.

use crate::kernel::{Block, Cipher, Grower, Line};
use crate::ot::{mask_levels, punctured_paths};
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
            let leaves = group.grow(Grower::Sender(delta), sums);
            mask_levels(sums, ots);
            leaves
        } else {
            group.levels[1..].copy_from_slice(sums);
            mask_levels(&mut group.levels[1..], ots);
            group.leaves(None)
        };
        (group, leaves)
    }

    /// The OTs of the four trees, a line for each leaf. Their choice bits are the noise.
    pub fn leaves(&self, delta: Option<Block>) -> Vec<Line> {
        let grower = delta.map_or(Grower::Receiver(*self.paths), Grower::Sender);
        self.grow(grower, &mut Zeroizing::new(self.levels[1..].to_vec()))
    }

    /// For the receiver: how many OTs lie from each noisy one to the group's end.
    pub fn noise_from_end(&self) -> [usize; 4] {
        from_fn(|tree| (4 << self.levels.len()) - 4 * self.paths[tree] as usize - tree)
    }

    fn grow(&self, grower: Grower, sums: &mut [Line]) -> Vec<Line> {
        self.cipher.grow_noise(self.number, self.levels[0], grower, sums)
    }
}
