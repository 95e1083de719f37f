//! Where correlated OTs come from, and the bytes that they take.

use crate::role::Role;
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

    /// The trees that are sent until `count` OTs have been drawn.
    fn bytes(self, count: u64) -> u64 {
        let handed_out = count.div_ceil(self.group_ots() as u64);
        let renewals = handed_out.saturating_sub(1) / self.usable_groups() as u64;
        (handed_out + renewals * (self.groups() - self.usable_groups()) as u64) * self.group_bytes() as u64
    }
}

/// The OTs that one party sends on a connection, in multiples of [`LANES`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Demand {
    pub sender: Role,
    pub setup: u64,
    /// For each inference.
    pub each: u64,
}

impl Demand {
    pub fn is_empty(self) -> bool {
        (self.setup, self.each) == (0, 0)
    }

    /// Up to and including offline phase number `inferences`.
    pub fn total(self, inferences: u64) -> u64 {
        self.setup + inferences * self.each
    }

    /// Whether the receiver checks Ferret's trees. Only the client does: the server receives most
    /// OTs, and a client that cheats has other ways to the weights.
    pub fn has_ferret_checked(self) -> bool {
        self.sender == Role::Server
    }
}

impl OtSource {
    /// SoftSpokenOT's `k`: its 128 base OTs puncture 16 trees of this depth.
    pub const SOFTSPOKEN_DEPTH: usize = 8;
    const SOFTSPOKEN_TREES: u64 = 128 / Self::SOFTSPOKEN_DEPTH as u64;
    /// The most OTs that SoftSpokenOT makes and checks at once.
    pub const SOFTSPOKEN_LOT: u64 = 1 << 17;
    /// 129 curve points; a block per base OT and per tree level below the first; a tag per tree, and their hash.
    const BASE_BYTES: u64 =
        129 * 32 + (2 * 128 - Self::SOFTSPOKEN_TREES) * 16 + (Self::SOFTSPOKEN_TREES + 1) * 32;
    /// Two folds of the choices, and a hash.
    const ROW_CHECK_BYTES: u64 = 2 * 16 + 32;
    /// Two keys, the masked sum at the noise's positions, and a hash.
    const FERRET_CHECK_BYTES: u64 = 3 * 16 + 32;

    pub fn all() -> impl Iterator<Item = Self> {
        [Self::SoftSpoken]
            .into_iter()
            .chain(FerretSet::ALL.map(Self::Ferret))
            .chain(FerretSet::ALL.map(Self::Ferret4))
    }

    /// The stages of Ferret that follow SoftSpokenOT. Each is seeded by the one before.
    pub fn stages(self) -> Vec<Instances> {
        let single = |set| Instances { set, abreast: 1 };
        match self {
            Self::SoftSpoken => Vec::new(),
            Self::Ferret(set) => vec![single(set)],
            Self::Ferret4(set) => vec![single(FerretSet::K16), Instances { set, abreast: 4 }],
        }
    }

    /// What SoftSpokenOT itself makes: all of `demand`, or else Ferret's seeds and the masks of its checks.
    pub fn softspoken_demand(self, demand: Demand) -> Demand {
        let each = if demand.has_ferret_checked() { LANES as u64 } else { 0 };
        self.stages().first().map_or(demand, |first| Demand {
            setup: first.seed_ots() as u64,
            each,
            ..demand
        })
    }

    /// All that is sent from the start of a connection to the end of offline phase number `inferences`.
    pub fn bytes(self, demand: Demand, inferences: u64) -> u64 {
        // Each lot has one more unit of OTs, which masks its check.
        let softspoken = |count: u64| {
            let lots = count.div_ceil(Self::SOFTSPOKEN_LOT);
            (count + lots * LANES as u64) / 8 * (Self::SOFTSPOKEN_TREES - 1) + lots * Self::ROW_CHECK_BYTES
        };
        let (own, stages) = (self.softspoken_demand(demand), self.stages());
        let counts =
            stages.iter().skip(1).map(|next| next.seed_ots() as u64).chain([demand.total(inferences)]);
        let trees: u64 = stages.iter().zip(counts).map(|(stage, count)| stage.bytes(count)).sum();
        let is_checked = !stages.is_empty() && demand.has_ferret_checked();
        let each = softspoken(own.each) + if is_checked { Self::FERRET_CHECK_BYTES } else { 0 };
        Self::BASE_BYTES + softspoken(own.setup) + trees + inferences * each
    }
}
