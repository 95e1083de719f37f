//! The bit widths and algorithms that the quantizer is asked for.

use crate::backend::tune::LinearSpec;
use crate::frontend::float::{Graph, Op};
use crate::options::{Backend, Options, Pass};
use ufo_ir::linear::Algorithm;

/// The least that the first and last layers get.
pub const EDGE_BITS: u32 = 8;
/// The most that weights and activations can be asked to have.
pub const WIDEST: u32 = 12;

/// The server keeps 16 bytes per weight bit, and Winograd makes 16 weights of 9. Beyond this many,
/// that is over 150 MB more for one layer, on maps too small to repay it.
const MOST_WINOGRAD_WEIGHTS: usize = 1 << 21;

/// The choice for one node of the float graph.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Width {
    /// Of what the node reads: a linear layer's input, or a skip connection.
    pub operand_bits: u32,
    /// These two matter to convolutions alone.
    pub weight_bits: u32,
    pub winograd: bool,
    /// High bits that the node's own result keeps beyond what its readers ask for.
    pub headroom: u32,
}

/// The widths at which a float node's readers take it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ReadBits {
    pub narrowest: u32,
    pub widest: u32,
}

/// Per float node.
pub fn read_bits(graph: &Graph, widths: &[Width]) -> Vec<ReadBits> {
    let exactly = |bits| ReadBits { narrowest: bits, widest: bits };
    let mut read_bits = vec![ReadBits { narrowest: u32::MAX, widest: 0 }; widths.len()];
    let of_outputs = widths.iter().map(|width| width.operand_bits).max().unwrap_or(0).max(10);
    graph.outputs.iter().for_each(|&(node, _)| read_bits[node] = exactly(of_outputs));
    for (index, node) in graph.nodes.iter().enumerate().rev() {
        let wanted = match node.op {
            // These keep their operand's scales, so they ask for what their own readers ask for.
            Op::Layout(_)
            | Op::Blend(_)
            | Op::Concat
            | Op::MaxPool(_)
            | Op::Exclude
            | Op::Largest
            | Op::Relu
            | Op::Clip { .. } => read_bits[index],
            Op::Input
            | Op::Feed(_)
            | Op::Embedding(_)
            | Op::Exponentials
            | Op::InnerProducts { .. }
            | Op::WeightedMean
            | Op::Normalize { .. }
            | Op::Shift(_)
            | Op::Conv(_)
            | Op::Add
            | Op::Mul
            | Op::Quantize { .. }
            | Op::Curve(_)
            | Op::AveragePool { .. } => exactly(widths[index].operand_bits),
        };
        for &input in &node.inputs {
            let bits = &mut read_bits[input];
            bits.narrowest = bits.narrowest.min(wanted.narrowest);
            bits.widest = bits.widest.max(wanted.widest);
        }
    }
    read_bits
}

/// The algorithms that can compute the convolution at `index`, the direct one first.
pub fn algorithms(graph: &Graph, index: usize, options: &Options) -> impl Iterator<Item = Algorithm> {
    let Op::Conv(conv) = &graph.nodes[index].op else { return [None, None].into_iter().flatten() };
    // Winograd saves multiplications, which a lattice layer does not pay for.
    let is_wanted = options.linear == Backend::Ot && options.runs(Pass::Winograd);
    // Weights that the model quantized itself would be lost in the Winograd domain.
    let is_possible = conv.trained_bits.is_none() && conv.suits_winograd();
    let winograd = (is_wanted && is_possible && conv.weights.len() <= MOST_WINOGRAD_WEIGHTS)
        .then(|| conv.algorithm(true));
    [Some(conv.algorithm(false)), winograd].into_iter().flatten()
}

/// The convolution at `index`, for pricing.
pub fn linear_spec(graph: &Graph, index: usize, width: Width, ring: u32) -> LinearSpec {
    let node = &graph.nodes[index];
    let Width { operand_bits, weight_bits, .. } = width;
    LinearSpec {
        input: graph.nodes[node.inputs[0]].shape,
        output: node.shape,
        weight_bits,
        operand_bits,
        ring,
    }
}
