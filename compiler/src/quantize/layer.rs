//! Quantizes one layer: its weights, its skips' multipliers, its bias and its activation.

use super::activation::{Activation, OutputSpec, Scales};
use super::builder::{Precision, Tensor};
use super::context::{Annotation, Context};
use super::convolution::{Convolution, Observer};
use super::fit::{Fit, Terms};
use super::integer_graph::{IntegerGraph, LinearSite};
use super::partition::{Layer, Reader, Skip};
use super::skip::SkipTerm;
use super::surplus::WIDEST_STREAM;
use super::widths::ReadBits;
use super::{narrow, nonlinear};
use ufo_ir::program::Op;

/// For a value that is only rescaled.
const WIDEST_SKIP: u32 = 16;

/// Brings the float node `source` to new scales, by a layer with one skip and no convolution.
pub fn rescale(context: Context, integers: &mut IntegerGraph, source: usize, spec: OutputSpec) -> Tensor {
    quantize(context, integers, &Layer::rescaling(context.graph, source, None), spec, &mut |_| ())
}

/// The float `node` at one scale that the plan may show.
pub fn at_public_scale(context: Context, integers: &mut IntegerGraph, node: usize) -> Tensor {
    let spec = OutputSpec {
        node,
        activation: Activation::Exact,
        bits: context.read_bits[node],
        scales: Scales::Equal,
    };
    Some(integers.tensor(node))
        .filter(|tensor| tensor.public)
        .unwrap_or_else(|| rescale(context, integers, node, spec))
}

/// The float `node` at such `scales`. Two more than `bits` make up for what they lose.
pub fn at_scales(
    context: Context,
    integers: &mut IntegerGraph,
    node: usize,
    bits: u32,
    scales: Scales,
) -> Tensor {
    let is_signed = integers.tensor(node).range.low < 0;
    let activation = if is_signed { Activation::Identity } else { Activation::Relu { cap: f32::INFINITY } };
    let bits = ReadBits { narrowest: bits + 2, widest: bits + 2 };
    rescale(context, integers, node, OutputSpec { node, activation, bits, scales })
}

pub fn quantize(
    context: Context,
    integers: &mut IntegerGraph,
    layer: &Layer,
    spec: OutputSpec,
    observer: &mut Observer,
) -> Tensor {
    let nodes = &context.graph.nodes;
    let skips = Vec::from_iter(layer.skips.iter().map(|skip| read_skip(context, integers, skip, spec.node)));
    let convolution = layer.convolution.map(|node| {
        let bits = context.widths[node].operand_bits;
        let input = narrow::read_with_spare(context, integers, nodes[node].inputs[0], bits);
        Convolution::new(context, node, input, layer, &skips)
    });
    let builder = &mut integers.builder;
    let terms = Terms { layer, convolution: convolution.as_ref(), skips: &skips };
    let fit = Fit::decide(context, builder, terms, spec, observer);
    let spec = fit.refine(spec);
    let Fit { shift, steps, centres, mut biases, weights, .. } = fit;

    let public = matches!(spec.activation, Activation::Exact);
    builder.begin(Annotation {
        origin: &nodes[layer.convolution.unwrap_or(spec.node)].name,
        public,
        ..context.annotation(layer.sum, steps.clone())
    });
    let mut sum = convolution.as_ref().zip(weights).map(|(convolution, (algorithm, codebook, weights))| {
        let value = builder.push_linear(convolution.input.value, algorithm, codebook, weights);
        integers.sites.push(LinearSite { value, float_node: convolution.node, is_skip: false });
        value
    });
    for (term, skip) in skips.iter().zip(&layer.skips) {
        let value = term.push(builder, &steps, &mut biases);
        if let Some(float_node) = skip.reader {
            builder.program[value].origin.clone_from(&nodes[float_node].name);
            // A wide value is read whole, so there is no width to choose.
            let site = LinearSite { value, float_node, is_skip: true };
            integers.sites.extend((term.input.precision != Precision::Wide).then_some(site));
        }
        sum = Some(sum.map_or(value, |sum| builder.push(Op::Add, &[sum, value])));
    }

    biases.iter_mut().zip(&centres).for_each(|(bias, centre)| *bias -= centre);
    let ties_to_odd = tie_breaking(&context.floats[layer.sum], spec, shift);
    let offset = rounding_offset(spec, shift) - f64::from(u8::from(ties_to_odd == Some(true)));
    let in_steps = |constants: &[f32], offset: f64| {
        let planes = constants.chunks_exact(constants.len() / steps.len()).zip(&steps);
        let exact =
            planes.flat_map(|(plane, step)| plane.iter().map(move |constant| f64::from(constant / step)));
        Vec::from_iter(exact.map(|exact| (exact + offset).round().clamp(-1e17, 1e17) as i64))
    };
    let secret = builder.weights.add_constants(in_steps(&biases, offset));
    let mut sum = builder.push(Op::Bias(secret), &[sum.expect("a layer has a term")]);
    if !layer.shifts.is_empty() {
        let secret = builder.weights.add_constants(in_steps(&layer.shifts, 0.0));
        sum = builder.push(Op::Bias(secret), &[sum]);
    }
    if let Some(odd) = ties_to_odd {
        sum = builder.push(Op::BreakTies { shift, odd }, &[sum]);
    }
    let precision = if public {
        Precision::AS_ASKED
    } else {
        let scales = steps.iter().map(|step| step * (shift as f32).exp2()).collect();
        let mut to = spec.activation.saturation(spec.bits.widest);
        if spec.activation.is_unbounded() {
            let proven = builder.program[sum].range.packed_bits().saturating_sub(shift);
            let most = if spec.scales == Scales::Multiples { WIDEST_STREAM } else { u32::MAX };
            to.bits = proven.min(most).clamp(to.bits, to.bits + context.widths[spec.node].headroom);
        }
        let operand = nonlinear::Operand { value: sum, float_node: layer.sum, shift, to, scales, centres };
        nonlinear::push_activation(context, builder, operand, spec)
    };
    let inputs = skips.iter().map(|skip| &skip.input).chain(convolution.as_ref().map(|conv| &conv.input));
    Tensor { precision, ..builder.finish(&Vec::from_iter(inputs)) }
}

/// A term of the float node `sum`, which has as much of a surplus as that needs.
fn read_skip(context: Context, integers: &mut IntegerGraph, skip: &Skip, sum: usize) -> SkipTerm {
    let surplus = context.partition.demanding_readers[sum].map_or(0, Reader::surplus_bits);
    let bits = skip.reader.map_or(WIDEST_SKIP, |reader| context.widths[reader].operand_bits + surplus);
    let whole = Some(integers.tensor(skip.source)).filter(|tensor| tensor.precision == Precision::Wide);
    SkipTerm::new(whole.unwrap_or_else(|| narrow::read(context, integers, skip.source, bits)), &skip.gains)
}

/// A model's own quantizer rounds ties to even, and with scales that are powers of two, ties are
/// common among the `sums`. If they are, says whether they go to odd integers here, after the zero point is added.
fn tie_breaking(sums: &[Vec<f32>], spec: OutputSpec, shift: u32) -> Option<bool> {
    let Activation::Fixed { step, low, .. } = spec.activation else { return None };
    let values = sums.iter().flatten();
    let ties = values.clone().filter(|&x| (x / step).fract().abs() == 0.5).count();
    (shift > 0 && 10_000 * ties > values.count()).then_some(low % 2 != 0)
}

/// What the bias adds so that the shift, which rounds down, rounds to nearest.
fn rounding_offset(spec: OutputSpec, shift: u32) -> f64 {
    let unit = f64::from(shift).exp2();
    // A narrower reader drops more bits, and so wants a larger offset. Halfway between the two, both err a little.
    let coarse = f64::from((spec.bits.widest - spec.bits.narrowest).min(3)).exp2();
    match spec.activation {
        Activation::Exact | Activation::Sign { .. } => 0.0,
        Activation::Fixed { low, .. } => (unit / 2.0).floor() - f64::from(low) * unit,
        Activation::Table(_) | Activation::Smooth(..) | Activation::Leaky(_) | Activation::Identity => {
            (unit - 1.0) / 2.0
        }
        Activation::Relu { .. } => (unit * (1.0 + coarse) / 2.0 - 1.0) / 2.0,
    }
}
