//! One party's wires of a circuit, for a part of its elements: bits as planes, and words as they are.

use super::transfer::{self, Randomness, Sent, WordProduct};
use super::{Role, when};
use crate::kernel::{Line, from_planes, to_planes};
use crate::ot::BitProducts;
use multiversion::multiversion;
use std::borrow::Cow;
use std::ops::Range;
use ufo_ir::circuit::{Circuit, Factors, Gate, Round, Transfer, Wire};
use ufo_ir::ot::LANES;
use ufo_ir::range::low_bits;

/// Gives this party's words of an operand, for a range of the elements.
pub type Operands<'a> = dyn Fn(usize, Range<usize>) -> Cow<'a, [u64]> + Sync + 'a;

/// Each wire is dropped after its last use.
pub struct Wires<'a> {
    role: Role,
    circuit: &'a Circuit,
    /// They start at a multiple of [`LANES`].
    elements: Range<usize>,
    planes: Vec<Vec<Line>>,
    words: Vec<Vec<u64>>,
    uses: Vec<usize>,
    /// By the OT's number: the peer's masked choice, where a later round needs it again.
    masked_choices: Vec<Vec<Sent>>,
}

impl<'a> Wires<'a> {
    pub fn new(role: Role, circuit: &'a Circuit, elements: Range<usize>, operands: &Operands) -> Self {
        let size = circuit.gates.len();
        let (planes, words, uses) = (vec![Vec::new(); size], vec![Vec::new(); size], vec![0; size]);
        let masked_choices = vec![Vec::new(); circuit.ots.len()];
        let mut wires = Self { role, circuit, elements, planes, words, uses, masked_choices };
        let all = circuit.rounds.iter().flat_map(|round| &round.gates);
        let gates = all.filter(|&&wire| circuit.gates[wire].1 == role);
        let sent = circuit.transfers().flat_map(|transfer| inputs(role, transfer));
        let read = gates.clone().flat_map(|&wire| circuit.gates[wire].0.operands());
        read.chain(sent).chain(circuit.outputs).for_each(|wire| wires.uses[wire] += 1);
        let mut bits = Vec::from_iter(gates.filter_map(|&wire| match circuit.gates[wire].0 {
            Gate::InputBit { operand, bit } => Some((operand, bit as usize, wire)),
            _ => None,
        }));
        bits.sort_unstable();
        for bits in bits.chunk_by(|a, b| a.0 == b.0) {
            let (operand, top, _) = bits[bits.len() - 1];
            let mut planes = to_planes(&operands(operand, wires.elements.clone()), top + 1);
            bits.iter().for_each(|&(_, bit, wire)| wires.planes[wire] = std::mem::take(&mut planes[bit]));
        }
        wires
    }

    /// Where this part lies in what `sender` sends for a transfer.
    pub fn span(&self, transfer: &Transfer, sender: Role) -> Range<usize> {
        let [start, end] =
            [self.elements.start, self.elements.end].map(|at| message_len(transfer, sender, at));
        start..end
    }

    /// Fills this part's `message` for a transfer. Planes take turns line by line, so that the whole message
    /// does not depend on how a party cuts its parts.
    pub fn send(&self, transfer: &Transfer, random: &Randomness, message: &mut [u8]) {
        match transfer.ot.factors {
            _ if message.is_empty() => (),
            Factors::Word(_) => self.word_product(transfer, random).mask(message),
            Factors::Bits(length) => {
                let (inputs, random) =
                    (inputs(self.role, transfer), self.bit_products(transfer, length, random));
                for (nth, &wire) in inputs.iter().enumerate() {
                    let lines = message.as_chunks_mut().0[nth..].iter_mut().step_by(inputs.len());
                    let random = random.plane(transfer.earlier + nth, self.lines().start);
                    transfer::mask_plane(&self.planes[wire], random, lines);
                }
            }
        }
    }

    /// Takes the peer's message for each transfer, and evaluates the gates that they unlock.
    pub fn finish_round(
        &mut self,
        (round, random): (&Round, &Randomness),
        theirs: &[&[u8]],
        operands: &Operands,
    ) {
        for (transfer, message) in round.transfers.iter().zip(theirs) {
            self.receive(transfer, random, &message[self.span(transfer, self.role.other())]);
        }
        round.gates.iter().for_each(|&gate| self.evaluate(gate, operands));
    }

    pub fn into_output(mut self) -> Vec<u64> {
        self.take_word(self.circuit.outputs[self.role as usize])
    }

    fn lines(&self) -> Range<usize> {
        self.elements.start / LANES..self.elements.end.div_ceil(LANES)
    }

    fn word_product<'b>(&'b self, transfer: &Transfer, random: &'b Randomness) -> WordProduct<'b> {
        let own = &self.words[inputs(self.role, transfer)[0]];
        WordProduct::new(self.role, transfer.ot, own, (random.of(transfer), self.lines().start))
    }

    fn bit_products<'b>(
        &self,
        transfer: &Transfer,
        length: usize,
        random: &'b Randomness,
    ) -> BitProducts<'b> {
        BitProducts::new(random.of(transfer), length, self.role != transfer.ot.chooser)
    }

    fn receive(&mut self, transfer: &Transfer, random: &Randomness, theirs: &[u8]) {
        let (role, count, skipped) = (self.role, transfer.products.len(), self.lines().start);
        let shares = transfer.products.iter().map(|product| product.shares[role as usize]);
        match transfer.ot.factors {
            Factors::Word(_) => {
                self.words[transfer.products[0].shares[role as usize]] =
                    self.word_product(transfer, random).share(theirs);
            }
            Factors::Bits(length) => {
                let (random, theirs) = (self.bit_products(transfer, length, random), theirs.as_chunks().0);
                let kept = &mut self.masked_choices[transfer.number];
                if role != transfer.ot.chooser && transfer.earlier == 0 && count < length {
                    *kept = theirs.to_vec();
                }
                for (nth, share) in shares.enumerate() {
                    let random = random.plane(transfer.earlier + nth, skipped);
                    self.planes[share] = if role == transfer.ot.chooser {
                        let masked = theirs[nth..].iter().step_by(count);
                        transfer::chooser_plane(&self.planes[transfer.choice], random, masked)
                    } else {
                        transfer::sender_plane(if transfer.earlier == 0 { theirs } else { kept }, random)
                    };
                }
            }
        }
        inputs(role, transfer).into_iter().for_each(|wire| self.release(wire));
    }

    fn evaluate(&mut self, wire: Wire, operands: &Operands) {
        let (gate, holder) = &self.circuit.gates[wire];
        match *gate {
            _ if *holder != self.role => return,
            Gate::InputBit { .. } | Gate::BitShare { .. } | Gate::WordShare { .. } => (),
            Gate::Zero => self.planes[wire] = vec![Line::default(); self.lines().len()],
            Gate::Not(a) => self.planes[wire] = self.planes[a].iter().map(|&a| !a).collect(),
            Gate::Xor(a, b) => {
                self.planes[wire] = self.planes[a].iter().zip(&self.planes[b]).map(|(&a, &b)| a ^ b).collect()
            }
            Gate::And(a, b) => {
                self.planes[wire] = self.planes[a].iter().zip(&self.planes[b]).map(|(&a, &b)| a & b).collect()
            }
            Gate::Input(operand) => self.words[wire] = operands(operand, self.elements.clone()).into_owned(),
            Gate::Constant(word) => self.words[wire] = vec![word; self.elements.len()],
            Gate::Join(ref bits) => {
                let planes: Vec<&[Line]> = bits.iter().map(|&bit| &self.planes[bit][..]).collect();
                self.words[wire] = from_planes(&planes, self.elements.len());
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
pub fn message_len(transfer: &Transfer, sender: Role, count: usize) -> usize {
    transfer.bytes(sender, count as u64) as usize
}

/// The wires that `role` brings to a transfer.
fn inputs(role: Role, transfer: &Transfer) -> Vec<Wire> {
    if role == transfer.ot.chooser {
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
