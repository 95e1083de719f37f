//! What rounding one convolution's weights loses, at every width: one width is followed to the
//! output, and the others are scaled from it.

use super::sensitivity::Gradients;
use crate::numeric::linear::FloatLinear;
use crate::options::{Estimator, Pass};
use crate::quantize::Job;
use crate::quantize::{Regression, Rounder, Tensor, best_codebook};
use rayon::prelude::*;
use ufo_ir::bounds;
use ufo_ir::linear::Codebook;

/// The width at which a layer's rounding errors are followed to the output.
const PROBE_BITS: u32 = 5;
/// Output channels on which the other widths are compared with that one.
const PROBE_CHANNELS: usize = 16;
/// Below this, a step's square is lost in single precision.
const LEAST_LIVE_STEP: f32 = 1e-15;
/// Clipping and codebooks are not believed to make an error smaller by more than this.
const MOST_GAIN: f64 = 8.0;

/// One algorithm of one convolution, at every width.
pub struct WeightProfile {
    /// The average Hessian trace of the weights.
    pub trace: f64,
    /// Per width: the loss, and the accumulator's bits beyond those of the operand.
    pub widths: Vec<(u32, f64, f64)>,
}

impl WeightProfile {
    pub fn new(
        job: Job,
        regression: &Regression,
        input: &Tensor,
        gradients: &Gradients,
        widths: &[u32],
    ) -> Self {
        let (may_clip, reweight) = (job.samples.are_representative(), job.options.runs(Pass::Reweight));
        let rounder = Rounder::new(Codebook::signed(PROBE_BITS));
        let steps: Vec<f32> = regression
            .extents()
            .iter()
            .map(|&(low, high, _)| rounder.covering_step(low, high).max(1e-30))
            .collect();
        let probe = Probe::new(regression, &rounder, &steps, input, gradients);
        let (regression, channels) = regression.some_channels(PROBE_CHANNELS);
        // A filter of zeros has no step, and nothing to say about the others.
        let live =
            || channels.iter().copied().enumerate().filter(|&(_, channel)| steps[channel] > LEAST_LIVE_STEP);
        let probed: f64 =
            live().map(|(_, channel)| f64::from(probe.errors[channel] / steps[channel].powi(2))).sum();
        let at_width = |&bits: &u32| {
            let (_, errors) = best_codebook(&regression, bits, may_clip, reweight);
            let relative = || {
                live().map(|(at, channel)| {
                    let (step, error) = errors[at].best();
                    (step / steps[channel], error / steps[channel].powi(2))
                })
            };
            let measured = relative().map(|(_, error)| f64::from(error)).sum::<f64>() / probed;
            // Each bit less makes a plain rounding's error four times as large.
            let plain = 4f64.powi(PROBE_BITS as i32 - bits as i32);
            let growth = if measured.is_finite() { measured.max(plain / MOST_GAIN) } else { plain };
            let finer = -relative().map(|(step, _)| f64::from(step.max(1e-6)).log2()).sum::<f64>()
                / live().count().max(1) as f64;
            let loss = match job.options.sensitivity {
                Estimator::GaussNewton => probe.loss,
                Estimator::HessianTrace => probe.trace * probe.squared_error,
            };
            (bits, loss * growth, probe.norm_bits + finer.min(f64::from(bits) - f64::from(PROBE_BITS) + 2.0))
        };
        Self { trace: probe.trace, widths: widths.iter().map(at_width).collect() }
    }
}

/// One real rounding of a layer, followed to the output.
struct Probe {
    /// The second-order loss of the very errors that it made.
    loss: f64,
    /// In the units of the model's own weights, as the paper has them.
    trace: f64,
    squared_error: f64,
    /// Per channel, the variance added.
    errors: Vec<f32>,
    /// The accumulator's bits beyond those of the operand.
    norm_bits: f64,
}

impl Probe {
    fn new(
        regression: &Regression,
        rounder: &Rounder,
        steps: &[f32],
        input: &Tensor,
        gradients: &Gradients,
    ) -> Self {
        let (linear, rounded, exact) =
            (regression.linear, regression.round(rounder, steps), regression.weights());
        let levels = regression.arrange(rounded.iter().map(|rounded| rounded.levels.iter().copied()));
        let weight_steps = regression.arrange(
            rounded.iter().zip(steps).map(|(rounded, &step)| rounded.levels.iter().map(move |_| step)),
        );
        let errors: Vec<f32> = levels
            .iter()
            .zip(&weight_steps)
            .zip(&exact)
            .map(|((level, step), exact)| level * step - exact)
            .collect();
        let scales = regression.input_scales(&input.scales);
        let sample = |(index, gradient): (usize, &Vec<f32>)| {
            let operand = linear.spread(&input.reals(index));
            let slopes = linear.weight_gradient(&linear.scatter(gradient), &operand);
            let trace: f64 =
                slopes.iter().zip(&scales).map(|(slope, scale)| f64::from(slope * scale).powi(2)).sum();
            (channel_sums(linear, &linear.apply(&errors, &operand), gradient), trace)
        };
        let samples: Vec<_> = gradients.outputs.par_iter().enumerate().map(sample).collect();
        let count = samples.len() as f64;
        // The bias takes each channel's mean error.
        let channel_loss = |channel: usize| {
            let mean = samples.iter().map(|sample| sample.0[channel][1]).sum::<f64>() / count;
            samples
                .iter()
                .map(|sample| (sample.0[channel][0] - mean * sample.0[channel][2]).powi(2))
                .sum::<f64>()
                / count
        };
        let plain_error = |((exact, step), scale): ((&f32, &f32), &f32)| {
            f64::from((rounder.nearest(exact / step) * step - exact) / scale).powi(2)
        };
        let codes: Vec<u16> = levels.iter().map(|&level| rounder.code(level)).collect();
        let reach = bounds::product_bounds(
            linear.algorithm,
            &rounder.codebook,
            (input.shape, input.range),
            linear.output,
            &codes,
        );
        let reach = reach.iter().map(|&(low, high)| high.max(-low)).max().unwrap_or(0).max(1) as f64;
        Self {
            loss: (0..linear.output.channels).map(channel_loss).sum(),
            trace: samples.iter().map(|sample| sample.1).sum::<f64>() / (count * exact.len() as f64),
            squared_error: exact
                .iter()
                .zip(&weight_steps)
                .zip(&scales)
                .filter(|term| *term.1 != 0.0)
                .map(plain_error)
                .sum(),
            errors: rounded.iter().map(|rounded| rounded.error).collect(),
            norm_bits: 1.0 + reach.log2() - f64::from(input.range.level_bits()),
        }
    }
}

/// Per channel: the errors times the gradient, the mean error, and the sum of the gradient.
fn channel_sums(linear: FloatLinear, errors: &[f32], gradient: &[f32]) -> Vec<[f64; 3]> {
    let area = linear.output.area();
    let sums = |(errors, gradient): (&[f32], &[f32])| {
        let dot: f32 = errors.iter().zip(gradient).map(|(error, gradient)| error * gradient).sum();
        [dot, errors.iter().sum::<f32>() / area as f32, gradient.iter().sum()].map(f64::from)
    };
    errors.chunks_exact(area).zip(gradient.chunks_exact(area)).map(sums).collect()
}
