//! The exact cost of every op.

use super::{Digits, Phases, time};
use crate::circuit::{self, Circuit, LiftBit};
use crate::lattice::Packing;
use crate::linear::{Linear, Method};
use crate::ot::LANES;
use crate::program::{Node, Op, Program};
use crate::range::packed_bytes;

/// What one node costs in one inference, and in set-up.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct OpCost {
    /// In both directions, without the bytes that make its OTs.
    pub bytes: Phases<u64>,
    /// OTs drawn once per connection.
    pub setup_ots: u64,
    /// OTs drawn per inference: those that the client sends, then those that the server sends.
    pub ots: [u64; 2],
    pub rounds: u64,
    pub(super) held_bytes: u64,
    /// Estimated nanoseconds of one core of the busier party, without making OTs.
    pub(super) work: Phases<f64>,
}

pub fn op_cost(program: &Program, node: &Node) -> OpCost {
    let mut cost = OpCost::default();
    let count = node.shape.volume();
    cost.work.online = time::ELEMENT * count as f64;
    if let Some(circuit) = circuit::circuit(program, node) {
        cost.circuit(&circuit, count);
    }
    match &node.op {
        Op::Reveal | Op::RevealLabel { .. } => cost.exchange(packed_bytes(count, node.ring)),
        Op::Linear(linear) => cost.linear(linear, program.operand(node), node),
        Op::Multiply => cost.multiply(count, node.ring),
        Op::Lookup(_) => cost.lookup(count, program.operand(node).ring, node.range.packed_bits()),
        Op::Relu => cost.multiplex(count, node.ring),
        // Their whole cost is the circuit above and the lift below.
        Op::Extend { .. }
        | Op::Truncate { .. }
        | Op::TruncateReduce { .. }
        | Op::Clamp { .. }
        | Op::Requantize { .. }
        | Op::Cap(_)
        | Op::MaxPool(_)
        | Op::BreakTies { .. }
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
        | Op::Tag => (),
    }
    cost.lift(&circuit::lift_bits(program, node), count, node.ring);
    cost
}

/// The elements whose tables go into one message, which bounds a lookup's memory.
pub fn lookup_chunk(index_bits: u32) -> usize {
    1 << (22 - index_bits)
}

fn lanes(count: usize) -> u64 {
    count.next_multiple_of(LANES) as u64
}

impl OpCost {
    fn exchange(&mut self, bytes: usize) {
        self.bytes.online += bytes as u64;
        self.rounds += 1;
    }

    fn circuit(&mut self, circuit: &Circuit, count: usize) {
        let ots = circuit.products() as u64 * lanes(count);
        self.ots[0] += ots;
        self.bytes.online += 2 * ots / 8;
        self.held_bytes += ots / 4;
        self.rounds += circuit.exchanges() as u64;
        self.work.online += time::CIRCUIT_ELEMENT * count as f64 + time::PRODUCT * ots as f64;
    }

    fn lift(&mut self, bits: &[LiftBit], count: usize, ring: u32) {
        if bits.is_empty() {
            return;
        }
        for bit in bits {
            self.ots[0] += lanes(count);
            self.bytes.offline += packed_bytes(count, (ring - bit.position).saturating_sub(2)) as u64;
        }
        self.exchange(2 * packed_bytes(count, bits.len() as u32));
        self.held_bytes += (8 * (bits.len() + 1) * count) as u64;
        self.work.offline += time::PAD * (bits.len() * count) as f64;
        self.work.online += time::LIFTED_BIT * (bits.len() * count) as f64;
    }

    fn multiplex(&mut self, count: usize, ring: u32) {
        self.ots = self.ots.map(|ots| ots + lanes(count));
        self.exchange(2 * packed_bytes(count, 1));
        self.exchange(2 * packed_bytes(count, ring));
        self.held_bytes += 32 * count as u64;
        self.work.offline += time::PAD * 2.0 * count as f64;
    }

    fn multiply(&mut self, count: usize, ring: u32) {
        self.ots[0] += u64::from(ring) * lanes(2 * count);
        self.bytes.offline += (0..ring).map(|bit| packed_bytes(2 * count, ring - bit) as u64).sum::<u64>();
        self.exchange(2 * packed_bytes(2 * count, ring));
        self.held_bytes += 32 * count as u64;
        self.work.offline += time::PAD * 2.0 * f64::from(ring) * count as f64;
    }

    fn lookup(&mut self, count: usize, index_bits: u32, entry_bits: u32) {
        self.ots[1] += lanes(count * index_bits as usize);
        self.exchange(packed_bytes(count, index_bits));
        self.held_bytes += 32 * u64::from(index_bits) * count as u64;
        let chunk = lookup_chunk(index_bits);
        for start in (0..count).step_by(chunk) {
            self.exchange(packed_bytes(chunk.min(count - start) << index_bits, entry_bits));
        }
        self.work.online += time::TABLE_ENTRY * (count << index_bits) as f64;
    }

    fn linear(&mut self, linear: &Linear, operand: &Node, node: &Node) {
        match linear.method {
            Method::Ot { digit_bits } => {
                let digits = Digits::new(linear, (operand.shape, node.shape), digit_bits, node.ring);
                self.setup_ots = lanes(digits.count() * digit_bits as usize);
                self.bytes.setup = digits.setup_bytes() as u64;
                self.bytes.offline = digits.offline_bytes() as u64;
                self.work = self.work + time::digit_work(&digits);
            }
            Method::Lattice(lattice) => {
                let packing = Packing::new(linear.algorithm, (operand.shape, node.shape), lattice.blocks);
                self.bytes.offline = lattice.widths.offline_bytes(&packing);
                self.work = self.work + time::lattice_work(&packing);
            }
        }
        self.exchange(packed_bytes(operand.shape.volume(), node.ring));
        self.held_bytes += 8 * (operand.shape.volume() + node.shape.volume()) as u64;
    }
}
