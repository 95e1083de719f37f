//! Additively shared words, and the ways from bits to them. Each says in how many bits it is right.

use super::bits::Bit;
use super::builder::{Builder, Local};
use super::{Gate, Wire};
use crate::role::Role::{self, Client, Server};

/// The client's share, and the server's; `None` stands for zero.
#[derive(Clone, Copy, Default)]
pub(super) struct Word(pub [Option<Wire>; 2]);

impl Builder {
    pub fn input(&mut self, operand: usize) -> Word {
        Word(Role::BOTH.map(|role| Some(self.push(role, Gate::Input(operand)))))
    }

    fn each(&mut self, word: Word, gate: impl Fn(Wire) -> Gate) -> Word {
        Word(Role::BOTH.map(|role| word.0[role as usize].map(|wire| self.push(role, gate(wire)))))
    }

    /// Of each share by itself, so the result lacks the carries into and out of those bits.
    pub fn slices(&mut self, word: Word, from: u32, bits: u32) -> Word {
        self.each(word, |word| Gate::Slice { word, from, bits })
    }

    /// `a + factor·b`.
    pub fn add_times(&mut self, a: Word, b: Word, factor: i64) -> Word {
        Word(Role::BOTH.map(|role| match (a.0[role as usize], b.0[role as usize]) {
            (Some(a), Some(b)) => Some(self.push(role, Gate::AddTimes(a, b, factor as u64))),
            (None, Some(b)) if factor != 1 => Some(self.push(role, Gate::Times(b, factor as u64))),
            (a, b) => a.or(b),
        }))
    }

    pub fn offset(&mut self, word: Word, by: i64) -> Word {
        let constant = (by != 0).then(|| self.push(Server, Gate::Constant(by as u64)));
        self.add_times(word, Word([None, constant]), 1)
    }

    /// Each party's shares of `bits`, as one word.
    pub fn join(&mut self, bits: &[Bit]) -> Word {
        Word(Role::BOTH.map(|role| {
            let shares = bits.iter().map(|bit| bit.0[role as usize]);
            shares.clone().any(|share| share != Local::ZERO).then(|| {
                let wires = shares.map(|share| self.wire(role, share)).collect();
                self.push(role, Gate::Join(wires))
            })
        }))
    }

    /// The share of `choices` that `chooser` holds, 0 or 1, times the other party's share of `factors`.
    pub fn product(&mut self, chooser: Role, choices: Word, factors: Word, width: u32) -> Word {
        let operands = choices.0[chooser as usize].zip(factors.0[chooser.other() as usize]);
        let Some((choice, factor)) = operands.filter(|_| width > 0) else { return Word::default() };
        Word(Role::BOTH.map(|role| Some(self.push(role, Gate::WordShare { choice, factor, width }))))
    }

    /// A bit as a number: `a ⊕ b = a + b − 2ab`.
    pub fn lift(&mut self, bit: Bit, width: u32) -> Word {
        let shares = self.join(&[bit]);
        let both = self.product(Server, shares, shares, width.saturating_sub(1));
        self.add_times(shares, both, -2)
    }

    /// A bit times a word: `(a ⊕ b)·w = a·w + b·(1 − 2a)·w`, for each party's `a` and `w`.
    pub fn multiplex(&mut self, bit: Bit, word: Word, width: u32) -> Word {
        match bit {
            Bit::ZERO => return Word::default(),
            Bit::ONE => return word,
            _ => (),
        }
        let shares = self.join(&[bit]);
        let own = Word(Role::BOTH.map(|role| {
            let (share, word) = shares.0[role as usize].zip(word.0[role as usize])?;
            Some(self.push(role, Gate::When(share, word)))
        }));
        let factors = self.add_times(word, own, -2);
        [Server, Client].into_iter().fold(own, |sum, chooser| {
            let term = self.product(chooser, shares, factors, width);
            self.add_times(sum, term, 1)
        })
    }

    /// From `narrow` bits to `wide` ones, for a value whose top bit is zero. Its shares have then
    /// wrapped exactly if either has its top bit set. That holds even if a carry is yet to be added.
    pub fn extend(&mut self, word: Word, narrow: u32, wide: u32) -> Word {
        if wide <= narrow {
            return word;
        }
        let (low, tops) = (self.slices(word, 0, narrow), self.slices(word, narrow - 1, 1));
        let both = self.product(Server, tops, tops, wide - narrow);
        let either = self.add_times(tops, both, -1);
        self.add_times(low, either, -1 << narrow)
    }

    /// The number that `bits` spell, in `ring` bits. Unless it is to be `direct`, it is made in a
    /// ring just wide enough and then extended, which sends less and takes one more exchange.
    pub fn number(&mut self, bits: &[Bit], signed: bool, ring: u32, direct: bool) -> Word {
        let top = bits.len() - 1;
        let narrow = if direct || top == 0 { ring } else { ring.min(bits.len() as u32 + 1) };
        let mut sum = Word::default();
        for (position, &bit) in bits.iter().enumerate().take(narrow as usize) {
            let term =
                self.lift(if signed && position == top { bit.not() } else { bit }, narrow - position as u32);
            sum = self.add_times(sum, term, 1 << position);
        }
        let wide = self.extend(sum, narrow, ring);
        self.offset(wide, -i64::from(signed) << top)
    }
}
