//! All that calibration decides about one layer: its activation's method, its steps and its weights.

use super::activation::{Activation, OutputSpec, Scales, Smooth};
use super::builder::Builder;
use super::context::Context;
use super::convolution::{Convolution, FittedWeights, MOST_SPREAD_BITS, Observer, RoundedConvolution};
use super::histogram::Histogram;
use super::partition::{Layer, Reader};
use super::regression::Regression;
use super::skip::SkipTerm;
use super::steps::{Channel, STEPS_IN_A_GAIN, StepProblem, Steps};
use super::widths::WIDEST;
use crate::numeric::quantile;
use crate::options::Backend;
use ufo_ir::linear::{Algorithm, Codebook};
use ufo_ir::program::{Op, Value};
use ufo_ir::range::Range;
use ufo_ir::weights::ArrayId;

/// With fewer results, a bit of a layer's ring costs under 4 kB.
const SMALLEST_PRICED: usize = 2048;

/// A layer whose operands are quantized.
#[derive(Clone, Copy)]
pub struct Terms<'a> {
    pub layer: &'a Layer,
    pub convolution: Option<&'a Convolution<'a>>,
    pub skips: &'a [SkipTerm],
}

#[derive(Clone)]
pub struct Fit {
    /// In place of a table.
    smooth: Option<Smooth>,
    pub shift: u32,
    /// These three have an entry per channel. A centre is the value at an integer of zero.
    pub steps: Vec<f32>,
    pub centres: Vec<f32>,
    pub biases: Vec<f32>,
    pub weights: Option<(Algorithm, Codebook, ArrayId)>,
}

impl Fit {
    /// The layer's linear op must be the next that the `builder` gets.
    pub fn decide(
        context: Context,
        builder: &mut Builder,
        terms: Terms,
        spec: OutputSpec,
        observer: &mut Observer,
    ) -> Self {
        let key = context.keys[spec.node].and((
            spec.bits.widest,
            spec.scales,
            std::mem::discriminant(&spec.activation),
        ));
        let key = terms
            .convolution
            .map_or(key, |convolution| convolution.extend(key))
            .and_floats(&terms.layer.bias);
        let gains =
            Vec::from_iter(terms.skips.iter().flat_map(|skip| &skip.channels).map(|channel| channel.gain));
        builder.decide(context, key.and_floats(&gains), |builder| {
            Self::new(context, builder, terms, spec, observer)
        })
    }

    fn new(
        context: Context,
        builder: &mut Builder,
        terms: Terms,
        spec: OutputSpec,
        observer: &mut Observer,
    ) -> Self {
        let smooth = smooth(context, terms, spec);
        let spec = with_method(spec, smooth);
        let mut fitted = terms.convolution.map(|convolution| FittedWeights::new(context, convolution, spec));
        let refitted = fitted.as_ref().filter(|_| terms.convolution.is_some_and(|conv| conv.is_refitted));
        let mut biases =
            refitted.map_or(&terms.layer.bias, |fitted| &fitted.regression.mean_residuals).clone();
        let bounds = fitted.as_ref().and_then(|fitted| bounds(builder, terms, &fitted.regression, &biases));
        let (bounds, mut chosen) = (bounds.as_deref(), None);
        // In a large layer, the comparisons of a cap cost far more than the wider ring that avoids them.
        let is_capped = matches!(spec.activation, Activation::Relu { cap } if cap.is_finite());
        if let Some(convolution) =
            terms.convolution.filter(|_| is_capped && bounds.is_some() && !spec.has_one_step())
        {
            fitted = fitted.map(|fitted| {
                let (wide, spare_bits) = fitted.widened(context, convolution, spec);
                chosen = choose_steps(context, terms, spec, (Some(&wide), bounds), |problem| {
                    problem.under_cap(spare_bits)
                });
                if chosen.is_some() { wide } else { wide.narrowed(context, convolution, spec, spare_bits) }
            });
        }
        let freely = || {
            choose_steps(context, terms, spec, (fitted.as_ref(), bounds), |problem| {
                Some(problem.per_channel())
            })
        };
        let (Steps { shift, steps, .. }, centres) = chosen.or_else(freely).expect("free steps always exist");
        let weights = terms.convolution.zip(fitted).map(|(convolution, fitted)| {
            let value = Value(builder.program.nodes.len() as u32);
            observer(RoundedConvolution {
                convolution,
                regression: &fitted.regression,
                steps: &steps,
                value,
            });
            fitted.round(builder, &steps, &mut biases)
        });
        Self { smooth, shift, steps, centres, biases, weights }
    }

    /// `spec` with the method that was chosen for its activation.
    pub fn refine<'a>(&self, spec: OutputSpec<'a>) -> OutputSpec<'a> {
        with_method(spec, self.smooth)
    }
}

fn with_method(spec: OutputSpec, smooth: Option<Smooth>) -> OutputSpec {
    match (spec.activation, smooth) {
        (Activation::Table(op), Some(smooth)) => {
            OutputSpec { activation: Activation::Smooth(op, smooth), ..spec }
        }
        _ => spec,
    }
}

/// Only if the weights can live with one step, and with one that is no coarser than the result's.
fn smooth(context: Context, terms: Terms, spec: OutputSpec) -> Option<Smooth> {
    let convolution = terms.convolution.filter(|_| matches!(spec.activation, Activation::Table(_)))?;
    let width = context.widths[convolution.node];
    if context.options.linear == Backend::Ot || convolution.spread_bits() > MOST_SPREAD_BITS {
        return None;
    }
    let of_weights = quantile(convolution.peaks(), 0.5) / (1 << (width.weight_bits - 1)) as f32;
    let gains = terms
        .skips
        .iter()
        .flat_map(|skip| &skip.channels)
        .map(|channel| channel.gain.abs() / STEPS_IN_A_GAIN);
    let coarsest = gains.fold(of_weights, f32::max);
    Smooth::new(context, spec.activation, terms.layer.sum, spec.bits.widest)
        .filter(|smooth| 4.0 * coarsest <= smooth.step)
}

/// Per channel, the largest magnitude that the overflow proof will find for the sum, in real units.
/// `None` for a small layer, and where the proof does not go by the weights' norms.
fn bounds(builder: &Builder, terms: Terms, regression: &Regression, biases: &[f32]) -> Option<Vec<f32>> {
    let (input, linear) = (&terms.convolution?.input, regression.linear);
    let is_by_norms =
        matches!(linear.algorithm, Algorithm::Direct { .. }) && builder.program[input.value].op != Op::OneHot;
    let times = |gain: f32, range: Range| {
        let [a, b] = [range.low, range.high].map(|end| gain * end as f32);
        [a.min(b), a.max(b)]
    };
    let bound = |(channel, norms): (usize, [f32; 2])| {
        let skips = terms.skips.iter().map(|skip| times(skip.channels[channel].gain, skip.input.range));
        let terms = norms.into_iter().map(|norm| times(norm, input.range)).chain(skips);
        let [low, high] = terms.fold([biases[channel]; 2], |sum, term| [sum[0] + term[0], sum[1] + term[1]]);
        high.max(-low)
    };
    (is_by_norms && linear.output.volume() >= SMALLEST_PRICED)
        .then(|| regression.norms().into_iter().enumerate().map(bound).collect())
}

/// Also gives each channel's value at an integer of zero.
fn choose_steps(
    context: Context,
    Terms { layer, skips, .. }: Terms,
    spec: OutputSpec,
    (weights, bounds): (Option<&FittedWeights>, Option<&[f32]>),
    per_channel: impl Fn(&StepProblem) -> Option<Steps>,
) -> Option<(Steps, Vec<f32>)> {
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
        bound: bounds.map_or(0.0, |bounds| bounds[at]),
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
        extra_bits: weights
            .map_or_else(|| bits_for_rescaling(skips), |weights| weights.product_bits.saturating_sub(16)),
        representative: context.representative,
        typical_high: quantile(channels.iter().map(|channel| channel.values.high.max(0.0)).collect(), 0.5),
        least_magnitude: context.partition.demanding_readers[spec.node]
            .filter(|_| spec.activation.is_unbounded())
            .map(|_| quantile(channels.iter().map(|channel| channel.values.magnitude()).collect(), 0.5)),
    };
    let steps = match context.partition.demanding_readers[spec.node] {
        _ if spec.has_one_step() => problem.uniform(),
        _ if spec.scales == Scales::Multiples => per_channel(&problem)?.into_multiples(),
        // A softmax's public table shows the step of its scores.
        Some(Reader::InnerProducts | Reader::Softmax) => per_channel(&problem)?.into_public(),
        _ => per_channel(&problem)?,
    };
    let centre = |(channel, step): (&Channel, &f32)| {
        channel.values.centre(problem.to, step * (steps.shift as f32).exp2())
    };
    let centres = channels.iter().zip(&steps.steps).map(centre).collect();
    Some((steps, centres))
}

/// What a sum of `skips` alone needs beyond the usual, or a wide one would leave its multiplier too few bits. More
/// would not fit calibration's 32.
fn bits_for_rescaling(skips: &[SkipTerm]) -> u32 {
    let widest = skips.iter().map(|skip| skip.input.range.level_bits()).max();
    widest.unwrap_or(0).saturating_sub(WIDEST).min(9)
}
