//! Widths without a search.

use super::headroom::{HEADROOM_BITS, first_cheap_masked_node};
use super::job::Job;
use super::widths::{EDGE_BITS, WIDEST, Width, algorithms, linear_spec};
use crate::backend::tune;
use crate::frontend::float::{Conv, Node, Op};
use ufo_ir::linear::Algorithm;

/// The activations' width without real data, since wide margins then use up about two bits.
pub const SYNTHETIC_BITS: u32 = 10;

/// The same widths throughout, as the options give them, and each layer's cheaper algorithm.
pub fn uniform(job: Job) -> Vec<Width> {
    let (Job { graph, partition, options, .. }, representative) = (job, job.samples.are_representative());
    let act_bits = options.act_bits.unwrap_or(if representative { 8 } else { SYNTHETIC_BITS });
    let width = |(index, node): (usize, &Node)| {
        let Some(conv) = graph.product(index) else {
            let operand_bits = match node.op {
                Op::Conv(_) => options.residual_bits.unwrap_or(act_bits.max(8)),
                Op::Add | Op::Shift(_) => options.skip_bits(act_bits),
                Op::Input
                | Op::Mul
                | Op::Relu
                | Op::Clip { .. }
                | Op::Quantize { .. }
                | Op::Curve(_)
                | Op::MaxPool(_)
                | Op::AveragePool { .. }
                | Op::Layout(_)
                | Op::Blend(_)
                | Op::Concat
                | Op::Feed(_)
                | Op::Embedding(_)
                | Op::Exclude
                | Op::Exponentials
                | Op::Largest
                | Op::InnerProducts { .. }
                | Op::WeightedMean
                | Op::Normalize { .. } => act_bits.max(8),
            };
            let operand_bits = if partition.normalizes[index] {
                (operand_bits + 2).min(WIDEST).max(operand_bits)
            } else {
                operand_bits
            };
            return Width { operand_bits, weight_bits: 0, winograd: false, headroom: 0 };
        };
        let least = if partition.is_edge(index) { EDGE_BITS } else { 2 };
        // A shortcut does with one tap what the other weights do with all, so its weights are larger by the root of that.
        let spread =
            graph.shortcut_into(index).map_or(0, |_| conv.window.taps().isqrt().next_power_of_two().ilog2());
        let weight_bits =
            (options.weight_bits.or(conv.trained_bits).unwrap_or(8) + spread).clamp(least, WIDEST);
        let mut width =
            Width { operand_bits: act_bits.max(least), weight_bits, winograd: false, headroom: 0 };
        if algorithms(graph, index, options).count() > 1 {
            let spec = linear_spec(graph, index, width, typical_ring(conv, node.shape.channels, width));
            let priced = algorithms(graph, index, options)
                .map(|algorithm| (algorithm, spec.price(algorithm, job.tuning())));
            width.winograd =
                matches!(tune::best(priced, job.tuning().time_slack), Some((Algorithm::Winograd { .. }, _)));
        }
        width
    };
    let mut widths = Vec::from_iter(graph.nodes.iter().enumerate().map(width));
    for width in &mut widths[first_cheap_masked_node(graph, partition)..] {
        width.headroom = HEADROOM_BITS;
    }
    widths
}

/// An estimate of the accumulator's bits: a typical weight is a quarter of the largest level, and
/// half of the weights have each sign.
fn typical_ring(conv: &Conv, channels: usize, width: Width) -> u32 {
    (width.weight_bits + width.operand_bits + (conv.weights.len() / channels).ilog2()).saturating_sub(2)
}
