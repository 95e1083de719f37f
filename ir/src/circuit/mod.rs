//! Circuits on shares: XOR shares of bits, and additive shares of words. The runtime evaluates the
//! very circuits that the cost model counts, so the two cannot disagree.
//!
//! Every wire is private to one party, and every gate but a product is local. A product takes one
//! party's bit and the other's bit or word, and gives each a share of it.

mod adder;
mod bits;
mod builder;
mod functions;
mod recipes;
mod requantize;
mod schedule;
mod table;
#[cfg(test)]
mod tests;
mod words;

pub use recipes::circuit;

use crate::ot::LANES;
use crate::range::packed_bytes;
use crate::role::Role;

/// The index of the gate that drives a wire.
pub type Wire = usize;

/// The most bits that one OT multiplies.
pub const MAX_STRING: usize = 32;

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Gate {
    /// One bit of the word that the party brings as `operand`.
    InputBit {
        operand: usize,
        bit: u32,
    },
    Zero,
    Not(Wire),
    Xor(Wire, Wire),
    And(Wire, Wire),
    /// A share of the server's bit times the client's.
    BitShare {
        server: Wire,
        client: Wire,
    },

    /// From here on, gates give words, modulo `2^64`.
    Input(usize),
    Constant(u64),
    /// The word that these bits spell, lowest first.
    Join(Vec<Wire>),
    /// `bits` bits of a word, from bit `from` up.
    Slice {
        word: Wire,
        from: u32,
        bits: u32,
    },
    /// The first word, plus the second times a constant.
    AddTimes(Wire, Wire, u64),
    Times(Wire, u64),
    /// The second word if the first is 1, and zero if it is 0.
    When(Wire, Wire),
    /// A share, in `width` bits, of one party's `choice`, which is 0 or 1, times the other's `factor`.
    WordShare {
        choice: Wire,
        factor: Wire,
        width: u32,
    },
}

impl Gate {
    pub fn operands(&self) -> Vec<Wire> {
        match *self {
            Self::InputBit { .. } | Self::Zero | Self::Input(_) | Self::Constant(_) => Vec::new(),
            Self::Not(a) | Self::Slice { word: a, .. } | Self::Times(a, _) => vec![a],
            Self::Xor(a, b)
            | Self::And(a, b)
            | Self::AddTimes(a, b, _)
            | Self::When(a, b)
            | Self::BitShare { server: a, client: b }
            | Self::WordShare { choice: a, factor: b, .. } => vec![a, b],
            Self::Join(ref bits) => bits.clone(),
        }
    }

    pub fn is_share(&self) -> bool {
        matches!(self, Self::BitShare { .. } | Self::WordShare { .. })
    }

    pub fn gives_word(&self) -> bool {
        use Gate::{And, BitShare, InputBit, Not, Xor, Zero};
        !matches!(self, InputBit { .. } | Zero | Not(_) | Xor(..) | And(..) | BitShare { .. })
    }
}

/// One OT per element. It multiplies one bit of the chooser's by some of the other party's, or by a word.
#[derive(Clone, Copy, Debug)]
pub struct Ot {
    pub chooser: Role,
    pub factors: Factors,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Factors {
    /// That many, and at most [`MAX_STRING`]. They may be sent in different rounds.
    Bits(usize),
    /// Of this width.
    Word(u32),
}

impl Factors {
    pub fn bits(self) -> usize {
        match self {
            Self::Bits(count) => count,
            Self::Word(width) => width as usize,
        }
    }
}

/// The products that one OT gives in one round. The chooser sends one bit with the OT's first transfer, and the other
/// party one for each bit of its factors.
#[derive(Clone, Debug)]
pub struct Transfer {
    /// Its index in [`Circuit::ots`].
    pub number: usize,
    pub ot: Ot,
    pub choice: Wire,
    pub products: Vec<GateProduct>,
    /// The products that the OT gave in earlier rounds.
    pub earlier: usize,
}

impl Transfer {
    /// What `role` sends for `count` elements. Planes of bits are padded to whole vectors.
    pub fn bytes(&self, role: Role, count: u64) -> u64 {
        let (count, factor_bits) = match self.ot.factors {
            Factors::Bits(_) => (count.next_multiple_of(LANES as u64), self.products.len() as u32),
            Factors::Word(width) => (count, width),
        };
        packed_bytes(count, if role == self.ot.chooser { u32::from(self.earlier == 0) } else { factor_bits })
    }
}

#[derive(Clone, Copy, Debug)]
pub struct GateProduct {
    pub factor: Wire,
    /// The client's wire, and the server's.
    pub shares: [Wire; 2],
}

/// One exchange of messages, and the local gates that it unlocks.
#[derive(Clone, Debug, Default)]
pub struct Round {
    pub transfers: Vec<Transfer>,
    pub gates: Vec<Wire>,
}

#[derive(Clone, Debug)]
pub struct Circuit {
    /// Each with the party that evaluates it.
    pub gates: Vec<(Gate, Role)>,
    /// The live gates by depth. The first round has no transfers and takes no exchange.
    pub rounds: Vec<Round>,
    pub ots: Vec<Ot>,
    /// The client's word of the result, and the server's.
    pub outputs: [Wire; 2],
}

impl Circuit {
    pub fn transfers(&self) -> impl Iterator<Item = &Transfer> {
        self.rounds.iter().flat_map(|round| &round.transfers)
    }

    /// The most bits per element that one party holds on its wires while it waits for an exchange.
    pub fn peak_bits(&self) -> u64 {
        // Per wire: the first exchange that it waits for, and the one after its last.
        let mut spans = vec![(0, 0); self.gates.len()];
        for (index, round) in self.rounds.iter().enumerate() {
            for (transfer, product) in round
                .transfers
                .iter()
                .flat_map(|transfer| transfer.products.iter().map(move |product| (transfer, product)))
            {
                [transfer.choice, product.factor].iter().for_each(|&wire| spans[wire].1 = index + 1);
                product.shares.iter().for_each(|&wire| spans[wire] = (index, index + 1));
            }
            for &wire in &round.gates {
                spans[wire] = (index + 1, index + 1);
                self.gates[wire].0.operands().into_iter().for_each(|operand| spans[operand].1 = index + 1);
            }
        }
        let mut held = vec![[0; 2]; self.rounds.len()];
        for ((gate, role), (first, end)) in self.gates.iter().zip(spans) {
            held[first..end]
                .iter_mut()
                .for_each(|bits| bits[*role as usize] += if gate.gives_word() { 64 } else { 1 });
        }
        held.into_iter().flatten().max().unwrap_or(0)
    }
}
