//! Guesses the range of the pixels that a model expects, from its input's type and from the scaling
//! that it starts with. Simplification folds that scaling away, so this reads the graph before it.

use crate::frontend::float::{Expects, Graph, Op};
use tract_onnx::pb::tensor_proto::DataType;

/// A model that subtracts or divides by more than these takes stored integers, not values near 0 to 1.
const LARGEST_UNIT_CENTRE: f32 = 8.0;
const LARGEST_UNIT_WIDTH: f32 = 16.0;

/// For the input that the node `start` holds.
pub fn expects(graph: &Graph, start: usize, data_type: DataType) -> Expects {
    let (centre, width) = first_steps(graph, start);
    let is_raw = centre > LARGEST_UNIT_CENTRE || width > LARGEST_UNIT_WIDTH;
    match data_type {
        DataType::Uint8 => Expects::Stored { top: 255 },
        DataType::Int8 => Expects::SignedBytes,
        // A mean lies near the middle of the range, and a divisor is the range or less.
        _ if is_raw => Expects::Stored { top: depth_for((2.0 * centre).max(width) / 1.5) },
        DataType::Uint16 => Expects::Stored { top: u16::MAX },
        _ if (0.1..0.75).contains(&centre) && width < 0.6 => Expects::UnitRange,
        _ => Expects::Unknown,
    }
}

/// The white level of the smallest usual bit depth (8, 10, 12, 14 or 16) that holds `value`.
pub fn depth_for(value: f32) -> u16 {
    [255, 1023, 4095, 16383].into_iter().find(|&top| value <= f32::from(top)).unwrap_or(u16::MAX)
}

/// The first steps as `(x - centre) / width`, for a typical channel.
fn first_steps(graph: &Graph, start: usize) -> (f32, f32) {
    let (consumers, mut at, mut gain, mut shift) = (graph.consumers(), start, 1f32, 0f32);
    // Readers that each take a part, such as one colour, are alike enough to follow the first.
    while let Some(&next) = consumers[at].first() {
        let step = match &graph.nodes[next].op {
            Op::Layout(_)
            | Op::Blend(_)
            | Op::Concat
            | Op::AveragePool { .. }
            | Op::MaxPool(_)
            | Op::Clip { .. } => Some((1.0, 0.0)),
            Op::Curve(curve) => curve.as_line(),
            Op::Conv(conv) if graph.product(next).is_none() => {
                Some((median(&conv.weights), median(&conv.bias)))
            }
            Op::Shift(constants) => Some((1.0, median(constants))),
            // A quantizer's range is a few deviations of normalized values, or all of the stored ones.
            &Op::Quantize { step, high, .. } if step * high as f32 > 4.0 * LARGEST_UNIT_WIDTH => {
                (gain, shift) = (gain / (step * high as f32), shift / (step * high as f32));
                None
            }
            Op::Quantize { .. } => Some((1.0, 0.0)),
            Op::Input
            | Op::Conv(_)
            | Op::Add
            | Op::Mul
            | Op::Relu
            | Op::Feed(_)
            | Op::Embedding(_)
            | Op::Exclude
            | Op::Exponentials
            | Op::Largest
            | Op::InnerProducts { .. }
            | Op::WeightedMean
            | Op::Normalize { .. } => None,
        };
        let Some((scale, offset)) = step.filter(|step| step.0 != 0.0) else { break };
        (at, gain, shift) = (next, gain * scale, shift * scale + offset);
    }
    (-shift / gain, gain.abs().recip())
}

fn median(values: &[f32]) -> f32 {
    *values.to_vec().select_nth_unstable_by(values.len() / 2, f32::total_cmp).1
}
