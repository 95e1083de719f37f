//! A layer's convolution: its fit, its codebook and its rounded weights.

use super::activation::{Activation, OutputSpec};
use super::builder::{Builder, Tensor};
use super::codebooks::Rounder;
use super::context::Context;
use super::decisions::Key;
use super::partition::{Layer, Reader};
use super::regression::Regression;
use super::skip::SkipTerm;
use super::weight_error::{WeightError, best_codebook};
use super::widths::WIDEST;
use crate::frontend::float::Conv;
use crate::numeric::linear::FloatLinear;
use crate::numeric::quantile;
use crate::options::{Backend, Pass};
use ufo_ir::geometry::Shape;
use ufo_ir::linear::{Algorithm, Codebook};
use ufo_ir::program::Value;
use ufo_ir::weights::ArrayId;

/// Where all channels must share a step, the codebook gets up to this many more bits, so that the median
/// channel keeps its own. A lattice layer pays only for the weights that use them.
pub const MOST_SPREAD_BITS: u32 = 6;
/// The integer kernels multiply half words.
const WIDEST_CODEBOOK: u32 = 15;

/// Is shown each convolution once it is rounded.
pub type Observer<'a> = dyn FnMut(RoundedConvolution) + 'a;

pub struct RoundedConvolution<'a> {
    pub convolution: &'a Convolution<'a>,
    pub regression: &'a Regression,
    /// Per output channel.
    pub steps: &'a [f32],
    /// The linear op that computes it.
    pub value: Value,
}

/// A float convolution, with its quantized input and the results that it should give.
pub struct Convolution<'a> {
    /// In the float graph.
    pub node: usize,
    pub input: Tensor,
    /// Whether the weights are fitted anew to the quantized input, or stay the model's.
    pub(super) is_refitted: bool,
    conv: &'a Conv,
    output: Shape,
    /// The float values of the whole layer's sum, and that sum's other terms.
    sums: &'a [Vec<f32>],
    shifts: &'a [f32],
    skips: &'a [SkipTerm],
}

impl<'a> Convolution<'a> {
    pub(super) fn new(
        context: Context<'a>,
        node: usize,
        input: Tensor,
        layer: &'a Layer,
        skips: &'a [SkipTerm],
    ) -> Self {
        let conv = context.graph.product(node).expect("the node is a convolution");
        let is_refitted = context.representative && conv.trained_bits.is_none();
        let (output, sums) = (context.graph.nodes[node].shape, &context.floats[layer.sum]);
        Self { node, input, is_refitted, conv, output, sums, shifts: &layer.shifts, skips }
    }

    /// With all that this convolution's rounding rests on.
    pub(super) fn extend(&self, key: Key) -> Key {
        key.and_floats(&self.conv.weights).and_floats(&self.input.scales)
    }

    /// Per output channel, its largest weight for one step of the input.
    pub(super) fn peaks(&self) -> Vec<f32> {
        let (taps, inputs) = (self.conv.window.taps(), self.input.shape.channels / self.conv.groups);
        let peak = |(channel, filter): (usize, &[f32])| {
            let scales = &self.input.scales[channel / (self.output.channels / self.conv.groups) * inputs..];
            let weights = filter
                .chunks_exact(taps)
                .zip(scales)
                .flat_map(|(taps, scale)| taps.iter().map(move |x| x * scale));
            weights.fold(0f32, |peak, weight| peak.max(weight.abs()))
        };
        self.conv.weights.chunks_exact(inputs * taps).enumerate().map(peak).collect()
    }

    /// The bits by which the largest channel's weights exceed the median one's.
    pub(super) fn spread_bits(&self) -> u32 {
        let peaks = self.peaks();
        (quantile(peaks.clone(), 1.0) / quantile(peaks, 0.5).max(f32::MIN_POSITIVE)).log2().ceil() as u32
    }

    /// The least-squares fit of the weights, in the domain of `algorithm`.
    pub fn fit(&self, algorithm: Algorithm) -> Regression {
        let area = self.output.area();
        // It aims at the float sum less the quantized skips, and so makes up for their errors too.
        let target = |row: usize, channel: usize, at: usize| {
            let element = channel * area + at;
            let of_skip =
                |skip: &SkipTerm| skip.channels[channel].gain * skip.input.data[row][element] as f32;
            self.sums[row][element]
                - self.shifts.get(element).unwrap_or(&0.0)
                - self.skips.iter().map(of_skip).sum::<f32>()
        };
        let linear = FloatLinear { algorithm, input: self.input.shape, output: self.output };
        Regression::new(linear, self.conv, &self.input, self.is_refitted.then_some(&target))
    }
}

/// A convolution's weights with their codebook, ready to be rounded at any steps.
pub struct FittedWeights {
    pub regression: Regression,
    /// Per output channel.
    pub errors: Vec<WeightError>,
    /// Of one weight times one element of the operand.
    pub product_bits: u32,
    rounder: Rounder,
}

impl FittedWeights {
    pub fn new(context: Context, convolution: &Convolution, spec: OutputSpec) -> Self {
        let (conv, width) = (convolution.conv, context.widths[convolution.node]);
        let regression = convolution.fit(conv.algorithm(width.winograd));
        let shares_step = matches!(spec.activation, Activation::Smooth(..))
            || context.partition.demanding_readers[spec.node] == Some(Reader::InnerProducts);
        let bits = if conv.trained_bits.is_some() && context.options.weight_bits.is_none() {
            bits_for_trained_weights(width.weight_bits, &regression, spec)
        } else if shares_step && context.options.linear != Backend::Ot {
            (width.weight_bits + convolution.spread_bits().min(MOST_SPREAD_BITS)).min(WIDEST_CODEBOOK)
        } else {
            width.weight_bits
        };
        Self::with_bits(context, (convolution, spec), regression, bits)
    }

    /// With a codebook so wide that the largest weights fit steps under a cap, and the bits that this adds.
    /// It is left as it is where a wider one would cost bytes by itself.
    pub fn widened(self, context: Context, convolution: &Convolution, spec: OutputSpec) -> (Self, u32) {
        let (width, bits) = (context.widths[convolution.node], self.rounder.codebook.bits());
        if context.options.linear == Backend::Ot || width.winograd || convolution.conv.trained_bits.is_some()
        {
            return (self, 0);
        }
        let wider = (bits + MOST_SPREAD_BITS + 1).min(WIDEST_CODEBOOK).max(bits);
        (Self::with_bits(context, (convolution, spec), self.regression, wider), wider - bits)
    }

    /// Undoes [`Self::widened`].
    pub fn narrowed(self, context: Context, convolution: &Convolution, spec: OutputSpec, by: u32) -> Self {
        let bits = self.rounder.codebook.bits() - by;
        if by == 0 { self } else { Self::with_bits(context, (convolution, spec), self.regression, bits) }
    }

    fn with_bits(
        context: Context,
        (convolution, spec): (&Convolution, OutputSpec),
        regression: Regression,
        bits: u32,
    ) -> Self {
        let may_clip = convolution.is_refitted && !spec.has_one_step();
        let (rounder, errors) =
            best_codebook(&regression, bits, may_clip, context.options.runs(Pass::Reweight));
        Self { regression, errors, product_bits: bits + convolution.input.range.level_bits(), rounder }
    }

    /// Rounds the weights at `steps` and stores them. The `biases` take the mean error.
    pub fn round(
        &self,
        builder: &mut Builder,
        steps: &[f32],
        biases: &mut [f32],
    ) -> (Algorithm, Codebook, ArrayId) {
        let Self { regression, rounder, .. } = self;
        let rounded = regression.round(rounder, steps);
        biases.iter_mut().zip(&rounded).for_each(|(bias, rounded)| *bias += rounded.mean_loss);
        let codes = regression
            .arrange(rounded.iter().map(|rounded| rounded.levels.iter().map(|&level| rounder.code(level))));
        (regression.linear.algorithm, rounder.codebook.clone(), builder.weights.add_codes(codes))
    }
}

/// Weights that the model quantized keep their width if the accumulator's grid can be theirs.
/// Otherwise they get spare bits, since they are rounded a second time.
fn bits_for_trained_weights(trained: u32, regression: &Regression, spec: OutputSpec) -> u32 {
    let weights = regression.weights();
    let is_exact = |bits: &u32| {
        let Activation::Fixed { step, .. } = spec.activation else { return false };
        let rounder = Rounder::new(Codebook::signed(*bits));
        let covering = weights.iter().map(|&x| rounder.covering_step(x, x)).fold(1e-30, f32::max);
        let unit = step / (step / covering * 1.000_1).log2().floor().max(0.0).exp2();
        weights.iter().all(|x| (x / unit - rounder.nearest(x / unit)).abs() < 1e-2)
    };
    let most = (trained + 4).min(WIDEST);
    (trained..most).find(is_exact).unwrap_or(most)
}
