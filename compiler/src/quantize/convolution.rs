//! A layer's convolution: its fit, its codebook and its rounded weights.

use super::activation::{Activation, Goal};
use super::builder::Tensor;
use super::codebooks::Rounder;
use super::regression::Regression;
use super::steps::SkipChannel;
use super::weight_error::{WeightError, best_codebook};
use super::{Latent, Quantizer};
use crate::frontend::float::{Conv, Op as FloatOp};
use crate::numeric::product::Product;
use crate::options::Pass;
use ufo_ir::linear::Codebook;
use ufo_ir::program::Value;

/// A layer's convolution, ready to be rounded.
pub struct Weighted {
    pub input: Tensor,
    pub regression: Regression,
    rounder: Rounder,
    pub errors: Vec<WeightError>,
    pub refitted: bool,
}

impl Quantizer<'_> {
    pub(super) fn weighted(
        &mut self,
        node: usize,
        sum: usize,
        (skips, terms): (&[Tensor], &[Vec<SkipChannel>]),
        goal: Goal,
    ) -> Weighted {
        let (width, float) = (self.widths[node], &self.graph.nodes[node]);
        let FloatOp::Conv(conv) = &float.op else { unreachable!("a product is a convolution") };
        let input = self.read_with_spare(float.inputs[0], width.operand_bits);
        // The product aims at the float sum less the quantized skips, and so makes up for their errors too.
        let (sums, area) = (&self.floats[sum], float.shape.area());
        let target = |index: usize, channel: usize, at: usize| {
            let skips = skips
                .iter()
                .zip(terms)
                .map(|(skip, term)| term[channel].gain * skip.data[index][channel * area + at] as f32);
            sums[index][channel * area + at] - skips.sum::<f32>()
        };
        let refitted = self.representative && conv.trained_bits.is_none();
        let regress = |algorithm| {
            let product = Product { algorithm, input: input.shape, output: float.shape };
            Regression::new(product, conv, &input, refitted.then_some(&target))
        };
        let regression = regress(conv.algorithm(width.winograd));
        if let Some(survey) = &mut self.survey {
            survey(node, &input, (&regression, &regress));
        }
        let bits = self.weight_bits(conv, width.weight_bits, &regression, goal);
        let (rounder, errors) = best_codebook(
            &regression,
            bits,
            refitted && !goal.has_one_step(),
            self.job.options.runs(Pass::Reweight),
        );
        Weighted { input, regression, rounder, errors, refitted }
    }

    /// Weights that the model quantized keep their width if the accumulator's grid can be theirs.
    /// Otherwise they get spare bits, since they are rounded a second time.
    fn weight_bits(&self, conv: &Conv, asked: u32, regression: &Regression, goal: Goal) -> u32 {
        if conv.trained_bits.is_none() || self.job.options.weight_bits.is_some() {
            return asked;
        }
        let weights = regression.weights();
        let exact = |bits: &u32| {
            let Activation::Fixed { step, .. } = goal.activation else { return false };
            let rounder = Rounder::new(Codebook::signed(*bits));
            let covering = weights.iter().map(|&x| rounder.covering_step(x, x)).fold(1e-30, f32::max);
            let unit = step / (step / covering * 1.000_1).log2().floor().max(0.0).exp2();
            weights.iter().all(|x| (x / unit - rounder.nearest(x / unit)).abs() < 1e-2)
        };
        let spare = (asked + 4).min(12);
        (asked..spare).find(exact).unwrap_or(spare)
    }

    pub(super) fn push_product(&mut self, weighted: &Weighted, steps: &[f32], biases: &mut [f32]) -> Value {
        let Weighted { input, regression, rounder, .. } = weighted;
        let rounded = regression.round(rounder, steps);
        biases.iter_mut().zip(&rounded).for_each(|(bias, rounded)| *bias += rounded.mean_loss);
        let codes = regression
            .arrange(rounded.iter().map(|rounded| rounded.levels.iter().map(|&level| rounder.code(level))));
        let value = self.builder.push_linear(
            input.value,
            regression.product.algorithm,
            rounder.codebook.clone(),
            codes,
        );
        if self.keeps_latents {
            let features = regression.product.size().weights() / steps.len();
            let steps = regression.arrange(steps.iter().map(|&step| std::iter::repeat_n(step, features)));
            self.latents.push(Latent {
                value,
                levels: regression.weights().iter().zip(steps).map(|(weight, step)| weight / step).collect(),
            });
        }
        value
    }
}
