//! The float graph: the model after import, with every ONNX quirk gone.
//!
//! Nodes are in execution order, node 0 is the input, and every node reaches an output. Operands
//! of `Add` and `Mul` have the result's shape: broadcasting is an explicit `Layout`.

mod attention;
mod curve;
mod execute;
mod feed;
mod rows;
mod shifted;
mod shortcuts;
mod structure;

pub use attention::moments;
pub use curve::{Curve, Function};
pub use feed::{ClientPart, Feed, FeedKind};
use ufo_io::{InputFormat, Pixels};
use ufo_ir::format::OutputFormat;
use ufo_ir::geometry::{Blend, Layout, Shape, Window};

#[derive(Clone, Debug)]
pub struct Graph {
    pub nodes: Vec<Node>,
    pub input: InputFormat,
    /// If the client computes a part of the model, node 0 holds the results of that, and only feeds read it.
    pub client: Option<ClientPart>,
    /// The range of pixel values that the input's type and the first operators suggest.
    pub expects: Expects,
    /// Each output's node holds its elements in the model's own order, before its units and tail.
    pub outputs: Vec<(usize, OutputFormat)>,
    /// Set for a model that ends in an `ArgMax` over classes: its true output. `outputs` then holds
    /// the scores before the `ArgMax`.
    pub label: Option<OutputFormat>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Expects {
    #[default]
    Unknown,
    /// About 0 to 1, which the model normalizes itself.
    UnitRange,
    /// Integers from 0 to about `top`.
    Stored { top: u16 },
    /// Integers from -128 to 127.
    SignedBytes,
}

impl Expects {
    pub fn pixels(self) -> Pixels {
        match self {
            Self::Stored { top } => Pixels::Raw { top },
            Self::SignedBytes => Pixels::Raw { top: 255 },
            Self::Unknown | Self::UnitRange => Pixels::Unit,
        }
    }
}

#[derive(Clone, Debug)]
pub struct Node {
    /// The ONNX node that this came from.
    pub name: String,
    pub op: Op,
    pub inputs: Vec<usize>,
    pub shape: Shape,
}

#[derive(Clone, Debug)]
pub enum Op {
    /// The input's elements in the model's own order.
    Input,
    Conv(Conv),
    Add,
    Mul,
    Relu,
    /// Either bound may be infinite.
    Clip {
        low: f32,
        high: f32,
    },
    /// The model's own quantizer: `clamp(round(x / step), low, high) * step`.
    Quantize {
        step: f32,
        low: i32,
        high: i32,
    },
    /// Any other elementwise function.
    Curve(Curve),
    /// Every window holds at least one input element.
    MaxPool(Window),
    /// See [`Window::counts`] for `counted`.
    AveragePool {
        window: Window,
        counted: [usize; 4],
    },
    Layout(Layout),
    /// Within each channel.
    Blend(Blend<f32>),
    /// The operands' channels, one after another.
    Concat,
    Feed(Feed),
    /// A secret table as `[channel][id]`. Its operand is a feed of ids from 1 on, where 0 gives zeros.
    Embedding(Vec<f32>),
    /// The first operand where the second, a feed, is 1, and elsewhere less than any value. Only a
    /// maximum or an output's last step may read it.
    Exclude,
    /// A softmax along each row, before its division: `exp(x − maximum)`. A mask brings two more operands,
    /// both feeds. Where the first is 1, the element is left out of the maximum. Where the second is 1 the
    /// result is 0, and where it is −1 the result is 1.
    Exponentials,
    /// The largest elements of each row, in descending order.
    Largest,
    /// A product of two variables. Each channel of the result has a group of both operands' channels. Its
    /// row `i` and column `j` hold the inner product of the first at position `i` and the second at `j`.
    InnerProducts {
        /// A positive number that multiplies them all.
        factor: f32,
    },
    /// Attention's last step: averages of the first operand's positions. The second is an `Exponentials`, with
    /// a channel for each group of the first's and a row of weights for each position of the result.
    /// A row of zeros gives zeros.
    WeightedMean,
    /// Brings the channels at each position to a mean square of one, and if `centred` to a mean of zero.
    Normalize {
        centred: bool,
        epsilon: f32,
    },
    /// Adds a learnt constant to each element, as position embeddings do.
    Shift(Vec<f32>),
}

/// Every affine map with learnt constants: a dense layer has a point window, and a per-channel
/// scale and shift is a point window with one group per channel.
#[derive(Clone, Debug)]
pub struct Conv {
    pub window: Window,
    pub groups: usize,
    /// `[output channel][input channel within its group][tap]`.
    pub weights: Vec<f32>,
    pub bias: Vec<f32>,
    /// The width at which the model itself quantized these weights, if it did.
    pub trained_bits: Option<u32>,
    /// Whether its last input channels are those of a [shortcut](Graph::join_shortcuts).
    pub has_shortcut: bool,
}

impl Op {
    /// Whether it applies one function of a single number to every element.
    pub fn is_elementwise(&self) -> bool {
        match self {
            Self::Relu | Self::Clip { .. } | Self::Quantize { .. } | Self::Curve(_) => true,
            Self::Input
            | Self::Conv(_)
            | Self::Add
            | Self::Mul
            | Self::MaxPool(_)
            | Self::AveragePool { .. }
            | Self::Layout(_)
            | Self::Blend(_)
            | Self::Concat
            | Self::Feed(_)
            | Self::Embedding(_)
            | Self::Exclude
            | Self::Exponentials
            | Self::Largest
            | Self::InnerProducts { .. }
            | Self::WeightedMean
            | Self::Normalize { .. }
            | Self::Shift(_) => false,
        }
    }
}
