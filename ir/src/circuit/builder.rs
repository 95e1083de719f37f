//! Builds circuits gate by gate, folding constants and dropping what no output needs.

use super::{Circuit, Gate, Holder, Product, Round, Wire};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Bit {
    Constant(bool),
    Wire(Wire),
}

pub(super) const ZERO: Bit = Bit::Constant(false);

#[derive(Default)]
pub(super) struct Builder {
    gates: Vec<(Gate, Holder)>,
    depths: Vec<usize>,
}

impl Builder {
    pub fn word(&mut self, operand: usize, bits: u32, holder: Holder) -> Vec<Bit> {
        (0..bits).map(|bit| self.push(Gate::Input { operand, bit }, holder, 0)).collect()
    }

    pub fn not(&mut self, a: Bit) -> Bit {
        match a {
            Bit::Constant(value) => Bit::Constant(!value),
            Bit::Wire(wire) => self.push(Gate::Not(wire), self.gates[wire].1, self.depths[wire]),
        }
    }

    pub fn xor(&mut self, a: Bit, b: Bit) -> Bit {
        match (a, b) {
            (ZERO, other) | (other, ZERO) => other,
            (Bit::Constant(true), other) | (other, Bit::Constant(true)) => self.not(other),
            (Bit::Wire(a), Bit::Wire(b)) if a == b => ZERO,
            (Bit::Wire(a), Bit::Wire(b)) => {
                self.push(Gate::Xor(a, b), self.holder(a, b), self.depths[a].max(self.depths[b]))
            }
        }
    }

    pub fn and(&mut self, a: Bit, b: Bit) -> Bit {
        match (a, b) {
            (ZERO, _) | (_, ZERO) => ZERO,
            (Bit::Constant(true), other) | (other, Bit::Constant(true)) => other,
            (Bit::Wire(a), Bit::Wire(b)) => {
                let holder = self.holder(a, b);
                let depth = self.depths[a].max(self.depths[b]) + usize::from(holder == Holder::Both);
                self.push(Gate::And(a, b), holder, depth)
            }
        }
    }

    pub fn xnor(&mut self, a: Bit, b: Bit) -> Bit {
        let differ = self.xor(a, b);
        self.not(differ)
    }

    /// `condition ? yes : no`.
    pub fn select(&mut self, condition: Bit, yes: Bit, no: Bit) -> Bit {
        let differ = self.xor(yes, no);
        let change = self.and(condition, differ);
        self.xor(no, change)
    }

    /// The conjunction of `terms`, joining those that are ready first.
    pub fn all(&mut self, mut terms: Vec<Bit>) -> Bit {
        loop {
            terms.sort_by_key(|&term| match term {
                Bit::Constant(_) => std::cmp::Reverse(0),
                Bit::Wire(wire) => std::cmp::Reverse(self.depths[wire]),
            });
            match (terms.pop(), terms.pop()) {
                (Some(a), Some(b)) => terms.push(self.and(a, b)),
                (last, _) => return last.unwrap_or(Bit::Constant(true)),
            }
        }
    }

    pub fn finish(mut self, outputs: &[Bit]) -> Circuit {
        let outputs: Vec<Wire> = outputs.iter().map(|&bit| self.wire(bit)).collect();
        let mut live = vec![false; self.gates.len()];
        outputs.iter().for_each(|&wire| live[wire] = true);
        for wire in (0..self.gates.len()).rev() {
            match self.gates[wire].0 {
                Gate::Not(a) if live[wire] => live[a] = true,
                Gate::Xor(a, b) | Gate::And(a, b) if live[wire] => (live[a], live[b]) = (true, true),
                _ => (),
            }
        }
        let depth = outputs.iter().map(|&wire| self.depths[wire]).max().unwrap_or(0);
        let mut rounds = vec![Round::default(); depth + 1];
        for gate in (0..self.gates.len()).filter(|&wire| live[wire]) {
            let round = &mut rounds[self.depths[gate]];
            round.gates.push(gate);
            if let Gate::And(a, b) = self.gates[gate].0 {
                let crosses = |&(server, client): &(Wire, Wire)| {
                    self.gates[server].1 != Holder::Client && self.gates[client].1 != Holder::Server
                };
                let terms = [(a, b), (b, a)].into_iter().filter(crosses);
                round.products.extend(terms.map(|(server, client)| Product { gate, server, client }));
            }
        }
        Circuit { gates: self.gates, rounds, outputs }
    }

    fn wire(&mut self, bit: Bit) -> Wire {
        match bit {
            Bit::Wire(wire) => wire,
            Bit::Constant(value) => {
                let zero = self.push(Gate::Zero, Holder::Server, 0);
                let constant = if value { self.not(zero) } else { zero };
                self.wire(constant)
            }
        }
    }

    fn holder(&self, a: Wire, b: Wire) -> Holder {
        if self.gates[a].1 == self.gates[b].1 { self.gates[a].1 } else { Holder::Both }
    }

    fn push(&mut self, gate: Gate, holder: Holder, depth: usize) -> Bit {
        self.gates.push((gate, holder));
        self.depths.push(depth);
        Bit::Wire(self.gates.len() - 1)
    }
}
