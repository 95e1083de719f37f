//! Where correlated OTs come from, and the bytes that they take.

use serde::{Deserialize, Serialize};

/// OTs are drawn, and circuits evaluated, this many elements at a time: one 512-bit vector.
pub const LANES: usize = 512;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum OtSource {
    /// 15 bits an OT, and next to no start-up cost.
    SoftSpoken,
    /// 0.4 to 2.2 bits an OT, after a start-up paid in SoftSpoken OTs.
    Ferret(FerretSet),
    /// Four instances that share a code, so that each index fetches a whole cache line. A small single
    /// instance starts them.
    Ferret4(FerretSet),
}

/// A parameter set for LPN with regular noise and 10 entries a column, named by its dimension.
/// All four are emp-ot's, rated there at 141 bits or more. Sets with half the noise rate fall
/// below 128 bits.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum FerretSet {
    K16,
    K17,
    K18,
    K19,
}

impl FerretSet {
    pub const ALL: [Self; 4] = [Self::K16, Self::K17, Self::K18, Self::K19];
    /// The length of the LPN secret.
    pub fn dimension(self) -> usize {
        1 << (16 + self as usize)
    }

    /// Each tree has `2^depth` leaves, one of them noisy.
    pub fn depth(self) -> usize {
        9 + self as usize
    }

    fn trees(self) -> usize {
        [2400, 2800, 3800, 4200][self as usize]
    }
}

/// Ferret as it runs: one instance at a time, or four abreast. Either way, trees are expanded in
/// groups of four.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Instances {
    pub set: FerretSet,
    pub abreast: usize,
}

impl Instances {
    const GROUP: usize = 4;

    /// The OTs that are the instances' secrets.
    pub fn secret_ots(self) -> usize {
        self.abreast * self.set.dimension()
    }

    pub fn groups(self) -> usize {
        self.abreast * self.set.trees() / Self::GROUP
    }

    pub fn group_ots(self) -> usize {
        Self::GROUP << self.set.depth()
    }

    fn group_bytes(self) -> usize {
        Self::GROUP * (self.set.depth() - 1) * 16
    }

    /// OTs that they consume.
    pub fn seed_ots(self) -> usize {
        (self.secret_ots() + self.groups() * Self::GROUP * self.set.depth()).next_multiple_of(LANES)
    }

    /// Groups that they hand out. The remaining ones seed the next instances.
    pub fn usable_groups(self) -> usize {
        self.groups() - self.seed_ots().div_ceil(self.group_ots())
    }
}

impl OtSource {
    /// SoftSpokenOT's `k`: its 128 base OTs puncture 16 trees of this depth.
    pub const SOFTSPOKEN_DEPTH: usize = 8;
    /// 129 curve points, then a block per base OT and per tree level below the first.
    const BASE_BYTES: usize = 129 * 32 + 128 * 16 + (128 - 128 / Self::SOFTSPOKEN_DEPTH) * 16;

    pub fn all() -> impl Iterator<Item = Self> {
        [Self::SoftSpoken]
            .into_iter()
            .chain(FerretSet::ALL.map(Self::Ferret))
            .chain(FerretSet::ALL.map(Self::Ferret4))
    }

    /// For Ferret: how it runs, and the source that seeds it.
    pub fn instances(self) -> Option<(Instances, Self)> {
        match self {
            Self::SoftSpoken => None,
            Self::Ferret(set) => Some((Instances { set, abreast: 1 }, Self::SoftSpoken)),
            Self::Ferret4(set) => Some((Instances { set, abreast: 4 }, Self::Ferret(FerretSet::K16))),
        }
    }

    /// All that is sent from the start of a connection until `count` OTs have been drawn.
    pub fn bytes(self, count: u64) -> u64 {
        let Some((instances, seeds)) = self.instances() else {
            return Self::BASE_BYTES as u64 + count / 8 * (128 / Self::SOFTSPOKEN_DEPTH as u64 - 1);
        };
        let handed_out = count.div_ceil(instances.group_ots() as u64);
        let renewals = handed_out.saturating_sub(1) / instances.usable_groups() as u64;
        let groups = handed_out + renewals * (instances.groups() - instances.usable_groups()) as u64;
        seeds.bytes(instances.seed_ots() as u64) + groups * instances.group_bytes() as u64
    }
}
