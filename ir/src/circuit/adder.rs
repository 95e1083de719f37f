//! The sum of two words of bits, lowest first. Only what is asked of it gets built.

use super::bits::Bit;
use super::builder::Builder;
use crate::program::Adder;
use crate::role::Role::{Client, Server};
use rustc_hash::FxHashMap;
use std::ops::Range;

pub(super) struct Sum {
    adder: Adder,
    a: Vec<Bit>,
    b: Vec<Bit>,
    /// A ripple adder's carries, as far as they are made.
    carries: Vec<Bit>,
    /// From this position up, it takes one at a time.
    singly_from: usize,
    /// A tree's spans: whether each generates a carry, and whether it propagates one.
    spans: FxHashMap<Range<usize>, (Bit, Bit)>,
}

/// The positions that a ripple adder takes together, with one OT each and one for the carry into them: at first, when
/// there is no such carry, and later. One more would double the products.
const FIRST_STRIDE: usize = 3;
const STRIDE: usize = 2;

/// The bits whose product generates a span's carry, and the bit that propagates one.
type Part = (Vec<Bit>, Bit);

impl Sum {
    /// It is cheapest where `a` is the server's and `b` the client's.
    pub fn new(adder: Adder, a: Vec<Bit>, b: Vec<Bit>) -> Self {
        let are_private =
            a.iter().all(|bit| bit.is_held_by(Server)) && b.iter().all(|bit| bit.is_held_by(Client));
        let singly_from = if are_private { usize::MAX } else { 0 };
        Self { adder, a, b, carries: vec![Bit::ZERO], singly_from, spans: FxHashMap::default() }
    }

    /// A word that is already known as bits.
    pub fn of(adder: Adder, bits: Vec<Bit>) -> Self {
        Self::new(adder, vec![Bit::ZERO; bits.len()], bits)
    }

    pub fn len(&self) -> usize {
        self.a.len()
    }

    fn is_known(&self) -> bool {
        self.a.iter().all(|bit| *bit == Bit::ZERO)
    }

    /// The carry into position `at`. A tree joins the spans between `cuts` last, in one exchange,
    /// so that carries with the same cuts share all else.
    pub fn carry(&mut self, builder: &mut Builder, at: usize, cuts: &[usize]) -> Bit {
        if self.adder != Adder::Ripple {
            let parts = self.parts(builder, at, cuts);
            return builder.polynomial(&generation(&parts));
        }
        while self.carries.len() <= at {
            let start = self.carries.len() - 1;
            let stride = if start == 0 { FIRST_STRIDE } else { STRIDE };
            match (start + stride).min(self.len()).min(self.singly_from) {
                end if end > start + 1 => {
                    for to in start + 1..=end {
                        let carry = self.carry_times(builder, start..to, Bit::ONE);
                        self.carries.push(carry);
                    }
                }
                _ => self.carries.push(majority(builder, self.a[start], self.b[start], self.carries[start])),
            }
        }
        self.carries[at]
    }

    /// The carry out of `span`, times a bit of the client's. With `c` the carry into its last position, that is
    /// `a·(factor·b ⊕ factor·c) ⊕ (factor·b)·c`. So the server brings only its own bits and the carry into the span,
    /// and not its shares of the carries within.
    fn carry_times(&self, builder: &mut Builder, span: Range<usize>, factor: Bit) -> Bit {
        let Some(last) = span.clone().last() else { return builder.and(self.carries[span.start], factor) };
        let with_b = builder.and(factor, self.b[last]);
        let [plain, scaled] =
            [factor, with_b].map(|factor| self.carry_times(builder, span.start..last, factor));
        let either = builder.xor(with_b, plain);
        let with_a = builder.and(self.a[last], either);
        builder.xor(with_a, scaled)
    }

    /// Announces, before any carry is made, that the bits from `position` up will be multiplied with others. A carry that is
    /// made by itself has an OT for the server's share of the sum's bit, which then serves again.
    pub fn will_multiply_from(&mut self, position: usize) {
        self.singly_from = self.singly_from.min(position);
    }

    pub fn bit(&mut self, builder: &mut Builder, at: usize, cuts: &[usize]) -> Bit {
        let (carry, propagate) = (self.carry(builder, at, cuts), builder.xor(self.a[at], self.b[at]));
        builder.xor(propagate, carry)
    }

    pub fn bits(&mut self, builder: &mut Builder) -> Vec<Bit> {
        (0..self.len()).map(|at| self.bit(builder, at, &[])).collect()
    }

    /// Whether the bits from position `from` up are all zero or, with `or_ones`, all equal.
    pub fn is_flat_from(&mut self, builder: &mut Builder, from: usize, or_ones: bool, cuts: &[usize]) -> Bit {
        if from + usize::from(or_ones) >= self.len() {
            return Bit::ONE;
        }
        if self.adder == Adder::Ripple || self.is_known() {
            let bits: Vec<Bit> = (from..self.len()).map(|at| self.bit(builder, at, cuts)).collect();
            let terms = if or_ones {
                bits.windows(2).map(|pair| builder.xor(pair[0], pair[1]).not()).collect()
            } else {
                bits.into_iter().map(Bit::not).collect()
            };
            return self.conjunction(builder, terms);
        }
        // The high parts' sum is tested without waiting for the carry into it, which then picks a test.
        let (high, less, more) = (
            self.b[from..].to_vec(),
            step(builder, &self.b[from..], false),
            step(builder, &self.b[from..], true),
        );
        let [zero, minus_one, minus_two] = [less, high, more].map(|other| {
            let propagates = self.a[from..].iter().zip(other).map(|(&a, b)| builder.xor(a, b)).collect();
            self.conjunction(builder, propagates)
        });
        let without = if or_ones { builder.xor(zero, minus_one) } else { zero };
        let change = builder.xor(zero, if or_ones { minus_two } else { minus_one });
        let mut terms = generation(&self.parts(builder, from, cuts));
        terms.iter_mut().for_each(|term| term.push(change));
        terms.push(vec![without]);
        builder.polynomial(&terms)
    }

    pub fn conjunction(&self, builder: &mut Builder, mut terms: Vec<Bit>) -> Bit {
        let Adder::Tree { digit, radix, .. } = self.adder else { return builder.all(terms) };
        let mut group = digit;
        while terms.len() > 1 {
            let product = |terms: &[Bit]| builder.polynomial(&[terms.iter().rev().copied().collect()]);
            (terms, group) = (terms.chunks(group.into()).map(product).collect(), radix);
        }
        terms.pop().unwrap_or(Bit::ONE)
    }

    /// The spans below `end`, lowest first.
    fn parts(&mut self, builder: &mut Builder, end: usize, cuts: &[usize]) -> Vec<Part> {
        let mut ends: Vec<usize> = [0].iter().chain(cuts).map(|&cut| cut.min(end)).chain([end]).collect();
        ends.dedup();
        let part = |pair: &[usize]| {
            let (generate, propagate) = self.span(builder, pair[0]..pair[1]);
            (vec![generate], propagate)
        };
        ends.windows(2).map(part).collect()
    }

    fn span(&mut self, builder: &mut Builder, span: Range<usize>) -> (Bit, Bit) {
        let Adder::Tree { digit, radix, .. } = self.adder else { unreachable!("only trees have spans") };
        if let Some(&known) = self.spans.get(&span) {
            return known;
        }
        let sizes = std::iter::successors(Some(usize::from(digit)), |size| Some(size * usize::from(radix)));
        let parts: Vec<Part> = match sizes.take_while(|&size| size < span.len()).last() {
            None => span
                .clone()
                .map(|at| (vec![self.a[at], self.b[at]], builder.xor(self.a[at], self.b[at])))
                .collect(),
            Some(size) => {
                let part = |start: usize| self.span(builder, start..span.end.min(start + size));
                span.clone()
                    .step_by(size)
                    .map(part)
                    .map(|(generate, propagate)| (vec![generate], propagate))
                    .collect()
            }
        };
        let propagates = parts.iter().rev().map(|part| part.1).collect();
        let result = (builder.polynomial(&generation(&parts)), builder.polynomial(&[propagates]));
        *self.spans.entry(span).or_insert(result)
    }
}

/// With a single AND, whose factors are `a ⊕ b` and `a ⊕ carry`.
fn majority(builder: &mut Builder, a: Bit, b: Bit, carry: Bit) -> Bit {
    let [first, second] = [b, carry].map(|bit| builder.xor(a, bit));
    let both = builder.and(first, second);
    builder.xor(both, a)
}

/// A carry comes out if one part generates it and all above propagate it. No two do, so XOR is OR.
fn generation(parts: &[Part]) -> Vec<Vec<Bit>> {
    let term =
        |at: usize| parts[at + 1..].iter().rev().map(|part| part.1).chain(parts[at].0.clone()).collect();
    (0..parts.len()).map(term).collect()
}

/// `word` plus or minus one. That is local for a word that one party holds.
fn step(builder: &mut Builder, word: &[Bit], up: bool) -> Vec<Bit> {
    let mut carry = Bit::ONE;
    let bit = |&bit: &Bit| {
        let sum = if carry == Bit::ONE { bit.not() } else { builder.xor(bit, carry) };
        carry = builder.and(carry, if up { bit } else { bit.not() });
        sum
    };
    word.iter().map(bit).collect()
}

/// Whether `a > b`.
pub(super) fn exceeds(builder: &mut Builder, adder: Adder, a: &[Bit], b: &[Bit], signed: bool) -> Bit {
    // `a + !b` carries exactly when `a > b`; a sign bit counts the other way round.
    let (mut a, mut b, top) = (a.to_vec(), b.to_vec(), a.len() - 1);
    if signed {
        std::mem::swap(&mut a[top], &mut b[top]);
    }
    Sum::new(adder, a, b.into_iter().map(Bit::not).collect()).carry(builder, top + 1, &[])
}
