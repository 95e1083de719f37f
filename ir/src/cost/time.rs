//! Time estimates. The constants are nanoseconds on one 2.6 GHz core with 512-bit VAES.

use super::{Costs, Digits, OpCost, Phases};
use crate::lattice::{self, Packing};
use crate::linear::Matrices;
use crate::network::Network;
use crate::ot::OtSource;

/// Per element of any op.
pub(super) const ELEMENT: f64 = 2.0;
/// Per element that is sliced into bit planes and back.
pub(super) const CIRCUIT_ELEMENT: f64 = 8.0;
/// Per element and product of a circuit.
pub(super) const PRODUCT: f64 = 0.1;
/// Per OT that is hashed to a word and corrected.
pub(super) const PAD: f64 = 8.0;
pub(super) const LIFTED_BIT: f64 = 2.0;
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
const BASE_OTS: f64 = 15e6;
/// One-way trips in set-up: connecting, the handshake, base OTs, the trees and their corrections.
const SETUP_TRIPS: f64 = 8.0;

impl Network {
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
            Self::SoftSpoken => 45.0,
            Self::Ferret(set) => [16.0, 24.0, 36.0, 48.0][set as usize],
        }
    }

    /// Estimated seconds for `count` OTs on a fresh connection.
    pub fn seconds(self, count: u64, network: Network) -> f64 {
        let seeds = if let Self::Ferret(set) = self { set.seed_ots() as f64 } else { 0.0 };
        let work = BASE_OTS + seeds * Self::SoftSpoken.work() + count as f64 * self.work();
        network.streamed(work, self.bytes(count) as f64) / 1e9
    }
}

pub(super) fn digit_work(digits: &Digits) -> Phases<f64> {
    let (count, leaves) = (digits.count() as f64, f64::from(1 << digits.digit_bits));
    let tree = DIGIT + leaves * TREE_LEAF;
    let rows = digits.vectors() as f64 * (leaves * STREAM_VECTOR + MESSAGE_VECTOR);
    Phases { setup: count * tree, offline: count * tree + rows, online: clear_work(digits.size) }
}

pub(super) fn lattice_work(packing: &Packing) -> Phases<f64> {
    Phases { setup: 0.0, offline: lattice::offline_work(packing), online: clear_work(packing.size) }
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
        // Both directions carry half of an exchange at once; a single message has one direction.
        let one_way = if drawn == 0.0 || self.ots[1] > self.ots[0] { online } else { online / 2.0 };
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
        let mut sum =
            self.ops.iter().fold(Phases::default(), |sum, op| sum + op.seconds(self.sources[0], network));
        let bytes = self.bytes(1);
        // Socket buffers let one op's computation overlap another's transfer, up to the link's rate.
        let floor = |seconds: f64, bytes: u64| seconds.max(network.transfer(bytes as f64) / 1e9);
        sum.setup = floor(sum.setup, bytes.setup) + self.sources[0].seconds(0, network);
        sum.setup += SETUP_TRIPS * network.trip() / 1e9;
        sum.offline = floor(sum.offline, bytes.offline) + 2.0 * network.trip() / 1e9;
        sum.online += self.online_rounds as f64 * (network.trip() + EXCHANGE) / 1e9;
        sum
    }
}
