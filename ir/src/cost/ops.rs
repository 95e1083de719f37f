//! The exact cost of every op.

use super::{Digits, Flow, Phases, time};
use crate::circuit::{self, Circuit, Factors};
use crate::lattice::Packing;
use crate::linear::{Lattice, Linear, Method};
use crate::matmul::{Product, Triples};
use crate::ot::LANES;
use crate::program::{Node, Op, Program};
use crate::range::packed_bytes;
use crate::role::Role;

const FROM_CLIENT: Flow = [true, false];
const FROM_SERVER: Flow = [false, true];
const BOTH_WAYS: Flow = [true; 2];

/// The memory of a gate, and of its wire without the values.
const GATE_BYTES: u64 = 56;

/// What one node costs in one inference, and in set-up.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct OpCost {
    /// In both directions, without the bytes that make its OTs.
    pub bytes: Phases<u64>,
    /// OTs drawn once per connection.
    pub setup_ots: u64,
    /// OTs drawn per inference: those that the client sends, then those that the server sends.
    pub ots: [u64; 2],
    pub rounds: Vec<Flow>,
    /// Memory for the whole connection, and for each prepared inference.
    pub(super) kept_bytes: u64,
    pub(super) held_bytes: u64,
    /// And for each inference while this node runs.
    pub(super) working_bytes: u64,
    /// Estimated nanoseconds of one core of the busier party, without making OTs.
    pub(super) work: Phases<f64>,
}

pub fn op_cost(program: &Program, node: &Node) -> OpCost {
    let mut cost = OpCost::default();
    let count = node.shape.volume() as u64;
    cost.work.online = time::ELEMENT * count as f64;

    match &node.op {
        Op::Reveal | Op::RevealLabel { .. } => cost.exchange(FROM_SERVER, packed_bytes(count, node.ring)),
        Op::Mask => cost.mask(count, node.ring),
        Op::Linear(linear) => cost.linear(linear, program.operand(node), node),
        Op::Multiply => cost.multiply(if node.is_square() { count } else { 2 * count }, node.ring),
        Op::MatMul(triples) => cost.matmul(*triples, Product::of(program, node), node.ring),
        Op::Lookup(_) | Op::Interpolate(_) => {
            let table = node.table(program.operand(node)).expect("these ops have tables");
            cost.lookup(count, table.index_bits(), table.entry_bits);
        }
        // Their whole cost is their circuit.
        Op::Relu
        | Op::Extend { .. }
        | Op::Truncate { .. }
        | Op::TruncateReduce { .. }
        | Op::Clamp { .. }
        | Op::Requantize { .. }
        | Op::Cap(_)
        | Op::MaxPool(_)
        | Op::BreakTies { .. }
        | Op::Logarithm { .. }
        | Op::ScaleBy { .. }
        | Op::PublicLookup(_)
        | Op::SmoothRelu(_)
        | Op::Lift => (),
        Op::Input
        | Op::Layout(_)
        | Op::Concat
        | Op::Add
        | Op::Offset(_)
        | Op::Bias(_)
        | Op::SumPool { .. }
        | Op::WinogradIn { .. }
        | Op::WinogradOut
        | Op::Tag
        | Op::Feed { .. }
        | Op::OneHot
        | Op::Blend(_) => (),
    }
    if let Some(circuit) = circuit::circuit(program, node) {
        cost.circuit(&circuit, count);
    }
    cost
}

/// The elements whose tables go into one message, which bounds a lookup's memory.
pub fn lookup_chunk(index_bits: u32) -> usize {
    1 << (22 - index_bits)
}

fn lanes(count: u64) -> u64 {
    count.next_multiple_of(LANES as u64)
}

impl OpCost {
    fn exchange(&mut self, flow: Flow, bytes: u64) {
        self.bytes.online += bytes;
        self.rounds.push(flow);
    }

    fn mask(&mut self, count: u64, ring: u32) {
        self.exchange(FROM_CLIENT, packed_bytes(count, ring));
        self.held_bytes += 8 * count;
    }

    fn circuit(&mut self, circuit: &Circuit, count: u64) {
        for round in circuit.rounds.iter().filter(|round| !round.transfers.is_empty()) {
            let sent = Role::BOTH
                .map(|role| round.transfers.iter().map(|transfer| transfer.bytes(role, count)).sum::<u64>());
            self.exchange(sent.map(|bytes| bytes > 0), sent.iter().sum());
        }
        for ot in &circuit.ots {
            self.ots[ot.chooser.other() as usize] += lanes(count);
            // Factors and shares, and the chooser's message.
            self.held_bytes += (2 * ot.factors.bits() as u64 + 1) * lanes(count) / 8;
            if let Factors::Word(_) = ot.factors {
                self.work.offline += time::PAD * count as f64;
            }
        }
        self.kept_bytes += GATE_BYTES * circuit.gates.len() as u64;
        self.working_bytes +=
            GATE_BYTES * circuit.gates.len() as u64 + lanes(count) * circuit.peak_bits() / 8;
        let gates = circuit.rounds.iter().flat_map(|round| &round.gates);
        let gate =
            |&wire: &usize| if circuit.gates[wire].0.gives_word() { time::WORD_GATE } else { time::BIT_GATE };
        self.work.online += gates.map(gate).sum::<f64>() * lanes(count) as f64;
    }

    /// That many cross `terms`, each one party's share times the other's.
    fn multiply(&mut self, terms: u64, ring: u32) {
        self.ots[0] += u64::from(ring) * lanes(terms);
        self.bytes.offline += (0..ring).map(|bit| packed_bytes(terms, ring - bit)).sum::<u64>();
        self.exchange(BOTH_WAYS, 2 * packed_bytes(terms, ring));
        self.held_bytes += 16 * terms;
        self.working_bytes += 32 * terms;
        self.work.offline += time::PAD * f64::from(ring) * terms as f64;
    }

    fn matmul(&mut self, triples: Triples, product: Product, ring: u32) {
        let Triples::Lattice(layers) = triples else {
            return self.multiply(2 * product.multiplications(), ring);
        };
        for (lattice, term) in layers.into_iter().zip(product.cross_terms()) {
            self.lattice(lattice, &term.packing(lattice), ring);
        }
        let factors = (product.left().volume() + product.right().volume()) as u64;
        self.exchange(BOTH_WAYS, 2 * packed_bytes(factors, ring));
        self.working_bytes += 16 * factors;
        self.held_bytes += 8 * (factors + product.multiplications() / product.inner as u64);
    }

    fn lattice(&mut self, lattice: Lattice, packing: &Packing, ring: u32) {
        let keys = lattice.keys(ring);
        self.bytes.setup += keys.bytes() as u64;
        self.kept_bytes += keys.memory_bytes() as u64;
        self.bytes.offline += lattice.offline_bytes(packing, ring);
        self.held_bytes += packing.products() as u64 + lattice.all_reply_bytes(packing, ring);
        self.work = self.work + time::lattice_work(packing, lattice.widths);
    }

    fn lookup(&mut self, count: u64, index_bits: u32, entry_bits: u32) {
        self.ots[1] += lanes(count * u64::from(index_bits));
        self.exchange(FROM_CLIENT, packed_bytes(count, index_bits));
        self.held_bytes += 32 * u64::from(index_bits) * count;
        let chunk = lookup_chunk(index_bits);
        for start in (0..count).step_by(chunk) {
            self.exchange(
                FROM_SERVER,
                packed_bytes((count - start).min(chunk as u64) << index_bits, entry_bits),
            );
        }
        self.work.online += time::TABLE_ENTRY * (count << index_bits) as f64;
    }

    fn linear(&mut self, linear: &Linear, operand: &Node, node: &Node) {
        match linear.method {
            Method::Ot { digit_bits } => {
                let digits = Digits::new(linear, (operand.shape, node.shape), digit_bits, node.ring);
                self.setup_ots = lanes(digits.count() as u64 * u64::from(digit_bits));
                self.kept_bytes = 16 * self.setup_ots;
                self.bytes.setup = digits.setup_bytes();
                self.bytes.offline = digits.offline_bytes();
                self.work = self.work + time::digit_work(&digits);
            }
            Method::Lattice(lattice) => {
                let packing = Packing::new(linear.algorithm, (operand.shape, node.shape), lattice.blocks);
                self.lattice(lattice, &packing, node.ring);
            }
        }
        if operand.op != Op::Mask {
            self.mask(operand.shape.volume() as u64, node.ring);
        }
        self.held_bytes += 8 * node.shape.volume() as u64;
    }
}
