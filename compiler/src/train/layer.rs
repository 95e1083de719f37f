//! One accumulator under training: the linear ops that it sums, and its bias.
//!
//! Every step leaves each of them within the range that it started with, so no ring grows.

use super::adam::{Adam, Schedule};
use super::kernel::Kernel;
use super::lanes::LANES;
use crate::numeric::linear::add_scaled;
use crate::quantize::{Latent, Quantized};
use ufo_ir::Weights;
use ufo_ir::bounds::{Interval, product_bounds};
use ufo_ir::program::{Op, Program, Value};
use ufo_ir::weights::ArrayId;

/// A bias's learning rate relative to a weight's. A bias moves in standard deviations of its channel,
/// and a weight in gaps between levels.
const BIAS_RATE: f32 = 0.3;

pub struct Layer {
    /// The node that adds the bias.
    pub value: Value,
    secret: ArrayId,
    pub kernels: Vec<Kernel>,
    first_biases: Vec<i64>,
    /// Per channel: what the first levels add to its mean.
    first_means: Vec<f32>,
    /// Per channel: the mean and the mean square of the accumulator.
    moments: Vec<[f64; 2]>,
    /// Per channel: how far its mean is to move. This is what is trained.
    shifts: Vec<f32>,
    /// Per channel: the integer by which its bias has moved.
    moved: Vec<f32>,
    adam: Adam,
}

impl Layer {
    pub fn all(start: &Quantized, latents: &[Latent]) -> Vec<Self> {
        let layer = |value: Value, secret: ArrayId| {
            let first_biases = start.weights.constants(secret).to_vec();
            let zeros = vec![0.0; first_biases.len()];
            Self {
                value,
                secret,
                kernels: kernels(start, latents, start.program[value].operands[0]),
                first_biases,
                first_means: zeros.clone(),
                moments: vec![[0.0; 2]; zeros.len()],
                adam: Adam::new(zeros.len()),
                shifts: zeros.clone(),
                moved: zeros,
            }
        };
        let biased = start.program.iter().filter_map(|(value, node)| match node.op {
            // A second bias holds constants for each position, which are not trained.
            Op::Bias(secret) if !matches!(start.program.operand(node).op, Op::Bias(_)) => {
                Some(layer(value, secret))
            }
            _ => None,
        });
        biased.collect()
    }

    /// Adds one forward pass, out of `passes`, to the statistics that steps are measured by.
    pub fn observe(&mut self, program: &Program, values: &[Vec<f32>], passes: usize) {
        let plane = program[self.value].shape.area() * LANES;
        let share = ((plane * passes) as f32).recip();
        for (moments, plane) in self.moments.iter_mut().zip(values[self.value.index()].chunks_exact(plane)) {
            moments[0] += f64::from(share) * plane.iter().map(|&x| f64::from(x)).sum::<f64>();
            moments[1] += f64::from(share) * plane.iter().map(|&x| f64::from(x * x)).sum::<f64>();
        }
        let averaging = vec![share; self.moments.len() * plane];
        for kernel in &mut self.kernels {
            let (product, input) = (kernel.product, &values[program[kernel.value].operands[0].index()]);
            let means = product.weight_gradient(
                &product.scatter_lanes::<LANES>(&averaging),
                &product.spread_lanes::<LANES>(input),
            );
            add_scaled(&mut kernel.means, 1.0, &means);
        }
        self.first_means = self.means(self.kernels.iter().map(|kernel| &kernel.levels));
    }

    /// Adds the gradients of one probe, out of `inputs`, to the curvatures.
    pub fn probe(&mut self, gradients: &[Vec<f32>], inputs: usize) {
        for kernel in &mut self.kernels {
            let mut gradient = gradients[kernel.value.index()].clone();
            kernel.centre(&mut gradient, &gradients[self.value.index()]);
            for (curvature, slope) in kernel.curvatures.iter_mut().zip(gradient) {
                *curvature += slope * slope / inputs as f32;
            }
        }
    }

    /// `gradient(value, length)` gives the gradient of a node's secrets.
    pub fn step(
        &mut self,
        program: &Program,
        gradient: impl Fn(Value, usize) -> Vec<f32>,
        schedule: Schedule,
        coarseness: f32,
    ) {
        let bias_gradient = gradient(self.value, self.shifts.len());
        let propose = |kernel: &mut Kernel| {
            let mut gradient = gradient(kernel.value, kernel.levels.len());
            kernel.centre(&mut gradient, &bias_gradient);
            kernel.propose(gradient, schedule, coarseness)
        };
        let levels: Vec<Vec<f32>> = self.kernels.iter_mut().map(propose).collect();
        let steps = self.adam.steps(bias_gradient, BIAS_RATE * coarseness * schedule.rate);
        for ((shift, step), [mean, square]) in self.shifts.iter_mut().zip(steps).zip(&self.moments) {
            *shift += step * (square - mean * mean).max(1.0).sqrt() as f32;
        }
        let drifts =
            self.means(levels.iter()).into_iter().zip(&self.first_means).map(|(now, first)| now - first);
        let moved: Vec<f32> =
            drifts.zip(&self.shifts).map(|(drift, shift)| (shift - drift).round()).collect();

        let mut fits = vec![true; moved.len()];
        self.bound(program, self.value, (&levels, &moved), &mut fits);
        self.kernels.iter_mut().zip(&levels).for_each(|(kernel, levels)| kernel.settle(levels, &fits));
        (0..fits.len()).filter(|&at| fits[at]).for_each(|at| self.moved[at] = moved[at]);
    }

    /// The bounds of each channel of `value` under a proposal. Clears `fits` where they, or those
    /// of a term, leave the node's range.
    fn bound(
        &self,
        program: &Program,
        value: Value,
        proposal @ (levels, moved): (&[Vec<f32>], &[f32]),
        fits: &mut [bool],
    ) -> Vec<Interval> {
        let (node, range) = (&program[value], program[value].range);
        let mut operand = |at: usize| self.bound(program, node.operands[at], proposal, fits).into_iter();
        let sum = |(a, b): (Interval, Interval)| (a.0 + b.0, a.1 + b.1);
        let bounds: Vec<Interval> = if value == self.value {
            operand(0).zip(self.biases(moved).map(|bias| (bias.into(), bias.into()))).map(sum).collect()
        } else if let Some((kernel, levels)) =
            self.kernels.iter().zip(levels).find(|term| term.0.value == value)
        {
            let (linear, input) = (&kernel.linear, program.operand(node));
            product_bounds(
                linear.algorithm,
                &linear.codebook,
                (input.shape, input.range),
                node.shape,
                &kernel.codes(levels),
            )
        } else {
            operand(0).zip(operand(1)).map(sum).collect()
        };
        for (fits, &(low, high)) in fits.iter_mut().zip(&bounds) {
            *fits &= i128::from(range.low) <= low && high <= i128::from(range.high);
        }
        bounds
    }

    pub fn write(&self, weights: &mut Weights) {
        weights.constants[self.secret.0 as usize] = self.biases(&self.moved).collect();
        for kernel in &self.kernels {
            weights.codes[kernel.linear.weights.0 as usize] = kernel.codes(&kernel.levels);
        }
    }

    pub fn state(&mut self) -> impl Iterator<Item = &mut [f32]> {
        let own = [&mut self.shifts[..], &mut self.moved[..]].into_iter().chain(self.adam.state());
        own.chain(self.kernels.iter_mut().flat_map(Kernel::state))
    }

    fn biases(&self, moved: &[f32]) -> impl Iterator<Item = i64> {
        self.first_biases.iter().zip(moved).map(|(first, &moved)| first.saturating_add(moved as i64))
    }

    /// Per channel: what these levels, one set per kernel, add to its mean.
    fn means<'a>(&self, levels: impl Iterator<Item = &'a Vec<f32>>) -> Vec<f32> {
        let mut means = vec![0.0; self.shifts.len()];
        for (kernel, levels) in self.kernels.iter().zip(levels) {
            add_scaled(&mut means, 1.0, &kernel.channel_means(levels));
        }
        means
    }
}

/// The linear ops that `sum` adds up.
fn kernels(start: &Quantized, latents: &[Latent], sum: Value) -> Vec<Kernel> {
    let node = &start.program[sum];
    match &node.op {
        Op::Linear(linear) => {
            let unrounded =
                latents.iter().find(|latent| latent.value == sum).map(|latent| &latent.levels[..]);
            vec![Kernel::new(start, sum, linear, unrounded)]
        }
        Op::Add => node.operands.iter().flat_map(|&term| kernels(start, latents, term)).collect(),
        other => unreachable!("an accumulator has no {} among its terms", other.name()),
    }
}
