//! Quantizes one layer: its weights, its skips' multipliers, its bias and its activation.

use super::activation::{Activation, Goal};
use super::builder::{Meaning, Tensor};
use super::histogram::Histogram;
use super::skip::skip_channels;
use super::steps::{Channel, Problem, SkipChannel, Steps};
use super::{Quantizer, Site};
use crate::quantize::outline::Layer;
use ufo_ir::program::Op;

/// For a value that is only rescaled.
const WIDEST_SKIP: u32 = 16;

impl Quantizer<'_> {
    pub(super) fn layer(&mut self, layer: &Layer, goal: Goal) -> Tensor {
        let shape = self.graph.nodes[layer.sum].shape;
        let skips: Vec<Tensor> = layer
            .skips
            .iter()
            .map(|skip| {
                self.read(
                    skip.source,
                    skip.reader.map_or(WIDEST_SKIP, |reader| self.widths[reader].operand_bits),
                )
            })
            .collect();
        let terms: Vec<Vec<SkipChannel>> =
            skips.iter().zip(&layer.skips).map(|(tensor, skip)| skip_channels(tensor, &skip.gains)).collect();
        let weighted = layer.product.map(|node| self.weighted(node, layer.sum, (&skips, &terms), goal));
        let measure = || Histogram::of_channels(&self.floats[layer.sum], shape, goal.activation);
        let histograms = self
            .job
            .memo
            .zip(layer.product)
            .map_or_else(measure, |(memo, product)| memo.histograms(product, measure));
        let channel = |(at, values)| Channel {
            weights: weighted
                .as_ref()
                .map(|weighted| weighted.errors[at as usize].clone())
                .unwrap_or_default(),
            skips: terms.iter().map(|term| term[at as usize]).collect(),
            values,
        };
        let channels: Vec<Channel> = (0u32..).zip(histograms).map(channel).collect();
        let (to, representative) = (goal.activation.saturation(goal.bits.1), self.representative);
        let (tied, apart) = (&self.job.outline.ties[goal.node], Vec::from_iter(0..shape.channels));
        let problem = Problem {
            channels: &channels,
            ties: if matches!(goal.activation, Activation::Table(_) | Activation::Sign) {
                &apart
            } else {
                tied
            },
            activation: goal.activation,
            to,
            has_weights: weighted.is_some(),
            representative,
        };

        let Steps { shift, steps, .. } =
            if goal.has_one_step() { problem.uniform() } else { problem.per_channel() };

        let (origin, public) = (
            &self.graph.nodes[layer.product.unwrap_or(goal.node)].name,
            matches!(goal.activation, Activation::Exact),
        );
        self.builder.begin(Meaning {
            origin,
            shape,
            scales: steps.clone(),
            public,
            float_node: Some(layer.sum),
        });
        let mut biases = weighted
            .as_ref()
            .filter(|weighted| weighted.refitted)
            .map_or(&layer.bias, |weighted| &weighted.regression.mean_residuals)
            .clone();
        let mut sum = weighted.as_ref().map(|weighted| self.push_product(weighted, &steps, &mut biases));
        self.sites.extend(sum.zip(layer.product).map(|(value, float_node)| Site {
            value,
            float_node,
            is_skip: false,
        }));
        for ((tensor, term), skip) in skips.iter().zip(&terms).zip(&layer.skips) {
            let scaled = self.push_skip(tensor, term, &steps, &mut biases);
            if let Some(float_node) = skip.reader {
                self.builder.program[scaled].origin.clone_from(&self.graph.nodes[float_node].name);
                self.sites.push(Site { value: scaled, float_node, is_skip: true });
            }
            sum = Some(sum.map_or(scaled, |sum| self.builder.push(Op::Add, &[sum, scaled])));
        }
        let ties = self.ties(layer.sum, goal, shift);
        let offset = rounding_offset(goal, shift) - f64::from(u8::from(ties == Some(true)));
        let biases = biases
            .iter()
            .zip(&steps)
            .map(|(bias, step)| (f64::from(bias / step) + offset).round().clamp(-1e17, 1e17) as i64)
            .collect();
        let secret = self.builder.weights.add_constants(biases);
        let mut sum = self.builder.push(Op::Bias(secret), &[sum.expect("a layer has a term")]);
        if let Some(odd) = ties {
            sum = self.builder.push(Op::BreakTies { shift, odd }, &[sum]);
        }
        if !public {
            let scales = steps.iter().map(|step| step * (shift as f32).exp2()).collect();
            self.push_activation((sum, layer.sum), goal, (shift, to), scales);
        }
        self.builder.finish(
            &skips.iter().chain(weighted.as_ref().map(|weighted| &weighted.input)).collect::<Vec<_>>(),
        )
    }

    /// A model's own quantizer rounds ties to even, and with scales that are powers of two, ties are
    /// common. If they are, says whether they go to odd integers here, after the zero point is added.
    fn ties(&self, sum: usize, goal: Goal, shift: u32) -> Option<bool> {
        let Activation::Fixed { step, low, .. } = goal.activation else { return None };
        let values = self.floats[sum].iter().flatten();
        let ties = values.clone().filter(|&x| (x / step).fract().abs() == 0.5).count();
        (shift > 0 && 10_000 * ties > values.count()).then_some(low % 2 != 0)
    }
}

/// What the bias adds so that the shift, which rounds down, rounds to nearest.
fn rounding_offset(goal: Goal, shift: u32) -> f64 {
    let unit = f64::from(shift).exp2();
    // A narrower reader drops more bits. Halfway between the two offsets, both err a little.
    let coarse = f64::from((goal.bits.1 - goal.bits.0).min(3)).exp2();
    match goal.activation {
        Activation::Exact | Activation::Sign => 0.0,
        Activation::Fixed { low, .. } => (unit / 2.0).floor() - f64::from(low) * unit,
        Activation::Table(_) | Activation::Leaky(_) | Activation::Identity => (unit - 1.0) / 2.0,
        Activation::Relu { .. } => (unit * (1.0 + coarse) / 2.0 - 1.0) / 2.0,
    }
}
