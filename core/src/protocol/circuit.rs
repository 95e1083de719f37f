//! Circuits on shares (Goldreich, Micali and Wigderson, STOC 1987), on all elements at once: bits
//! as planes, and words as they are.
//!
//! Each party brings its shares and learns shares of the result. It sees only the messages of the
//! circuit's transfers, each under a fresh mask.

use super::transfer::{self, Random, WordProduct};
use super::{Link, Offline, Role, when};
use crate::kernel::{Line, from_planes, to_planes};
use anyhow::{Context, Result};
use multiversion::multiversion;
use std::collections::VecDeque;
use std::sync::Arc;
use ufo_ir::circuit::{Circuit, Gate, Round, Transfer, Wire};
use ufo_ir::ot::LANES;
use ufo_ir::range::low_bits;

pub struct Prepared {
    circuit: Arc<Circuit>,
    /// For the transfers in which the client chooses, and the server; in order.
    random: [VecDeque<Random>; 2],
}

impl Prepared {
    pub fn new(circuit: Arc<Circuit>) -> Self {
        Self { circuit, random: Default::default() }
    }

    /// Draws the OTs that `sender` sends.
    pub async fn draw(&mut self, offline: &mut Offline<'_>, sender: Role, count: usize) -> Result<()> {
        let transfers: Vec<_> =
            self.circuit.transfers().filter(|transfer| transfer.chooser != sender).collect();
        self.random[sender.other() as usize] = transfer::draw(offline, &transfers, count).await?.into();
        Ok(())
    }

    /// Evaluates the circuit on every element. `operands` are this party's words.
    pub async fn run(mut self, link: &Link<'_>, operands: &[&[u64]]) -> Result<Vec<u64>> {
        let mut wires = Wires::new(link.role, &self.circuit, operands);
        for round in &self.circuit.rounds {
            let next = |transfer: &Transfer| self.random[transfer.chooser as usize].pop_front();
            let random: Option<Vec<Random>> = round.transfers.iter().map(next).collect();
            let random = random.context("its OTs were not drawn")?;
            if !random.is_empty() {
                wires.transfer(link, round, &random).await;
            }
            round.gates.iter().for_each(|&gate| wires.evaluate(gate, operands));
        }
        Ok(wires.take_word(self.circuit.outputs[link.role as usize]))
    }
}

/// This party's wires. Each is dropped after its last use.
struct Wires<'a> {
    role: Role,
    circuit: &'a Circuit,
    count: usize,
    planes: Vec<Vec<Line>>,
    words: Vec<Vec<u64>>,
    uses: Vec<usize>,
}

impl<'a> Wires<'a> {
    fn new(role: Role, circuit: &'a Circuit, operands: &[&[u64]]) -> Self {
        let size = circuit.gates.len();
        let (planes, words, uses) = (vec![Vec::new(); size], vec![Vec::new(); size], vec![0; size]);
        let mut wires = Self { role, circuit, count: operands[0].len(), planes, words, uses };
        let gates = || {
            circuit
                .rounds
                .iter()
                .flat_map(|round| &round.gates)
                .filter(|&&wire| circuit.gates[wire].1 == role)
        };
        let sent = circuit.transfers().flat_map(|transfer| inputs(role, transfer));
        let read =
            gates().flat_map(|&wire| circuit.gates[wire].0.operands()).chain(sent).chain(circuit.outputs);
        read.for_each(|wire| wires.uses[wire] += 1);
        for (index, words) in operands.iter().enumerate() {
            let bits = gates().filter_map(|&wire| match circuit.gates[wire].0 {
                Gate::InputBit { operand, bit } if operand == index => Some((wire, bit as usize)),
                _ => None,
            });
            let Some(top) = bits.clone().map(|(_, bit)| bit).max() else { continue };
            let mut planes = to_planes(words, top + 1);
            bits.for_each(|(wire, bit)| wires.planes[wire] = std::mem::take(&mut planes[bit]));
        }
        wires
    }

    async fn transfer(&mut self, link: &Link<'_>, round: &Round, random: &[Random]) {
        let (role, count) = (self.role, self.count);
        let bytes =
            |sender: Role| round.transfers.iter().map(|transfer| message_len(transfer, sender, count)).sum();
        let mut message = Vec::with_capacity(bytes(role));
        for (transfer, random) in round.transfers.iter().zip(random) {
            let inputs = inputs(role, transfer);
            match random {
                Random::Word(random) => {
                    WordProduct::new(role, transfer, &self.words[inputs[0]], random).mask(&mut message)
                }
                Random::Bits(random) => {
                    inputs.iter().zip(random).for_each(|(&wire, random)| {
                        transfer::mask_plane(&self.planes[wire], random, &mut message)
                    });
                }
            }
        }
        let receive = |mut rest: &[u8]| {
            for (transfer, random) in round.transfers.iter().zip(random) {
                let theirs;
                (theirs, rest) = rest.split_at(message_len(transfer, role.other(), count));
                self.receive(transfer, random, theirs);
            }
        };
        link.exchange(&message, bytes(role.other()), receive).await;
    }

    fn receive(&mut self, transfer: &Transfer, random: &Random, theirs: &[u8]) {
        let (role, inputs) = (self.role, inputs(self.role, transfer));
        let shares = transfer.products.iter().map(|product| product.shares[role as usize]);
        match random {
            Random::Word(random) => {
                let share = WordProduct::new(role, transfer, &self.words[inputs[0]], random).share(theirs);
                self.words[transfer.products[0].shares[role as usize]] = share;
            }
            Random::Bits(random) => {
                let planes = theirs.chunks_exact(self.count.next_multiple_of(LANES) / 8).cycle();
                for ((share, random), theirs) in shares.zip(random).zip(planes) {
                    let choice = (role == transfer.chooser).then(|| &self.planes[transfer.choice][..]);
                    self.planes[share] = transfer::plane_share(choice, random, theirs);
                }
            }
        }
        inputs.into_iter().for_each(|wire| self.release(wire));
    }

    fn evaluate(&mut self, wire: Wire, operands: &[&[u64]]) {
        let (gate, holder) = &self.circuit.gates[wire];
        match *gate {
            _ if *holder != self.role => return,
            Gate::InputBit { .. } | Gate::BitShare { .. } | Gate::WordShare { .. } => (),
            Gate::Zero => self.planes[wire] = vec![Line::default(); self.count.div_ceil(LANES)],
            Gate::Not(a) => self.planes[wire] = self.planes[a].iter().map(|&a| !a).collect(),
            Gate::Xor(a, b) => {
                self.planes[wire] = self.planes[a].iter().zip(&self.planes[b]).map(|(&a, &b)| a ^ b).collect()
            }
            Gate::And(a, b) => {
                self.planes[wire] = self.planes[a].iter().zip(&self.planes[b]).map(|(&a, &b)| a & b).collect()
            }
            Gate::Input(operand) => self.words[wire] = operands[operand].to_vec(),
            Gate::Constant(word) => self.words[wire] = vec![word; self.count],
            Gate::Join(ref bits) => {
                let planes: Vec<&[Line]> = bits.iter().map(|&bit| &self.planes[bit][..]).collect();
                self.words[wire] = from_planes(&planes, self.count);
            }
            Gate::Slice { word: a, .. } | Gate::Times(a, _) | Gate::AddTimes(a, ..) | Gate::When(_, a) => {
                let mut words = self.take_word(a);
                let other = if let Gate::AddTimes(_, other, _) | Gate::When(other, _) = *gate {
                    &self.words[other][..]
                } else {
                    &[]
                };
                apply(gate, &mut words, other);
                self.words[wire] = words;
            }
        }
        gate.operands().into_iter().for_each(|operand| self.release(operand));
    }

    /// Without a copy, if nothing else will read it.
    fn take_word(&mut self, wire: Wire) -> Vec<u64> {
        if self.uses[wire] == 1 { std::mem::take(&mut self.words[wire]) } else { self.words[wire].clone() }
    }

    fn release(&mut self, wire: Wire) {
        self.uses[wire] -= 1;
        if self.uses[wire] == 0 {
            (self.planes[wire], self.words[wire]) = Default::default();
        }
    }
}

/// A message is no larger than the randomness that is held for it, so its length fits.
fn message_len(transfer: &Transfer, sender: Role, count: usize) -> usize {
    transfer.bytes(sender, count as u64) as usize
}

/// The wires that `role` brings to a transfer.
fn inputs(role: Role, transfer: &Transfer) -> Vec<Wire> {
    if role == transfer.chooser {
        vec![transfer.choice]
    } else {
        transfer.products.iter().map(|product| product.factor).collect()
    }
}

#[multiversion(targets("x86_64+avx512f+avx512bw+avx512dq+avx512vl", "x86_64+avx2"))]
fn apply(gate: &Gate, words: &mut [u64], other: &[u64]) {
    let pairs = words.iter_mut().zip(other);
    match *gate {
        Gate::AddTimes(_, _, 1) => pairs.for_each(|(word, other)| *word = word.wrapping_add(*other)),
        Gate::AddTimes(_, _, factor) => {
            pairs.for_each(|(word, other)| *word = word.wrapping_add(other.wrapping_mul(factor)))
        }
        Gate::When(..) => pairs.for_each(|(word, &bit)| *word = when(bit, *word)),
        Gate::Times(_, factor) => words.iter_mut().for_each(|word| *word = word.wrapping_mul(factor)),
        Gate::Slice { from, bits, .. } => {
            words.iter_mut().for_each(|word| *word = low_bits(*word >> from, bits))
        }
        _ => unreachable!("{gate:?} does not change a word"),
    }
}
