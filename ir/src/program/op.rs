//! The closed set of ops, and the families that passes and protocols tell apart.

use crate::geometry::{Blend, Layout, Window};
use crate::linear::{Lattice, Linear};
use crate::range::Saturation;
use crate::table::{Segments, SmoothRelu};
use crate::weights::ArrayId;
use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Op {
    /// The client's input, at a public scale.
    Input,
    /// Opens its operand to the client.
    Reveal,
    /// Opens only the index that [`Op::Tag`] put below a value, out of `classes`.
    RevealLabel {
        classes: usize,
    },

    Layout(Layout),
    Concat,
    Add,
    /// Adds a public constant.
    Offset(i64),
    /// Adds a secret constant per channel, or per element.
    Bias(ArrayId),
    /// An average pool, times the divisor of [`crate::local::PoolFactors`].
    SumPool {
        window: Window,
        counted: [usize; 4],
    },
    /// `BᵀXB` on every 4×4 tile; the 16 positions become groups of channels.
    WinogradIn {
        pads: [usize; 4],
    },
    /// `AᵀMA` on every tile, cropped to the result's shape.
    WinogradOut,
    /// Appends each element's index in its row, counted from the end, as low bits, so that a maximum
    /// carries the position of the first largest element.
    Tag,

    Linear(Linear),
    /// The elementwise product of two shared tensors.
    Multiply,
    /// A secret table per channel, indexed by the operand's bits.
    Lookup(ArrayId),

    /// The same integer in a wider ring.
    Extend {
        purpose: Purpose,
        known_msb: bool,
    },
    /// A right shift that rounds down, in a ring at least as wide as its operand.
    Truncate {
        shift: u32,
        known_msb: bool,
    },
    /// A right shift that rounds down, in a ring narrower by `shift`.
    TruncateReduce {
        shift: u32,
    },
    Relu,
    Clamp {
        to: Saturation,
        known_msb: bool,
    },
    /// Shift, clamp (a ReLU too, if unsigned) and extension in one pass of one adder.
    Requantize {
        shift: u32,
        to: Saturation,
        known_msb: bool,
    },
    /// The minimum of a non-negative operand and a secret constant per channel.
    Cap(ArrayId),
    MaxPool(Window),
    /// XOR shares to additive shares.
    Lift,
    /// Makes a following shift round ties as a model's own quantizer does. Where the low `shift`
    /// bits all equal `odd`, so does the bit above them.
    BreakTies {
        shift: u32,
        odd: bool,
    },
    /// The same value, with a share of the client's that is fixed offline. All linear ops that read it
    /// then share one mask and one message.
    Mask,
    Blend(Blend<i32>),
    /// A secret table of lines per channel: the operand's high bits pick one, and the rest a place on it.
    Interpolate(Segments),
    /// See [`crate::table::logarithm`].
    Logarithm {
        mantissa: u32,
    },
    /// Some of the input's elements, from `start` on, with a scale of their own and clamped to a range of their own.
    Feed {
        start: usize,
    },
    /// A channel for each id from 1 on, which is 1 where the feed holds that id. A dense layer then looks up an embedding.
    OneHot,
    /// In each channel, the product of two shared matrices.
    MatMul(Triples),
    /// Multiplies by a smaller operand of XOR shares, which is not negative. Each run of `run` factors serves
    /// as many runs of elements in turn as it takes to fill the shape.
    ScaleBy {
        run: usize,
    },
    /// A public table, in the order of [`crate::table::Table::indices`].
    PublicLookup(Vec<i64>),
    SmoothRelu(SmoothRelu),
}

/// What an extension makes room for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Purpose {
    /// The sums of a transform, a product or a pool.
    Accumulate,
    /// The addition of two branches.
    Align,
    /// Later sums, where the ops before it cost too much in their ring. No pass removes it.
    Widen,
}

/// Where the random products come from that a `matmul` spends.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Triples {
    /// One for each multiplication, as `multiply` makes them.
    Ot,
    /// A lattice layer for each of [`crate::matmul::Product::cross_terms`].
    Lattice([Lattice; 2]),
}

/// What an op does with shares. Every op is in exactly one.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Family {
    /// Where values enter or leave.
    Boundary,
    /// Linear, with no message.
    Local,
    /// On a value that the client holds whole. They keep zero, so the server's share stays zero.
    Clear,
    /// Sums and products in the ring, which take messages.
    Arithmetic,
    /// A circuit from additive shares to additive shares.
    WordsToWords,
    /// From XOR shares to additive shares.
    BitsToWords,
    /// From either sharing to the result's bits.
    ToBits,
}

impl Op {
    fn family(&self) -> Family {
        match self {
            Self::Input | Self::Reveal | Self::RevealLabel { .. } => Family::Boundary,
            Self::Layout(_)
            | Self::Concat
            | Self::Add
            | Self::Offset(_)
            | Self::Bias(_)
            | Self::SumPool { .. }
            | Self::WinogradIn { .. }
            | Self::WinogradOut
            | Self::Tag
            | Self::Blend(_) => Family::Local,
            Self::Feed { .. } | Self::OneHot => Family::Clear,
            Self::Linear(_) | Self::Multiply | Self::Mask | Self::MatMul(_) | Self::ScaleBy { .. } => {
                Family::Arithmetic
            }
            Self::Extend { .. }
            | Self::Truncate { .. }
            | Self::TruncateReduce { .. }
            | Self::Relu
            | Self::SmoothRelu(_) => Family::WordsToWords,
            Self::Lift | Self::Interpolate(_) => Family::BitsToWords,
            Self::Clamp { .. }
            | Self::Requantize { .. }
            | Self::Cap(_)
            | Self::MaxPool(_)
            | Self::Lookup(_)
            | Self::PublicLookup(_)
            | Self::BreakTies { .. }
            | Self::Logarithm { .. } => Family::ToBits,
        }
    }

    /// Whether this commutes with reduction to a narrower ring, so that its operands may wrap.
    pub fn is_modular(&self) -> bool {
        match self.family() {
            Family::Local | Family::Arithmetic => true,
            Family::Boundary
            | Family::Clear
            | Family::WordsToWords
            | Family::BitsToWords
            | Family::ToBits => false,
        }
    }

    /// Whether this computes its result as bits, and so can give either sharing, in any ring.
    pub fn yields_bits(&self) -> bool {
        self.family() == Family::ToBits
    }

    /// Whether this accepts an XOR-shared operand.
    pub fn takes_bits(&self) -> bool {
        match self.family() {
            Family::BitsToWords | Family::ToBits => true,
            Family::Boundary | Family::Local | Family::Clear | Family::Arithmetic | Family::WordsToWords => {
                false
            }
        }
    }

    /// Whether its operand at `position` may be XOR-shared.
    pub fn takes_bits_at(&self, position: usize) -> bool {
        self.takes_bits() || position == 1 && matches!(self, Self::ScaleBy { .. })
    }

    /// Whether this relies on its operand's top bit being zero.
    pub fn has_known_msb(&self) -> bool {
        self.clone().known_msb_mut().is_some_and(|known| *known)
    }

    /// The switch for the known-MSB variant, if there is one.
    pub fn known_msb_mut(&mut self) -> Option<&mut bool> {
        match self {
            Self::Extend { known_msb, .. }
            | Self::Truncate { known_msb, .. }
            | Self::Clamp { known_msb, .. }
            | Self::Requantize { known_msb, .. } => Some(known_msb),
            Self::Input
            | Self::Reveal
            | Self::RevealLabel { .. }
            | Self::Layout(_)
            | Self::Concat
            | Self::Add
            | Self::Offset(_)
            | Self::Bias(_)
            | Self::SumPool { .. }
            | Self::WinogradIn { .. }
            | Self::WinogradOut
            | Self::Tag
            | Self::Blend(_)
            | Self::Linear(_)
            | Self::Multiply
            | Self::Mask
            | Self::TruncateReduce { .. }
            | Self::Relu
            | Self::Lift
            | Self::Interpolate(_)
            | Self::Cap(_)
            | Self::MaxPool(_)
            | Self::Lookup(_)
            | Self::BreakTies { .. }
            | Self::Logarithm { .. }
            | Self::Feed { .. }
            | Self::OneHot
            | Self::MatMul(_)
            | Self::ScaleBy { .. }
            | Self::PublicLookup(_)
            | Self::SmoothRelu(_) => None,
        }
    }
}
