//! Each op's circuit. Operand 0 is the op's own first operand, unless a recipe says otherwise.

use super::Circuit;
use super::adder::{Sum, exceeds};
use super::bits::Bit;
use super::builder::Builder;
use super::requantize::Operand;
use super::words::Word;
use super::{functions, table};
use crate::lattice;
use crate::linear::{Lattice, Linear, Method};
use crate::matmul::Triples;
use crate::program::{Node, Op, Program, Saturation, Sharing};
use crate::range::Range;
use crate::role::Role::{self, Client, Server};
use crate::table::SmoothRelu;

/// The circuit that `node` evaluates on every element, if it has one.
pub fn circuit(program: &Program, node: &Node) -> Option<Circuit> {
    let operand = &program[*node.operands.first()?];
    let mut recipe = Recipe { builder: Builder::default(), node, operand };
    let result = match node.op {
        Op::Extend { known_msb, .. } => recipe.shift(0, known_msb),
        Op::Truncate { shift, known_msb } => recipe.shift(shift, known_msb),
        Op::TruncateReduce { shift } => recipe.shift(shift, false),
        Op::Relu => recipe.relu(),
        Op::Clamp { to, known_msb } => {
            let mut operand = recipe.read(0, known_msb, false);
            recipe.requantize(&mut operand, 0, to)
        }
        Op::Requantize { shift, to, known_msb } => {
            let mut operand = recipe.read(0, known_msb, lattice::deferred_carry(program, node).is_some());
            recipe.requantize(&mut operand, shift, to)
        }
        Op::Cap(_) => recipe.cap(),
        Op::BreakTies { shift, odd } => recipe.break_ties(shift as usize, odd),
        Op::MaxPool(window) => recipe.maximum(window.taps()),
        // A lookup's circuit follows it, and reads its XOR shares.
        Op::Lookup(_) if node.sharing == Sharing::Additive => recipe.lift(node),
        Op::Interpolate(lines) => {
            functions::interpolate(&mut recipe.builder, lines, node.range, node.ring, node.adder.is_direct())
        }
        Op::Logarithm { mantissa } => recipe.logarithm(mantissa as usize),
        Op::Lift => recipe.lift(operand),
        Op::Linear(Linear { method: Method::Lattice(Lattice { defers: false, .. }), .. }) => {
            recipe.add_carries(1)
        }
        Op::MatMul(Triples::Lattice(layers)) => recipe.add_carries(layers.len()),
        Op::ScaleBy { .. } => recipe.scale_by(program[node.operands[1]].ring),
        Op::PublicLookup(ref entries) => recipe.public_lookup(entries),
        Op::SmoothRelu(ref curve) => {
            recipe.smooth_relu(curve, lattice::deferred_carry(program, node).is_some())
        }
        _ => return None,
    };
    Some(recipe.builder.finish(result))
}

struct Recipe<'a> {
    builder: Builder,
    node: &'a Node,
    operand: &'a Node,
}

impl Recipe<'_> {
    /// Operand `index` as a sum of bits. A lattice layer may bring a bit below it, as operand 1.
    fn read(&mut self, index: usize, known_msb: bool, has_fraction: bool) -> Operand {
        let (adder, fraction) = (self.node.adder, u32::from(has_fraction));
        if self.operand.sharing == Sharing::Xor {
            let sum = Sum::of(adder, self.builder.shared_bits(index, self.operand.ring));
            return Operand { sum, signed: self.operand.range.low < 0, fraction: 0 };
        }
        let width = (self.operand.exact_bits() - u32::from(known_msb)).max(1);
        let [client, server] = Role::BOTH.map(|role| {
            [self.builder.private_bits(role, 1, fraction), self.builder.private_bits(role, index, width)]
                .concat()
        });
        Operand { sum: Sum::new(adder, server, client), signed: !known_msb, fraction: fraction as usize }
    }

    fn read_bits(&mut self, index: usize, known_msb: bool) -> (Vec<Bit>, bool) {
        let Operand { mut sum, signed, .. } = self.read(index, known_msb, false);
        (sum.bits(&mut self.builder), signed)
    }

    /// `bits` as the node's result.
    fn give(&mut self, bits: Vec<Bit>, signed: bool) -> Word {
        let bits = self.resized(bits, signed);
        match self.node.sharing {
            Sharing::Xor => self.builder.join(&bits),
            Sharing::Additive => self.builder.number(
                &bits,
                self.node.range.low < 0,
                self.node.ring,
                self.node.adder.is_direct(),
            ),
        }
    }

    /// At the packed width of the node's range.
    fn resized(&self, mut bits: Vec<Bit>, signed: bool) -> Vec<Bit> {
        let fill = bits.last().copied().filter(|_| signed).unwrap_or(Bit::ZERO);
        bits.resize(self.node.range.packed_bits() as usize, fill);
        bits
    }

    fn lift(&mut self, source: &Node) -> Word {
        let bits = self.builder.shared_bits(0, source.range.packed_bits());
        self.builder.number(&bits, source.range.low < 0, self.node.ring, self.node.adder.is_direct())
    }

    /// Operand 0 is the sum of `count` lattice products, and each further one the bit below one of them.
    fn add_carries(&mut self, count: usize) -> Word {
        (1..=count).fold(self.builder.input(0), |sum, operand| {
            let below = self.builder.input(operand);
            let carry = self.builder.product(Server, below, below, self.node.ring);
            self.builder.add_times(sum, carry, 1)
        })
    }

    /// Operand 1 is the factor, of that many `bits`.
    fn scale_by(&mut self, bits: u32) -> Word {
        let (builder, ring) = (&mut self.builder, self.node.ring);
        let word = builder.input(0);
        (0..ring).zip(builder.shared_bits(1, bits)).fold(Word::default(), |sum, (position, bit)| {
            let term = builder.multiplex(bit, word, ring - position);
            builder.add_times(sum, term, 1 << position)
        })
    }

    fn public_lookup(&mut self, entries: &[i64]) -> Word {
        let index = self.builder.shared_bits(0, self.operand.ring);
        let entry = table::look_up(&mut self.builder, self.node.adder, &index, entries);
        self.give(entry, Range::holding(entries).low < 0)
    }

    /// Both parts ask the same adder for their bits.
    fn smooth_relu(&mut self, curve: &SmoothRelu, has_fraction: bool) -> Word {
        let (ring, adder, to) = (self.node.ring, self.node.adder, curve.saturation());
        let mut operand = self.read(0, false, has_fraction);
        let low = operand.fraction + curve.dip_shift as usize;
        let top = low + curve.dips.len().ilog2() as usize;
        operand.sum.will_multiply_from(top);
        let relu = Node { range: to.range(), ..self.node.clone() };
        let mut part =
            Recipe { builder: std::mem::take(&mut self.builder), node: &relu, operand: self.operand };
        let relu = part.requantize(&mut operand, curve.shift, to);
        self.builder = part.builder;

        let (builder, last, mut sum) = (&mut self.builder, operand.sum.len() - 1, operand.sum);
        let sign = sum.bit(builder, last, &[low]);
        let of_magnitude = |at: usize| {
            let bit = sum.bit(builder, at.min(last), &[low]);
            builder.xor(bit, sign)
        };
        let index = Vec::from_iter((low..top).map(of_magnitude));
        let is_near = sum.is_flat_from(builder, top, true, &[low]);
        let dip = table::look_up(builder, adder, &index, &curve.dips);
        let dip = Vec::from_iter(dip.into_iter().map(|bit| builder.and(is_near, bit)));
        let dip = builder.number(&dip, Range::holding(&curve.dips).low < 0, ring, adder.is_direct());
        builder.add_times(relu, dip, -1)
    }

    /// The shares are read as unsigned numbers. Their sum, less a wrap at that width, is the value;
    /// shifted one by one, they also lack the carry out of the dropped bits.
    fn shift(&mut self, shift: u32, known_msb: bool) -> Word {
        let (builder, ring, width) = (&mut self.builder, self.node.ring, self.node.bits_read(self.operand));
        let shift = shift.min(width - 1);
        // Half the ring is added to a signed value, and taken off again after the shift.
        let half = if known_msb { 0 } else { 1 << (width - 1) };
        let [client, mut server] = [Client, Server].map(|role| builder.private_bits(role, 0, width));
        server[width as usize - 1] = server[width as usize - 1].not();
        let mut sum = Sum::new(self.node.adder, server, client);

        let shares = builder.input(0);
        let shares = builder.offset(shares, half);
        let mut result = builder.slices(shares, shift, width - shift);
        if known_msb {
            result = builder.extend(result, width - shift, ring);
        } else if ring > width - shift {
            let wrap = sum.carry(builder, width as usize, &[shift as usize]);
            let wrap = builder.lift(wrap, ring - (width - shift));
            result = builder.add_times(result, wrap, -1 << (width - shift));
        }
        let carry = sum.carry(builder, shift as usize, &[]);
        let carry = builder.lift(carry, ring);
        let result = builder.add_times(result, carry, 1);
        builder.offset(result, -(half >> shift))
    }

    fn relu(&mut self) -> Word {
        let mut sum = self.read(0, false, false).sum;
        let (sign, shares) = (sum.bit(&mut self.builder, sum.len() - 1, &[]), self.builder.input(0));
        self.builder.multiplex(sign.not(), shares, self.node.ring)
    }

    fn requantize(&mut self, operand: &mut Operand, shift: u32, to: Saturation) -> Word {
        // The bits that the shares have above the shift, less the one that must be zero.
        let room = self.operand.exact_bits().saturating_sub(shift + 1);
        let fitted = if to.signed { to } else { Saturation { bits: to.bits.min(room), ..to } };
        let are_words = [self.operand, self.node].iter().all(|node| node.sharing == Sharing::Additive);
        if are_words && (2..=room).contains(&fitted.bits) {
            return operand.word(
                &mut self.builder,
                shift,
                fitted,
                self.node.ring,
                self.node.adder.is_direct(),
            );
        }
        let bits = operand.bits(&mut self.builder, shift as usize, to);
        self.give(bits, to.signed)
    }

    fn break_ties(&mut self, shift: usize, odd: bool) -> Word {
        let (bits, signed) = self.read_bits(0, false);
        let mut word = self.resized(bits, signed);
        let same = word[..shift].iter().map(|&bit| if odd { bit } else { bit.not() }).collect();
        let tie = Sum::of(self.node.adder, Vec::new()).conjunction(&mut self.builder, same);
        word[shift] = self.builder.select(tie, if odd { Bit::ONE } else { Bit::ZERO }, word[shift]);
        self.give(word, signed)
    }

    fn logarithm(&mut self, mantissa: usize) -> Word {
        let (bits, signed) = self.read_bits(0, false);
        let index = functions::logarithm(&mut self.builder, self.node.adder, bits, signed, mantissa);
        self.give(index, true)
    }

    /// The server brings the caps as operand 1.
    fn cap(&mut self) -> Word {
        let mut word = self.read_bits(0, true).0;
        word.resize(self.operand.range.packed_bits() as usize, Bit::ZERO);
        let cap = self.builder.private_bits(Server, 1, word.len() as u32);
        let above = exceeds(&mut self.builder, self.node.adder, &word, &cap, false);
        let capped = self.builder.select_bits(above, &cap, &word);
        self.give(capped, false)
    }

    /// Each tap is an operand.
    fn maximum(&mut self, taps: usize) -> Word {
        let (signed, width) = (self.operand.range.low < 0, self.operand.range.packed_bits() as usize);
        let mut words: Vec<Vec<Bit>> =
            (0..taps).map(|tap| self.read_bits(tap, false).0[..width].to_vec()).collect();
        while words.len() > 1 {
            let larger = |pair: &[Vec<Bit>]| match pair {
                [a, b] => {
                    let above = exceeds(&mut self.builder, self.node.adder, a, b, signed);
                    self.builder.select_bits(above, a, b)
                }
                _ => pair[0].clone(),
            };
            words = words.chunks(2).map(larger).collect();
        }
        self.give(words.remove(0), signed)
    }
}
