//! A convolution as a least-squares problem, from its quantized inputs to its float outputs.
//! Weights are in real output units per integer input step.

mod cholesky;
mod features;
mod group;
mod observe;

use super::builder::Tensor;
use super::codebooks::Rounder;
use crate::frontend::float::Conv;
use crate::numeric::linear::FloatLinear;
use features::Features;
use group::{Group, LARGEST_BLOCK};
use ndarray::{ArrayViewMut2, Axis};
use observe::{Observed, observe};
use rayon::prelude::*;

/// A Hessian is estimated from `USUAL_SAMPLES`, but from at least and at most this many per feature.
const SAMPLES_PER_FEATURE: [usize; 2] = [16, 512];
const USUAL_SAMPLES: usize = 12288;
/// Output channels that one task rounds.
const CHANNELS_PER_TASK: usize = 32;

/// What the convolution should give, by calibration input, channel and position in the channel.
pub type Target<'a> = &'a (dyn Fn(usize, usize, usize) -> f32 + Sync);

pub struct Regression {
    pub linear: FloatLinear,
    /// One per group of the convolution.
    groups: Vec<Group>,
    /// Per output channel: the mean of the target less the product with the model's own weights.
    pub mean_residuals: Vec<f32>,
}

/// One output channel's weights as levels of a codebook.
pub struct Rounded {
    /// In the order of the channel's features.
    pub levels: Vec<f32>,
    /// The variance that rounding adds to the output.
    pub error: f32,
    /// The mean that the output has lost against the model's own weights.
    pub mean_loss: f32,
}

impl Regression {
    /// Without a `target` the weights stay the model's.
    pub fn new(linear: FloatLinear, conv: &Conv, input: &Tensor, target: Option<Target>) -> Self {
        let (layout, rows) = (Features::of(linear), linear.size().rows);
        let [least, most] = SAMPLES_PER_FEATURE.map(|each| each * layout.count().min(LARGEST_BLOCK));
        let weights = layout.folded_weights(conv, &input.scales);
        let Observed { mut features, mut residuals, mean_residuals } =
            observe(linear, &weights, input, target, USUAL_SAMPLES.clamp(least, most));
        let none =
            std::iter::repeat_with(|| ArrayViewMut2::from_shape((0, 0), &mut []).expect("it is empty"));
        let residuals = residuals.axis_chunks_iter_mut(Axis(0), layout.positions * rows).chain(none);
        let parts = Vec::from_iter(features.axis_chunks_iter_mut(Axis(0), layout.count()).zip(residuals));
        let group = |(group, part)| {
            Group::new(layout, part, rows, |row, feature| weights[layout.place(group * rows + row, feature)])
        };
        Self { linear, groups: parts.into_par_iter().enumerate().map(group).collect(), mean_residuals }
    }

    /// Per output channel: its least and greatest weight, and the error of a step of one.
    pub fn extents(&self) -> Vec<(f32, f32, f32)> {
        let extents = self.groups.iter().flat_map(|group| {
            let start = (0f32, 0f32, group.unit_error());
            group.weights.outer_iter().map(move |weights| {
                weights.fold(start, |(low, high, unit), &x| (low.min(x), high.max(x), unit))
            })
        });
        extents.collect()
    }

    /// Per output channel: the sum of its negative weights, and of its positive ones.
    pub fn norms(&self) -> Vec<[f32; 2]> {
        let tally = |[negative, positive]: [f32; 2], &x: &f32| [negative + x.min(0.0), positive + x.max(0.0)];
        let channels = self.groups.iter().flat_map(|group| group.weights.outer_iter());
        channels.map(|weights| weights.fold([0.0; 2], tally)).collect()
    }

    /// How many standard deviations the largest weight lies from the mean, each channel scaled alike.
    pub fn z_score(&self) -> f32 {
        let scores = self.groups.iter().flat_map(|group| group.weights.outer_iter()).map(|weights| {
            let mean = weights.mean().unwrap_or(0.0);
            let (far, squares) = weights.fold((0f32, 0f32), |(far, squares), x| {
                (far.max((x - mean).abs()), squares + (x - mean).powi(2))
            });
            far / (squares / weights.len() as f32).sqrt().max(f32::MIN_POSITIVE)
        });
        scores.sum::<f32>() / (self.groups.len() * self.groups[0].weights.nrows()) as f32
    }

    /// Rounds every output channel at its step.
    pub fn round(&self, rounder: &Rounder, steps: &[f32]) -> Vec<Rounded> {
        let rows = self.groups[0].weights.nrows();
        let tasks = (0..self.groups.len())
            .flat_map(|group| (0..rows).step_by(CHANNELS_PER_TASK).map(move |first| (group, first)));
        let round = |(group, first): (usize, usize)| {
            let steps = &steps[group * rows + first..][..CHANNELS_PER_TASK.min(rows - first)];
            self.groups[group].round(rounder, first, steps)
        };
        Vec::from_iter(tasks).into_par_iter().flat_map_iter(round).collect()
    }

    /// Per-channel features in the order of the op's matrices.
    pub fn arrange<T: Copy + Default>(
        &self,
        channels: impl Iterator<Item = impl Iterator<Item = T>>,
    ) -> Vec<T> {
        let (mut arranged, layout) =
            (vec![T::default(); self.linear.size().weights()], Features::of(self.linear));
        for (channel, features) in channels.enumerate() {
            features.enumerate().for_each(|(feature, x)| arranged[layout.place(channel, feature)] = x);
        }
        arranged
    }

    /// For each weight, in the order of the op's matrices, the scale of the input channel that it reads.
    pub fn input_scales(&self, scales: &[f32]) -> Vec<f32> {
        let (size, taps) = (self.linear.size(), Features::of(self.linear).taps);
        let row = |group: usize| {
            Vec::from_iter((0..size.inner).map(|at| scales[(group * size.inner + at) / taps % scales.len()]))
        };
        (0..size.groups).flat_map(|group| row(group).repeat(size.rows)).collect()
    }

    /// About `count` of the output channels, and which they are. Only rounding works on the result.
    pub fn some_channels(&self, count: usize) -> (Self, Vec<usize>) {
        let (rows, groups) = (self.linear.size().rows, self.groups.len());
        let (row_step, group_step) = (rows.div_ceil(count.div_ceil(groups)), groups.div_ceil(count));
        let kept: Vec<usize> = (0..rows).step_by(row_step).collect();
        let channels =
            (0..groups).step_by(group_step).flat_map(|group| kept.iter().map(move |row| group * rows + row));
        let groups = self.groups.iter().step_by(group_step).map(|group| group.with_rows(&kept)).collect();
        (Self { linear: self.linear, groups, mean_residuals: Vec::new() }, channels.collect())
    }

    /// As [`Self::weights`], in units of each output channel's step.
    pub fn in_levels(&self, steps: &[f32]) -> Vec<f32> {
        let features = self.linear.size().weights() / steps.len();
        let steps = self.arrange(steps.iter().map(|&step| std::iter::repeat_n(step, features)));
        self.weights().iter().zip(steps).map(|(weight, step)| weight / step).collect()
    }

    /// The weights before rounding, in the order of the op's matrices.
    pub fn weights(&self) -> Vec<f32> {
        self.arrange(self.groups.iter().flat_map(Group::unsorted).map(Vec::into_iter))
    }
}
