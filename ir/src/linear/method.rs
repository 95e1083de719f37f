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
}

/// How precisely coefficients travel, and how much noise covers them.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Widths {
    /// Bits per coefficient of a query, which is a ciphertext of the client's.
    pub query: u32,
    /// Bits per coefficient of a reply's random part.
    pub reply: u32,
    /// Bits per product of a reply's other part: those just below the plaintext.
    pub hint: u32,
    /// The flood is the sum of three uniform terms, each `2^-flood_gap` of a plaintext step wide.
    pub flood_gap: u32,
}

/// How a layer is cut into polynomials, in the terms of [`crate::lattice::Packing`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Blocks {
    /// Packs the matrices of [`super::Algorithm::spread`] instead of the input: for Winograd layers, and
    /// for windows too large for a polynomial.
    pub unfolded: bool,
    /// The height and width of an output tile.
    pub tile: [usize; 2],
    /// Per query.
    pub planes: usize,
    /// Per sum.
    pub rows: usize,
    /// Per reply. More than one takes the merge keys.
    pub sums: usize,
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
