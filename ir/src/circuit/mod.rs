//! Boolean circuits over XOR shares. The runtime evaluates the very circuits that the cost model
//! counts, so the two cannot disagree.

mod arithmetic;
mod builder;
mod recipes;

pub use recipes::{LiftBit, circuit, lift_bits, split_width};

/// The index of the gate that drives a wire.
pub type Wire = usize;

/// Whose share of a wire may be other than zero.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Holder {
    Server,
    Client,
    Both,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Gate {
    Zero,
    /// One bit of the word that a party brings as its share of `operand`.
    Input {
        operand: usize,
        bit: u32,
    },
    Not(Wire),
    Xor(Wire, Wire),
    And(Wire, Wire),
}

/// The gates that one exchange of messages unlocks.
#[derive(Clone, Debug, Default)]
pub struct Round {
    /// For each `And` gate, up to two terms: the server's share of one wire times the client's
    /// share of another. Each takes one OT, and one bit from each party.
    pub products: Vec<Product>,
    /// The `And` gates that those terms complete, then the free gates that follow from them.
    pub gates: Vec<Wire>,
}

#[derive(Clone, Copy, Debug)]
pub struct Product {
    pub gate: Wire,
    pub server: Wire,
    pub client: Wire,
}

#[derive(Clone, Debug)]
pub struct Circuit {
    pub gates: Vec<(Gate, Holder)>,
    /// The live gates by depth. The first round has no products and takes no exchange.
    pub rounds: Vec<Round>,
    /// The result word, from its lowest bit.
    pub outputs: Vec<Wire>,
}

impl Circuit {
    pub fn products(&self) -> usize {
        self.rounds.iter().map(|round| round.products.len()).sum()
    }

    pub(crate) fn exchanges(&self) -> usize {
        self.rounds.iter().filter(|round| !round.products.is_empty()).count()
    }
}
