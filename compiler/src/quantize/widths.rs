//! The bit widths and algorithms that the quantizer is asked for.

use super::job::Job;
use crate::backend::tune::{self, Sketch};
use crate::frontend::float::{Conv, Graph, Node, Op};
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

/// The same widths throughout, as the options give them, and each layer's cheaper algorithm.
pub fn uniform(job: Job) -> Vec<Width> {
    let (Job { graph, outline, options, .. }, representative) = (job, job.samples.are_representative());
    // Without data, margins take some of the activations' bits.
    let act_bits = options.act_bits.unwrap_or(if representative { 8 } else { 10 });
    let width = |(index, node): (usize, &Node)| {
        let Some(conv) = graph.product(index) else {
            let operand_bits = match node.op {
                Op::Conv(_) => options.residual_bits.unwrap_or(act_bits.max(8)),
                Op::Add => options.skip_bits(act_bits),
                _ => act_bits.max(8),
            };
            let operand_bits = if outline.normalizes[index] {
                (operand_bits + 2).min(12).max(operand_bits)
            } else {
                operand_bits
            };
            return Width { operand_bits, weight_bits: 0, winograd: false };
        };
        let least = if outline.is_edge(index) { EDGE_BITS } else { 2 };
        let weight_bits = options.weight_bits.or(conv.trained_bits).unwrap_or(8).clamp(least, 12);
        let mut width = Width { operand_bits: act_bits.max(least), weight_bits, winograd: false };
        // Weights that the model quantized itself would be lost in the Winograd domain.
        if conv.trained_bits.is_none() && algorithms(graph, index, options).count() > 1 {
            let sketch = sketch(graph, index, width, typical_ring(conv, node.shape.channels, width));
            let priced = algorithms(graph, index, options)
                .map(|algorithm| (algorithm, sketch.price(algorithm, job.tuning())));
            width.winograd =
                matches!(tune::best(priced, job.tuning().time_slack), Some((Algorithm::Winograd { .. }, _)));
        }
        width
    };
    graph.nodes.iter().enumerate().map(width).collect()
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
    let winograd = (is_wanted && conv.suits_winograd() && conv.weights.len() <= MOST_WINOGRAD_WEIGHTS)
        .then(|| conv.algorithm(true));
    [Some(conv.algorithm(false)), winograd].into_iter().flatten()
}

pub fn sketch(graph: &Graph, index: usize, width: Width, ring: u32) -> Sketch {
    let node = &graph.nodes[index];
    let Width { operand_bits, weight_bits, .. } = width;
    Sketch { input: graph.nodes[node.inputs[0]].shape, output: node.shape, weight_bits, operand_bits, ring }
}

/// A weight is about a quarter of its largest level, and half of them pull each way.
fn typical_ring(conv: &Conv, channels: usize, width: Width) -> u32 {
    (width.weight_bits + width.operand_bits + (conv.weights.len() / channels).ilog2()).saturating_sub(2)
}
