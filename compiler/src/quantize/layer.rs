//! Quantizes one layer: its weights, its skips' multipliers, its bias and its activation.

use super::activation::{Activation, OutputSpec};
use super::builder::{Annotation, Precision, Tensor};
use super::context::Context;
use super::convolution::{Convolution, FittedWeights, Observer, RoundedConvolution};
use super::histogram::Histogram;
use super::integer_graph::{IntegerGraph, LinearSite};
use super::partition::Layer;
use super::skip::SkipTerm;
use super::steps::{Channel, StepProblem, Steps};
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
    let spec =
        OutputSpec { node, activation: Activation::Exact, bits: context.read_bits[node], uniform: true };
    Some(integers.tensor(node))
        .filter(|tensor| tensor.public)
        .unwrap_or_else(|| rescale(context, integers, node, spec))
}

/// The float `node` with one scale for all channels. Two more than `bits` make up for that.
pub fn at_one_scale(context: Context, integers: &mut IntegerGraph, node: usize, bits: u32) -> Tensor {
    let is_signed = integers.tensor(node).range.low < 0;
    let activation = if is_signed { Activation::Identity } else { Activation::Relu { cap: f32::INFINITY } };
    let bits = ReadBits { narrowest: bits + 2, widest: bits + 2 };
    rescale(context, integers, node, OutputSpec { node, activation, bits, uniform: true })
}

pub fn quantize(
    context: Context,
    integers: &mut IntegerGraph,
    layer: &Layer,
    spec: OutputSpec,
    observer: &mut Observer,
) -> Tensor {
    let nodes = &context.graph.nodes;
    let mut skips = Vec::new();
    for skip in &layer.skips {
        let bits = skip.reader.map_or(WIDEST_SKIP, |reader| context.widths[reader].operand_bits);
        skips.push(SkipTerm::new(narrow::read(context, integers, skip.source, bits), &skip.gains));
    }
    let convolution = layer.convolution.map(|node| {
        let bits = context.widths[node].operand_bits;
        let input = narrow::read_with_spare(context, integers, nodes[node].inputs[0], bits);
        Convolution::new(context, node, input, &context.floats[layer.sum], &skips)
    });
    let weights = convolution.as_ref().map(|convolution| FittedWeights::new(context, convolution, spec));
    let (Steps { shift, steps, .. }, centres) = choose_steps(context, layer, spec, weights.as_ref(), &skips);

    let builder = &mut integers.builder;
    let public = matches!(spec.activation, Activation::Exact);
    builder.begin(Annotation {
        origin: &nodes[layer.convolution.unwrap_or(spec.node)].name,
        public,
        ..context.annotation(layer.sum, steps.clone())
    });
    let (mut sum, mut biases) = (None, layer.bias.clone());
    if let Some((convolution, weights)) = convolution.as_ref().zip(weights.as_ref()) {
        if convolution.is_refitted {
            biases.clone_from(&weights.regression.mean_residuals);
        }
        let value = weights.push(builder, convolution.input.value, &steps, &mut biases);
        observer(RoundedConvolution { convolution, regression: &weights.regression, steps: &steps, value });
        integers.sites.push(LinearSite { value, float_node: convolution.node, is_skip: false });
        sum = Some(value);
    }
    for (term, skip) in skips.iter().zip(&layer.skips) {
        let value = term.push(builder, &steps, &mut biases);
        if let Some(float_node) = skip.reader {
            builder.program[value].origin.clone_from(&nodes[float_node].name);
            integers.sites.push(LinearSite { value, float_node, is_skip: true });
        }
        sum = Some(sum.map_or(value, |sum| builder.push(Op::Add, &[sum, value])));
    }

    biases.iter_mut().zip(&centres).for_each(|(bias, centre)| *bias -= centre);
    let ties_to_odd = tie_breaking(&context.floats[layer.sum], spec, shift);
    let offset = rounding_offset(spec, shift) - f64::from(u8::from(ties_to_odd == Some(true)));
    let in_steps =
        |(bias, step): (&f32, &f32)| (f64::from(bias / step) + offset).round().clamp(-1e17, 1e17) as i64;
    let secret = builder.weights.add_constants(biases.iter().zip(&steps).map(in_steps).collect());
    let mut sum = builder.push(Op::Bias(secret), &[sum.expect("a layer has a term")]);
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
            to.bits = proven.clamp(to.bits, to.bits + context.widths[spec.node].headroom);
        }
        let operand = nonlinear::Operand { value: sum, float_node: layer.sum, shift, to, scales, centres };
        nonlinear::push_activation(context, builder, operand, spec)
    };
    let inputs = skips.iter().map(|skip| &skip.input).chain(convolution.as_ref().map(|conv| &conv.input));
    Tensor { precision, ..builder.finish(&Vec::from_iter(inputs)) }
}

/// Also gives each channel's value at an integer of zero.
fn choose_steps(
    context: Context,
    layer: &Layer,
    spec: OutputSpec,
    weights: Option<&FittedWeights>,
    skips: &[SkipTerm],
) -> (Steps, Vec<f32>) {
    let shape = context.graph.nodes[layer.sum].shape;
    let measure = || Histogram::of_channels(&context.floats[layer.sum], shape, spec.activation);
    let histograms = match context.float_cache.zip(layer.convolution) {
        Some((cache, node)) => cache.histograms(node, measure),
        None => measure(),
    };
    let channel = |(at, values): (usize, Histogram)| Channel {
        weights: weights.map(|weights| weights.errors[at].clone()).unwrap_or_default(),
        skips: skips.iter().map(|skip| skip.channels[at]).collect(),
        values,
    };
    let channels: Vec<Channel> = histograms.into_iter().enumerate().map(channel).collect();
    // A table gives its result new scales, so its index need not follow the result's ties.
    let untied = Vec::from_iter(0..shape.channels);
    let is_table = matches!(spec.activation, Activation::Table(_) | Activation::Sign { .. });
    let problem = StepProblem {
        channels: &channels,
        ties: if is_table { &untied } else { &context.partition.ties[spec.node] },
        activation: spec.activation,
        to: spec.activation.saturation(spec.bits.widest),
        has_weights: weights.is_some(),
        extra_bits: weights.map_or(0, |weights| weights.product_bits.saturating_sub(16)),
        representative: context.representative,
    };
    let steps = if spec.has_one_step() { problem.uniform() } else { problem.per_channel() };
    let centre = |(channel, step): (&Channel, &f32)| {
        channel.values.centre(problem.to, step * (steps.shift as f32).exp2())
    };
    let centres = channels.iter().zip(&steps.steps).map(centre).collect();
    (steps, centres)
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
        Activation::Table(_) | Activation::Leaky(_) | Activation::Identity => (unit - 1.0) / 2.0,
        Activation::Relu { .. } => (unit * (1.0 + coarse) / 2.0 - 1.0) / 2.0,
    }
}
