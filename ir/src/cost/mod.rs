//! The cost model. Bytes, OTs and rounds are exact; times are estimates.

mod advice;
mod digits;
mod ops;

mod time;
mod trips;

pub use advice::link_advice;
pub use digits::{Band, Digits};
pub use ops::{OpCost, lookup_chunk, op_cost};
pub use trips::{Flow, Trips};

use crate::lattice::Packing;
use crate::linear::Method;
use crate::matmul::{Product, Triples};
use crate::ot::{Demand, OtSource};
use crate::plan::Plan;
use crate::program::{Node, Op, Program};
use crate::role::Role;
use serde::{Serialize, Serializer};
use std::ops::Add;

/// The receiver acknowledges every so many bytes with one, so that a sender can tell a slow link
/// from a dead one. Set-up and all offline phases have one count, and all online phases another.
pub const ACK_INTERVAL: u64 = 1 << 16;
/// The client's greeting and the server's reply.
pub const HANDSHAKE_BYTES: [usize; 2] = [128, 96];
/// The client's nonce, to which its greeting only commits.
const NONCE_BYTES: u64 = 32;

/// The memory behind each coefficient of a lattice layer's queries.
const QUERY_WORDS: u64 = 5;

/// One figure for each phase.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Phases<T> {
    /// Once per connection.
    pub setup: T,
    /// Once per inference, before the input is known.
    pub offline: T,
    pub online: T,
}

impl<T: Add<Output = T> + Copy> Phases<T> {
    pub fn total(&self) -> T {
        self.setup + self.offline + self.online
    }
}

impl<T: Add<Output = T> + Copy + Serialize> Serialize for Phases<T> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let Self { setup, offline, online } = *self;
        serializer.collect_map([
            ("setup", setup),
            ("offline", offline),
            ("online", online),
            ("total", self.total()),
        ])
    }
}

impl<T: Add<Output = T>> Add for Phases<T> {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self {
            setup: self.setup + other.setup,
            offline: self.offline + other.offline,
            online: self.online + other.online,
        }
    }
}

/// What a plan costs.
pub struct Costs {
    /// Per node, for one inference, apart from the OTs that it draws.
    pub ops: Vec<OpCost>,
    /// One-way trips on the longest chain of messages; independent ops share theirs.
    pub online_rounds: u64,
    sources: [OtSource; 2],
    /// Of all values, and of the largest operand once its windows are unfolded.
    elements: u64,
    /// Of all nodes that run in the busiest round.
    working_bytes: u64,
}

impl Costs {
    pub fn of(plan: &Plan) -> Self {
        Self::new(&plan.program, plan.ot)
    }

    pub fn new(program: &Program, sources: [OtSource; 2]) -> Self {
        let ops: Vec<OpCost> = program.nodes.iter().map(|node| op_cost(program, node)).collect();
        let (mut finished, mut flows, mut working) = (Vec::new(), Vec::<Flow>::new(), Vec::new());
        for (node, cost) in program.nodes.iter().zip(&ops) {
            let start = node.operands.iter().map(|operand| finished[operand.index()]).max().unwrap_or(0);
            finished.push(start + cost.rounds.len());
            flows.resize(flows.len().max(start + cost.rounds.len()), Flow::default());
            working.resize(flows.len(), 0);
            working[start..][..cost.rounds.len()].iter_mut().for_each(|bytes| *bytes += cost.working_bytes);
            flows[start..]
                .iter_mut()
                .zip(&cost.rounds)
                .for_each(|(all, own)| *all = [all[0] || own[0], all[1] || own[1]]);
        }
        let values: u64 = program.nodes.iter().map(|node| node.shape.volume() as u64).sum();
        let elements = values + program.nodes.iter().map(|node| unfolded(program, node)).max().unwrap_or(0);
        Self {
            ops,
            online_rounds: flows.into_iter().fold(Trips::default(), Trips::after).count(),
            sources,
            elements,
            working_bytes: working.into_iter().max().unwrap_or(0),
        }
    }

    /// The OTs that the client sends, then the server's.
    pub fn ots(&self) -> [Demand; 2] {
        let sum = |count: &dyn Fn(&OpCost) -> u64| self.ops.iter().map(count).sum::<u64>();
        [
            Demand { sender: Role::Client, setup: sum(&|op| op.setup_ots), each: sum(&|op| op.ots[0]) },
            Demand { sender: Role::Server, setup: 0, each: sum(&|op| op.ots[1]) },
        ]
    }

    /// Roughly the memory that a party holds for one inference between its offline and online phases.
    pub fn held_bytes(&self) -> u64 {
        self.ops.iter().map(|op| op.held_bytes).sum()
    }

    /// A generous estimate of a party's memory, with `batch` inferences under way.
    pub fn memory_bytes(&self, batch: u64) -> u64 {
        let trees_and_keys: u64 = self.ops.iter().map(|op| op.kept_bytes).sum();
        // Ferret's seeds, with those that replace them.
        let seeds: usize = self
            .used_sources()
            .filter_map(|(source, _)| source.stages().pop())
            .map(|size| 2 * 16 * size.seed_ots())
            .sum();
        trees_and_keys + seeds as u64 + batch * (self.held_bytes() + self.working_bytes + 8 * self.elements)
    }

    fn used_sources(&self) -> impl Iterator<Item = (OtSource, Demand)> {
        self.sources.into_iter().zip(self.ots()).filter(|(_, demand)| !demand.is_empty())
    }

    /// The bytes that making OTs takes, up to and including offline phase number `inferences`.
    pub fn ot_bytes(&self, inferences: u64) -> u64 {
        self.used_sources().map(|(source, demand)| source.bytes(demand, inferences)).sum()
    }

    /// The bytes of one connection that runs `inferences` inferences, in both directions.
    pub fn bytes(&self, inferences: u64) -> Phases<u64> {
        let ops = self.ops.iter().fold(Phases::default(), |sum, op| sum + op.bytes);
        let acknowledged = |bytes: u64| bytes + bytes / ACK_INTERVAL;
        let setup = NONCE_BYTES + ops.setup + self.ot_bytes(0);
        let streamed = setup + inferences * ops.offline + self.ot_bytes(inferences) - self.ot_bytes(0);
        // The client asks for each phase with a byte; the server ends set-up and offline with one.
        Phases {
            setup: HANDSHAKE_BYTES.iter().sum::<usize>() as u64 + 1 + acknowledged(setup),
            offline: 2 * inferences + acknowledged(streamed) - acknowledged(setup),
            online: inferences + acknowledged(inferences * ops.online),
        }
    }
}

/// The elements that `node` works on besides its values: those that it reads, once per window.
fn unfolded(program: &Program, node: &Node) -> u64 {
    match &node.op {
        Op::Linear(linear) => {
            let size = linear.algorithm.matrices(program.operand(node).shape, node.shape);
            let operand = (size.groups * size.inner * size.columns) as u64;
            match linear.method {
                // It also holds them without padding, masked and packed, and a row of shares per digit bit.
                Method::Ot { digit_bits } => 4 * operand + u64::from(digit_bits + 2) * size.columns as u64,
                // It also holds every coefficient of its queries, in two words and up to three forms.
                Method::Lattice(lattice) => {
                    let packing = Packing::new(
                        linear.algorithm,
                        (program.operand(node).shape, node.shape),
                        lattice.blocks,
                    );
                    operand + QUERY_WORDS * lattice.query_coefficients(&packing).0
                }
            }
        }
        Op::MatMul(Triples::Lattice(layers)) => {
            let terms = layers.iter().zip(Product::of(program, node).cross_terms());
            terms
                .map(|(lattice, term)| QUERY_WORDS * lattice.query_coefficients(&term.packing(*lattice)).0)
                .sum()
        }
        Op::MaxPool(window) => window.taps() as u64 * node.shape.volume() as u64,
        _ => 0,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn memory_counts_the_padding_of_lattice_queries() {
        let text = "%0 = input : 2048x1x256 [0,1] ring=8 scale=1
            %1 = conv %0 secret=0 signed=2 lattice=10,14,1 tile=1,1 block=1,2,1,1 : 2x1x256 [-128,127] ring=8 scale=1";
        assert!(Costs::new(&text.parse().unwrap(), [OtSource::SoftSpoken; 2]).memory_bytes(1) > 16 << 31);
    }

    #[test]
    fn memory_counts_the_wires_of_all_circuits_that_run_at_once() {
        let memory = |scalings: usize| {
            let scaling =
                |at| format!("%{} = scale_by %0 %1 run=1 : 1x1x1000000 [-9,9] ring=16 scale=1\n", at + 2);
            let text = "%0 = input : 1x1x1000000 [0,1] ring=16 scale=1
                %1 = clamp %0 unsigned=16 : 1x1x1000000 [0,65535] xor=16 scale=1\n";
            let program = (text.to_owned() + &String::from_iter((0..scalings).map(scaling))).parse().unwrap();
            Costs::new(&program, [OtSource::SoftSpoken; 2]).memory_bytes(1)
        };
        assert!((500e6..900e6).contains(&((memory(3) - memory(2)) as f64)), "{}", memory(3) - memory(2));
    }

    #[test]
    fn memory_counts_the_shares_of_every_digit_bit() {
        let text = "%0 = input : 1x1x1 [0,1] ring=62 scale=1
            %1 = conv %0 pads=0,0,0,999999 secret=0 signed=8 digit=8 : 1x1x1000000 [-128,127] ring=62 scale=1";
        let memory = Costs::new(&text.parse().unwrap(), [OtSource::SoftSpoken; 2]).memory_bytes(1);
        assert!((128e6..130e6).contains(&(memory as f64)), "{memory}");
    }
}
