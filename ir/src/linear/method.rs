//! A linear op's back end, and its parameters as the plan carries them.

use serde::{Deserialize, Serialize};

/// How the parties get shares of the weights times a random mask.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Method {
    /// One OT message for every `digit_bits` bits of weights.
    Ot { digit_bits: u32 },
    /// RLWE encryption, whose traffic grows with activations instead of multiplications.
    Lattice(Lattice),
}

/// One layer's parameters for the lattice back end.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Lattice {
    pub blocks: Blocks,
    pub widths: Widths,
    /// Whether the client's mask follows from its queries, which then need not carry it.
    pub derives: bool,
    /// Whether the requantization that follows adds the carry that the two shares lack.
    pub defers: bool,
}

/// How precisely coefficients travel.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Widths {
    /// Bits per coefficient below the plaintext's: of a query, and of a reply.
    pub query: u32,
    pub reply: u32,
    /// How many make up the modulus.
    pub primes: u32,
}

/// How a layer is cut into polynomials, in the terms of [`crate::lattice::Packing`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Blocks {
    /// Packs the matrices of [`super::Algorithm::spread`] instead of the input, for windows too large
    /// for a polynomial.
    pub unfolded: bool,
    /// The height and width of an output tile.
    pub tile: [usize; 2],
    /// Per query.
    pub planes: usize,
    /// Per sum.
    pub rows: usize,
    /// Per reply. More than two, or with two primes more than one, take merge keys.
    pub sums: usize,
    /// Groups of a convolution that are packed as one.
    pub bundle: usize,
}

impl Method {
    /// Stands in until the op's ring is known.
    pub const UNTUNED: Self = Self::Ot { digit_bits: 4 };
}

impl std::fmt::Display for Method {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        match self {
            Self::Ot { digit_bits } => f.pad(&format!("OT, k={digit_bits}")),
            Self::Lattice(_) => f.pad("lattice"),
        }
    }
}
