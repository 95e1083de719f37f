//! Sends each node of the float graph to the code that quantizes its kind.

use super::activation::{Activation, OutputSpec, Scales, WIDEST_INDEX};
use super::builder::{Precision, Tensor};
use super::context::Context;
use super::convolution::Observer;
use super::integer_graph::IntegerGraph;
use super::partition::{Layer, Reader, Role};
use super::surplus::{self, WIDEST_STREAM};
use super::widths::ReadBits;
use super::{attention, feed, layer, narrow, nonlinear, norm, ops, selection, softmax, steep};
use crate::frontend::float::Op as FloatOp;
use ufo_ir::program::{Op, Saturation};
use ufo_ir::range::Range;

/// `None` for a node that a later layer computes.
pub fn quantize(
    context: Context,
    integers: &mut IntegerGraph,
    index: usize,
    observer: &mut Observer,
) -> Option<Tensor> {
    let nodes = &context.graph.nodes;
    let spec = |activation| OutputSpec {
        node: index,
        activation,
        bits: context.read_bits[index],
        scales: Scales::Free,
    };
    match &context.partition.roles[index] {
        Role::Absorbed => return None,
        Role::Layer(parts) => {
            let activation = if parts.activations.is_empty() && context.partition.is_final[index] {
                Activation::Exact
            } else {
                Activation::of(&Vec::from_iter(parts.activations.iter().map(|&at| &nodes[at].op)))
            };
            return Some(layer_with_surplus(context, integers, parts, spec(activation), observer));
        }
        Role::Alone => (),
    }
    Some(match &nodes[index].op {
        FloatOp::Input => feed::input(context, &mut integers.builder),
        FloatOp::Feed(fed) => feed::feed(context, &mut integers.builder, index, *fed),
        FloatOp::Embedding(table) => feed::embedding(context, integers, index, table),
        FloatOp::Exclude => selection::exclude(context, integers, index),
        FloatOp::Largest => selection::largest(context, integers, index),
        FloatOp::Exponentials => softmax::exponentials(context, integers, index),
        FloatOp::InnerProducts { factor } => attention::inner_products(context, integers, index, *factor),
        FloatOp::WeightedMean => attention::weighted_mean(context, integers, index),
        FloatOp::Normalize { centred, epsilon } => {
            norm::quantize(context, integers, index, *centred, *epsilon)
        }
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
        FloatOp::Conv(_) | FloatOp::Add | FloatOp::Shift(_) => unreachable!("sums are layers"),
    })
}

/// How many more bits a layer's result got than its readers' width.
#[derive(Clone, Copy)]
struct Surplus(u32);

fn layer_with_surplus(
    context: Context,
    integers: &mut IntegerGraph,
    layer: &Layer,
    spec: OutputSpec,
    observer: &mut Observer,
) -> Tensor {
    let Some(reader) =
        context.partition.demanding_readers[spec.node].filter(|_| spec.activation.is_unbounded())
    else {
        return layer::quantize(context, integers, layer, spec, observer);
    };
    let measure = |_: &mut _| Surplus(surplus::bits(context, spec.node));
    let bits = (spec.bits.widest + integers.builder.decide(context, context.keys[spec.node], measure).0)
        .min(WIDEST_STREAM);
    let scales = if let Reader::Norm(_) = reader { Scales::Multiples } else { Scales::Free };
    let spec = OutputSpec { bits: ReadBits { narrowest: bits, widest: bits }, scales, ..spec };
    Tensor { precision: Precision::Wide, ..layer::quantize(context, integers, layer, spec, observer) }
}

/// Opens the float `node` to the client, at one public scale.
pub fn reveal(context: Context, integers: &mut IntegerGraph, node: usize) {
    let tensor = layer::at_public_scale(context, integers, node);
    integers.builder.begin(tensor.rescaled(&context.graph.nodes[node].name, 1.0, None));
    integers.builder.push(Op::Reveal, &[tensor.value]);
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
        Activation::Sign { .. } => given,
        Activation::Table(_) | Activation::Smooth(..) | Activation::Exact | Activation::Identity => {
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
