//! The bit widths and algorithms that the quantizer is asked for.

use crate::backend::tune::Sketch;
use crate::frontend::float::{Graph, Op};
use crate::options::{Backend, Options, Pass};
use ufo_ir::linear::Algorithm;

/// The least that the first and last layers get.
pub const EDGE_BITS: u32 = 8;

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
}

/// Per float node, the widths at which it is read: the narrowest and the widest.
pub fn demands(graph: &Graph, widths: &[Width]) -> Vec<(u32, u32)> {
    let mut demands = vec![(u32::MAX, 0); widths.len()];
    let widest = widths.iter().map(|width| width.operand_bits).max().unwrap_or(0).max(10);
    graph.outputs.iter().for_each(|&(node, _)| demands[node] = (widest, widest));
    for (index, node) in graph.nodes.iter().enumerate().rev() {
        let own = (widths[index].operand_bits, widths[index].operand_bits);
        let (low, high) = match node.op {
            Op::Layout(_) | Op::Blend(_) | Op::Concat | Op::MaxPool(_) | Op::Relu | Op::Clip { .. } => {
                demands[index]
            }
            _ => own,
        };
        for &input in &node.inputs {
            demands[input] = (demands[input].0.min(low), demands[input].1.max(high));
        }
    }
    demands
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

pub fn sketch(graph: &Graph, index: usize, width: Width, ring: u32) -> Sketch {
    let node = &graph.nodes[index];
    let Width { operand_bits, weight_bits, .. } = width;
    Sketch { input: graph.nodes[node.inputs[0]].shape, output: node.shape, weight_bits, operand_bits, ring }
}
