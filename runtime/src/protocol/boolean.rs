//! Boolean circuits on XOR shares (Goldreich, Micali and Wigderson, STOC 1987), bit-sliced, with
//! products from random OTs (Beaver, CRYPTO 1991).
//!
//! Each party brings its shares and learns shares of the outputs. For a product of a server's bit
//! and a client's bit, each sends its bit under a fresh random one; that is all that either sees.

use super::{Link, Offline, Role};
use crate::kernel::{Line, from_planes, to_planes};
use crate::ot::BitProducts;
use anyhow::Result;
use bytemuck::{cast_slice, pod_collect_to_vec};
use ufo_ir::circuit::{Circuit, Gate, Holder, Round};
use ufo_ir::ot::LANES;

type Plane = Vec<Line>;

pub struct Prepared(Vec<BitProducts>);

pub fn prepare(offline: &mut Offline, circuit: &Circuit, count: usize) -> Result<Prepared> {
    if circuit.products() == 0 {
        return Ok(Prepared(Vec::new()));
    }
    let (ots, channel) = offline.client_sent();
    ots.bit_products(channel, circuit.products() * count.div_ceil(LANES)).map(Prepared)
}

impl Prepared {
    /// Evaluates `circuit` on every element. `operands` are this party's words; the result is its
    /// XOR share of the output words.
    pub async fn run(self, link: &Link, circuit: &Circuit, operands: &[&[u64]]) -> Vec<u64> {
        let count = operands[0].len();
        let mut wires = Wires::new(link.role, circuit, operands);
        let mut unused = &self.0[..];
        for round in &circuit.rounds {
            let randomness;
            (randomness, unused) = unused.split_at(round.products.len() * wires.lines);
            if !randomness.is_empty() {
                wires.multiply(link, round, randomness).await;
            }
            round.gates.iter().for_each(|&gate| wires.evaluate(gate));
        }
        from_planes(&circuit.outputs.iter().map(|&wire| &wires.planes[wire][..]).collect::<Vec<_>>(), count)
    }
}

struct Wires<'a> {
    role: Role,
    circuit: &'a Circuit,
    lines: usize,
    /// This party's share of each wire. An `And` gate's plane first gathers its cross terms.
    planes: Vec<Plane>,
}

impl<'a> Wires<'a> {
    fn new(role: Role, circuit: &'a Circuit, operands: &[&[u64]]) -> Self {
        let lines = operands[0].len().div_ceil(LANES);
        let mut wires = Self { role, circuit, lines, planes: vec![Plane::new(); circuit.gates.len()] };
        for (index, words) in operands.iter().enumerate() {
            let inputs = circuit.gates.iter().enumerate().filter_map(|(wire, &(gate, holder))| match gate {
                Gate::Input { operand, bit } if operand == index && holds(role, holder) => {
                    Some((wire, bit as usize))
                }
                _ => None,
            });
            let mut planes = to_planes(words, inputs.clone().count());
            inputs.for_each(|(wire, bit)| wires.planes[wire] = std::mem::take(&mut planes[bit]));
        }
        wires
    }

    async fn multiply(&mut self, link: &Link, round: &Round, randomness: &[BitProducts]) {
        let mine = |at: usize| {
            if self.role == Role::Server { round.products[at].server } else { round.products[at].client }
        };
        let factors = (0..round.products.len()).flat_map(|at| &self.planes[mine(at)]);
        let factors: Plane = factors.copied().collect();
        let masked: Plane =
            factors.iter().zip(randomness).map(|(&factor, random)| factor ^ random.factor).collect();
        let message = cast_slice(&masked);
        let theirs: Plane = link.exchange(message, message.len(), pod_collect_to_vec).await;
        for (index, product) in round.products.iter().enumerate() {
            let plane = &mut self.planes[product.gate];
            plane.resize(self.lines, Line::default());
            for (line, at) in plane.iter_mut().zip(index * self.lines..) {
                // a·b = a·(b ⊕ β) ⊕ (a ⊕ α)·β ⊕ α·β, with a and α the server's.
                let factor = if self.role == Role::Server { factors[at] } else { randomness[at].factor };
                *line ^= (factor & theirs[at]) ^ randomness[at].share;
            }
        }
    }

    fn evaluate(&mut self, wire: usize) {
        let (gate, holder) = self.circuit.gates[wire];
        let (earlier, later) = self.planes.split_at_mut(wire);
        let plane = &mut later[0];
        plane.resize(self.lines, Line::default());
        let inverts = holder == Holder::Client && self.role == Role::Client
            || holder != Holder::Client && self.role == Role::Server;
        match gate {
            Gate::Zero | Gate::Input { .. } => (),
            Gate::Not(a) => {
                plane.iter_mut().zip(&earlier[a]).for_each(|(line, &a)| *line = if inverts { !a } else { a })
            }
            Gate::Xor(a, b) => {
                plane.iter_mut().zip(&earlier[a]).zip(&earlier[b]).for_each(|((line, &a), &b)| *line = a ^ b)
            }
            Gate::And(a, b) => {
                plane.iter_mut().zip(&earlier[a]).zip(&earlier[b]).for_each(|((line, &a), &b)| *line ^= a & b)
            }
        }
    }
}

fn holds(role: Role, holder: Holder) -> bool {
    !matches!((role, holder), (Role::Server, Holder::Client) | (Role::Client, Holder::Server))
}
