//! Sends each node of the float graph to the code that quantizes its kind.

use super::activation::{Activation, OutputSpec, WIDEST_INDEX};
use super::builder::{Annotation, Builder, Tensor};
use super::context::Context;
use super::convolution::Observer;
use super::integer_graph::IntegerGraph;
use super::partition::Role;
use super::widths::EDGE_BITS;
use super::{layer, narrow, nonlinear, ops, steep};
use crate::frontend::float::Op as FloatOp;
use ufo_ir::program::{Op, Saturation};
use ufo_ir::range::Range;

/// Of an input that a steep curve reads. The input's bits cost nothing, and such a curve has use for them.
const STEEP_INPUT_BITS: u32 = 20;

/// `None` for a node that a later layer computes.
pub fn quantize(
    context: Context,
    integers: &mut IntegerGraph,
    index: usize,
    observer: &mut Observer,
) -> Option<Tensor> {
    let nodes = &context.graph.nodes;
    let spec =
        |activation| OutputSpec { node: index, activation, bits: context.read_bits[index], uniform: false };
    match &context.partition.roles[index] {
        Role::Absorbed => return None,
        Role::Layer(parts) => {
            let activation = if parts.activations.is_empty() && context.partition.is_final[index] {
                Activation::Exact
            } else {
                Activation::of(&Vec::from_iter(parts.activations.iter().map(|&at| &nodes[at].op)))
            };
            return Some(layer::quantize(context, integers, parts, spec(activation), observer));
        }
        Role::Alone => (),
    }
    Some(match &nodes[index].op {
        FloatOp::Input => input(context, &mut integers.builder),
        FloatOp::Mul => ops::multiply(context, integers, index),
        FloatOp::MaxPool(window) => ops::max_pool(context, integers, index, window),
        FloatOp::AveragePool { window, counted } => {
            ops::average_pool(context, integers, index, *window, *counted)
        }
        FloatOp::Layout(layout) => ops::layout(context, integers, index, layout),
        FloatOp::Concat => ops::concat(context, integers, index),
        FloatOp::Blend(blend) => ops::blend(context, integers, index, blend),
        FloatOp::Curve(curve) if curve.is_steep() => steep::quantize(context, integers, index, curve),
        op @ (FloatOp::Relu | FloatOp::Clip { .. } | FloatOp::Curve(_) | FloatOp::Quantize { .. }) => {
            lone_activation(context, integers, nodes[index].inputs[0], spec(Activation::of(&[op])))
        }
        FloatOp::Conv(_) | FloatOp::Add => unreachable!("sums are layers"),
    })
}

/// Opens the float `node` to the client, at one public scale.
pub fn reveal(context: Context, integers: &mut IntegerGraph, node: usize) {
    let mut tensor = integers.tensor(node);
    if !tensor.public {
        let spec =
            OutputSpec { node, activation: Activation::Exact, bits: context.read_bits[node], uniform: true };
        tensor = layer::rescale(context, integers, node, spec);
    }
    integers.builder.begin(tensor.rescaled(&context.graph.nodes[node].name, 1.0, None));
    integers.builder.push(Op::Reveal, &[tensor.value]);
}

fn input(context: Context, builder: &mut Builder) -> Tensor {
    let (graph, node) = (context.graph, &context.graph.nodes[0]);
    let is_steep = graph.consumers()[0].iter().any(|&reader| graph.is_steep(reader));
    let bits = if is_steep { STEEP_INPUT_BITS } else { context.read_bits[0].widest.max(EDGE_BITS) };
    let (scale, low, high) = graph.input_quantizer().unwrap_or_else(|| {
        let (low, high) = (context.input_range.0.min(0.0), context.input_range.1.max(0.0));
        // Whole steps per pixel value keep 8-bit pictures exact at any width.
        let levels = ((1 << bits) - 1) / 255 * 255;
        let scale = (high - low) / levels as f32;
        let low = (low / scale).round() as i32;
        (scale, low, low + levels)
    });
    let encode = |row: &Vec<f32>| {
        row.iter().map(|x| ((x / scale).round_ties_even() as i32).clamp(low, high)).collect()
    };
    let data = context.floats[0].iter().map(encode).collect();
    let scales = vec![scale; node.shape.channels];
    builder.begin(Annotation {
        origin: &node.name,
        shape: node.shape,
        scales,
        public: true,
        float_node: None,
    });
    builder.input(Range::spanning(low.into(), high.into()), data)
}

/// An activation whose operand, the float node `source`, is not an accumulator that it could join.
fn lone_activation(context: Context, integers: &mut IntegerGraph, source: usize, spec: OutputSpec) -> Tensor {
    let given = integers.tensor(source);
    let input = match spec.activation {
        Activation::Fixed { step, low, high } => {
            let on_grid = given.scales.iter().all(|scale| *scale == 0.0 || (scale / step - 1.0).abs() < 1e-5);
            let inside = i64::from(low) <= given.range.low && given.range.high <= i64::from(high);
            return if on_grid && inside { given } else { layer::rescale(context, integers, source, spec) };
        }
        Activation::Relu { cap } if cap.is_infinite() && given.range.low >= 0 => return given,
        Activation::Relu { .. } | Activation::Leaky(_) => {
            narrow::read(context, integers, source, spec.bits.widest + 1)
        }
        Activation::Sign => given,
        Activation::Table(_) | Activation::Exact | Activation::Identity => {
            narrow::read_within(context, integers, source, WIDEST_INDEX - 1, WIDEST_INDEX - 1)
        }
    };
    let to = if let Activation::Relu { .. } = spec.activation {
        Saturation { bits: Range { low: 0, ..input.range }.packed_bits(), signed: false }
    } else {
        Saturation { bits: input.range.packed_bits(), signed: input.range.low < 0 }
    };
    let operand = nonlinear::Operand {
        value: input.value,
        float_node: source,
        shift: 0,
        to,
        scales: input.scales.clone(),
        centres: vec![0.0; input.scales.len()],
    };
    let precision = nonlinear::push_activation(context, &mut integers.builder, operand, spec);
    Tensor { precision, ..integers.builder.finish(&[&input]) }
}
