//! Time estimates. The constants are nanoseconds on a slow core with VAES, such as a busy Zen 3, and
//! protocols are chosen for that. Whole plans are predicted for a core like the one that predicts.

use super::{Costs, Digits, OpCost, Phases};
use crate::lattice::{self, Packing};
use crate::linear::{Matrices, Widths};
use crate::network::Network;
use crate::ot::{Demand, OtSource};

/// Per element of any op.
pub(super) const ELEMENT: f64 = 2.0;
/// Per element and gate of a circuit, whichever party has it.
pub(super) const BIT_GATE: f64 = 0.02;
pub(super) const WORD_GATE: f64 = 0.6;
/// Per OT that is hashed to a word and kept.
pub(super) const PAD: f64 = 4.0;
pub(super) const TABLE_ENTRY: f64 = 4.0;
/// Per 64 bytes of a seed's stream.
const STREAM_VECTOR: f64 = 4.2;
/// Per 64 bytes of a digit's message, for accumulating and packing.
const MESSAGE_VECTOR: f64 = 12.0;
const TREE_LEAF: f64 = 1.5;
const DIGIT: f64 = 25.0;
const MULTIPLY_ADD: f64 = 0.2;
/// Per byte through a socket.
const SOCKET_BYTE: f64 = 0.5;
/// Per exchange, for system calls and waking up.
const EXCHANGE: f64 = 50e3;
const BASE_OTS: f64 = 25e6;
/// One-way trips in set-up: the handshake, the trees and their corrections; and for each source of OTs,
/// with its checks.
const SETUP_TRIPS: f64 = 5.0;
const SOURCE_TRIPS: f64 = 3.0;

const OVERLAP: f64 = 0.7;

/// This core's time in each phase, as a share of the constants. With the 512-bit kernels it is fitted to runs on
/// Zen 5. Online work counts less than protocols are chosen by, since the parties do most of it side by side.
fn pace() -> Phases<f64> {
    #[cfg(target_arch = "x86_64")]
    if is_x86_feature_detected!("avx512f") && is_x86_feature_detected!("vaes") {
        return Phases { setup: 0.5, offline: 0.55, online: 0.2 };
    }
    Phases { setup: 1.0, offline: 1.0, online: 0.4 }
}

impl Network {
    /// The seconds that `rounds` one-way trips take.
    #[doc(hidden)]
    pub fn latency(self, rounds: f64) -> f64 {
        rounds * (self.trip() + EXCHANGE) / 1e9
    }

    fn transfer(self, bytes: f64) -> f64 {
        bytes * 8e3 / self.megabits
    }

    fn trip(self) -> f64 {
        self.round_trip_ms * 0.5e6
    }

    /// Set-up and offline messages stream while the next are computed.
    fn streamed(self, work: f64, bytes: f64) -> f64 {
        (work + SOCKET_BYTE * bytes).max(self.transfer(bytes))
    }
}

impl OtSource {
    /// Per OT, with hashing it.
    fn work(self) -> f64 {
        match self {
            Self::SoftSpoken => 55.0,
            Self::Ferret(set) => [25.0, 35.0, 52.0, 66.0][set as usize],
            Self::Ferret4(set) => [18.0, 21.0, 31.0, 42.0][set as usize],
        }
    }

    /// Estimated seconds for the OTs of one inference on a fresh connection.
    pub fn seconds(self, demand: Demand, network: Network) -> f64 {
        let work = self.start_up() + demand.total(1) as f64 * self.work();
        network.streamed(work, self.bytes(demand, 1) as f64) / 1e9
    }

    fn start_up(self) -> f64 {
        let stages = self.stages();
        let seeders =
            [Self::SoftSpoken].into_iter().chain(stages.iter().map(|stage| Self::Ferret(stage.set)));
        BASE_OTS
            + stages.iter().zip(seeders).map(|(stage, by)| stage.seed_ots() as f64 * by.work()).sum::<f64>()
    }
}

pub(super) fn digit_work(digits: &Digits) -> Phases<f64> {
    let (count, leaves) = (digits.count() as f64, f64::from(1 << digits.digit_bits));
    let tree = DIGIT + leaves * TREE_LEAF;
    let rows = digits.vectors() as f64 * (leaves * STREAM_VECTOR + MESSAGE_VECTOR);
    Phases { setup: count * tree, offline: count * tree + rows, online: clear_work(digits.size) }
}

pub(super) fn lattice_work(packing: &Packing, widths: Widths) -> Phases<f64> {
    Phases {
        setup: lattice::key_work(packing, widths),
        offline: lattice::offline_work(packing, widths),
        online: clear_work(packing.size),
    }
}

/// The server's product with the masked operand.
fn clear_work(size: Matrices) -> f64 {
    size.weights() as f64 * size.columns.max(16) as f64 * MULTIPLY_ADD
}

impl OpCost {
    /// Estimated seconds, without the latency of its rounds.
    pub fn seconds(&self, source: OtSource, network: Network) -> Phases<f64> {
        let drawn = (self.ots[0] + self.ots[1]) as f64;
        let online = self.bytes.online as f64;
        // The parties take turns, but a message overlaps the answer to the one before it.
        let one_way = if self.rounds.contains(&[true; 2]) { online * OVERLAP } else { online };
        Phases {
            setup: network
                .streamed(self.work.setup + self.setup_ots as f64 * source.work(), self.bytes.setup as f64)
                / 1e9,
            offline: network.streamed(self.work.offline + drawn * source.work(), self.bytes.offline as f64)
                / 1e9,
            online: (self.work.online + SOCKET_BYTE * online + network.transfer(one_way)) / 1e9,
        }
    }
}

impl Costs {
    /// Estimated seconds for one inference on a fresh connection, with one core a party.
    pub fn seconds(&self, network: Network) -> Phases<f64> {
        // To a faster core, the link is that much slower.
        let at = |pace: f64| {
            self.slow_seconds(Network {
                megabits: network.megabits * pace,
                round_trip_ms: network.round_trip_ms / pace,
            })
        };
        let Phases { setup, offline, online } = pace();
        Phases {
            setup: setup * at(setup).setup,
            offline: offline * at(offline).offline,
            online: online * at(online).online,
        }
    }

    fn slow_seconds(&self, network: Network) -> Phases<f64> {
        let mut sum =
            self.ops.iter().fold(Phases::default(), |sum, op| sum + op.seconds(self.sources[0], network));
        let (bytes, ops_setup) = (self.bytes(1), self.bytes(1).setup - self.ot_bytes(0));
        // Socket buffers let one op's computation overlap another's transfer, up to the link's rate.
        let floor = |seconds: f64, bytes: u64| seconds.max(network.transfer(bytes as f64) / 1e9);
        sum.setup = floor(sum.setup, ops_setup) + SETUP_TRIPS * network.trip() / 1e9;
        for (source, demand) in self.used_sources() {
            sum.setup += source.seconds(Demand { setup: 0, each: 0, ..demand }, network)
                + SOURCE_TRIPS * network.trip() / 1e9;
        }
        sum.offline = floor(sum.offline, bytes.offline) + 2.0 * network.trip() / 1e9;
        sum.online += network.latency(self.online_rounds as f64);
        sum
    }
}
