//! A convolution as a least-squares problem, from its quantized inputs to its float outputs.
//!
//! An output channel's features are all that its weights multiply. In the Winograd domain those
//! are the 16 positions of every input channel, and the Hessian is their covariance times `MᵀM`,
//! with `M = Aᵀ⊗Aᵀ`. Weights are in real output units per integer input step.

use super::builder::Tensor;
use super::cholesky::Cholesky;
use super::codebooks::Rounder;
use crate::frontend::float::Conv;
use crate::numeric::product::Product;
use ndarray::linalg::general_mat_mul;
use ndarray::{Array1, Array2, ArrayView2, Axis, concatenate, s};
use rayon::prelude::*;
use ufo_ir::linear::{Algorithm, winograd};

/// Samples per feature that a Hessian is estimated from, where there are that many.
const SAMPLES_PER_FEATURE: usize = 24;
const LEAST_SAMPLES: usize = 16384;
/// Samples come from at least this many inputs.
const LEAST_INPUTS: usize = 128;
/// Output channels that one task rounds.
const CHANNELS_PER_TASK: usize = 32;

pub struct Regression {
    pub product: Product,
    /// One per group of the convolution.
    groups: Vec<Group>,
    /// Per output channel: the mean of the target less the product with the model's own weights.
    pub mean_residuals: Vec<f32>,
}

/// Features are rows, in the order of `order`; output channels are columns.
struct Group {
    /// The features by rising variance, so that the most important are rounded first.
    order: Vec<usize>,
    factor: Cholesky,
    original: Array2<f32>,
    refitted: Array2<f32>,
    /// What a weight adds to its channel's mean.
    means: Array1<f32>,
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
    /// `target(input)` is what the product should come to. Without `refit` the weights stay the model's.
    pub fn new(
        product: Product,
        conv: &Conv,
        input: &Tensor,
        target: &(impl Fn(usize) -> Vec<f32> + Sync),
        refit: bool,
    ) -> Self {
        let (size, weights) = (product.size(), folded_weights(product, conv, &input.scales));
        let positions = positions(product);
        let wanted = LEAST_SAMPLES.max(SAMPLES_PER_FEATURE * positions * size.inner);
        let inputs = wanted.div_ceil(size.columns).max(LEAST_INPUTS).min(input.data.len());
        let stride = ((inputs * size.columns / wanted).max(1) - 1) | 1;
        let sample = |index: usize| {
            let operand = product.spread(&input.reals(index));
            let mut residual = target(index);
            residual.iter_mut().zip(product.apply(&weights, &operand)).for_each(|(target, x)| *target -= x);
            let means = residual
                .chunks_exact(product.output.area())
                .map(|plane| plane.iter().sum::<f32>() / plane.len() as f32);
            let pick = |matrix: &[f32]| {
                let matrix = ArrayView2::from_shape((matrix.len() / size.columns, size.columns), matrix)
                    .expect("whole rows");
                matrix
                    .slice(s![.., index % stride.min(size.columns)..;stride])
                    .t()
                    .as_standard_layout()
                    .into_owned()
            };
            (pick(&operand), (pick(&product.scatter(&residual)), Array1::from_iter(means)))
        };
        let (features, (residuals, means)): (Vec<_>, (Vec<_>, Vec<_>)) =
            (0..inputs).into_par_iter().map(sample).unzip();
        let join = |parts: Vec<Array2<f32>>| {
            concatenate(Axis(0), &parts.iter().map(|part| part.view()).collect::<Vec<_>>())
                .expect("equal widths")
        };
        let (mut features, residuals) = (join(features), join(residuals));
        let centre = features.mean_axis(Axis(0)).expect("there are samples");
        features -= &centre;
        let group = |group: usize| {
            let (inner, rows) = (positions * size.inner, positions * size.rows);
            let (features, centre) = (
                features.slice(s![.., group * inner..(group + 1) * inner]),
                centre.slice(s![group * inner..(group + 1) * inner]),
            );
            let original = Array2::from_shape_fn((inner, size.rows), |(feature, row)| {
                weights[weight_index(product, group * size.rows + row, feature)]
            });
            let means = Array1::from_shape_fn(inner, |feature| {
                centre[feature] * mean_gain(positions, feature / size.inner)
            });
            Group::new(
                positions,
                features,
                refit.then(|| residuals.slice(s![.., group * rows..(group + 1) * rows])),
                original,
                means,
            )
        };
        let sum = means.into_iter().reduce(|sum, means| sum + means).expect("there are inputs");
        let groups = (0..size.groups / positions).into_par_iter().map(group).collect();
        Self { product, groups, mean_residuals: (sum / inputs as f32).to_vec() }
    }

    /// Per output channel: its least and greatest weight, and the error of a step of one.
    pub fn extents(&self) -> Vec<(f32, f32, f32)> {
        let extents = self.groups.iter().flat_map(|group| {
            let unit_error = group.factor.unit_error();
            group.refitted.columns().into_iter().map(move |weights| {
                weights
                    .iter()
                    .fold((0f32, 0f32, unit_error), |(low, high, unit), &x| (low.min(x), high.max(x), unit))
            })
        });
        extents.collect()
    }

    /// How many standard deviations the largest weight lies from the mean, each channel scaled alike.
    pub fn z_score(&self) -> f32 {
        let channels = self.groups.iter().flat_map(|group| group.refitted.columns());
        let scores = channels.map(|weights| {
            let mean = weights.mean().unwrap_or(0.0);
            weights.iter().fold(0f32, |far, x| far.max((x - mean).abs()))
                / weights.std(0.0).max(f32::MIN_POSITIVE)
        });
        scores.sum::<f32>() / (self.groups.len() * self.groups[0].refitted.ncols()) as f32
    }

    /// Rounds every output channel at its step.
    pub fn round(&self, rounder: &Rounder, steps: &[f32]) -> Vec<Rounded> {
        let rows = self.groups[0].refitted.ncols();
        let tasks: Vec<_> = (0..self.groups.len())
            .flat_map(|group| (0..rows).step_by(CHANNELS_PER_TASK).map(move |first| (group, first)))
            .collect();
        let round = |(group, first): (usize, usize)| {
            let steps = &steps[group * rows + first..][..CHANNELS_PER_TASK.min(rows - first)];
            self.groups[group].round(rounder, first, steps)
        };
        tasks.into_par_iter().flat_map_iter(round).collect()
    }

    /// Per-channel features in the order of the op's matrices.
    pub fn arrange<T: Copy + Default>(
        &self,
        channels: impl Iterator<Item = impl Iterator<Item = T>>,
    ) -> Vec<T> {
        let mut arranged = vec![T::default(); self.product.size().weights()];
        for (channel, features) in channels.enumerate() {
            features
                .enumerate()
                .for_each(|(feature, x)| arranged[weight_index(self.product, channel, feature)] = x);
        }
        arranged
    }

    /// For each weight, in the order of the op's matrices, the scale of the input channel that it reads.
    pub fn input_scales(&self, scales: &[f32]) -> Vec<f32> {
        let (size, channels) = (self.product.size(), self.product.input.channels);
        let taps = if positions(self.product) == 1 { self.product.algorithm.window().taps() } else { 1 };
        let channel =
            |at: usize| (at / (size.rows * size.inner) * size.inner + at % size.inner) / taps % channels;
        (0..size.weights()).map(|at| scales[channel(at)]).collect()
    }

    /// Drops all but about `count` output channels, and returns those. Only rounding works afterwards.
    pub fn keep_channels(&mut self, count: usize) -> Vec<usize> {
        let (rows, groups) = (self.product.size().rows, self.groups.len());
        let (row_step, group_step) = (rows.div_ceil(count.div_ceil(groups)), groups.div_ceil(count));
        let kept: Vec<usize> = (0..rows).step_by(row_step).collect();
        self.groups = std::mem::take(&mut self.groups).into_iter().step_by(group_step).collect();
        for group in &mut self.groups {
            (group.original, group.refitted) =
                (group.original.select(Axis(1), &kept), group.refitted.select(Axis(1), &kept));
        }
        (0..groups)
            .step_by(group_step)
            .flat_map(|group| kept.iter().map(move |row| group * rows + row))
            .collect()
    }

    /// The weights before rounding, in the order of the op's matrices.
    pub fn weights(&self) -> Vec<f32> {
        let channels = self.groups.iter().flat_map(|group| {
            group.refitted.columns().into_iter().map(|weights| group.unsorted(weights.iter()))
        });
        self.arrange(channels.map(Vec::into_iter))
    }
}

impl Group {
    fn new(
        positions: usize,
        features: ArrayView2<f32>,
        residuals: Option<ArrayView2<f32>>,
        original: Array2<f32>,
        means: Array1<f32>,
    ) -> Self {
        let (samples, count) = features.dim();
        let (inner, outputs) = (count / positions, if positions == 1 { 1.0 } else { 4.0 });
        let covariance = gram(features);
        let couplings = Array2::from_shape_fn((positions, positions), |(a, b)| {
            coupling(positions, a, b) / (outputs * samples as f32)
        });
        let entry = |a: usize, b: usize| covariance[[a.max(b), a.min(b)]] * couplings[[a / inner, b / inner]];
        let mut order: Vec<usize> = (0..count).collect();
        order.sort_by(|&a, &b| entry(a, a).total_cmp(&entry(b, b)));
        // The fewer samples there are, the less the Hessian is believed.
        let typical = (0..count).map(|at| entry(at, at)).sum::<f32>() / count as f32;
        let trust = if residuals.is_some() { 0.002 + 0.1 * count as f32 / samples as f32 } else { 1.0 };
        let damping = (trust * typical).max(1e-3);
        let damped = |(a, b): (usize, usize)| {
            if b > a { 0.0 } else { entry(order[a], order[b]) + if a == b { damping } else { 0.0 } }
        };
        let factor = Cholesky::new(Array2::from_shape_fn((count, count), damped), 0.5 * damping);
        let original = original.select(Axis(0), &order);
        let mut refitted = original.clone();
        if let Some(residuals) = residuals {
            let (rows, mut slopes) = (original.ncols(), Array2::zeros(original.dim()));
            for (position, mut slopes) in slopes.axis_chunks_iter_mut(Axis(0), inner).enumerate() {
                let features = features.slice(s![.., position * inner..(position + 1) * inner]);
                let residuals = residuals.slice(s![.., position * rows..(position + 1) * rows]);
                general_mat_mul(
                    1.0 / (outputs * samples as f32),
                    &features.t(),
                    &residuals,
                    0.0,
                    &mut slopes,
                );
            }
            refitted += &factor.solve(slopes.select(Axis(0), &order).view());
        }
        Self { means: means.select(Axis(0), &order), order, factor, original, refitted }
    }

    fn round(&self, rounder: &Rounder, first: usize, steps: &[f32]) -> Vec<Rounded> {
        let targets = Array2::from_shape_fn((self.order.len(), steps.len()), |(feature, at)| {
            self.refitted[[feature, first + at]] / steps[at]
        });
        let (levels, errors) = self.factor.round(targets.view(), |x| rounder.nearest(x));
        let channel = |(at, &step): (usize, &f32)| Rounded {
            levels: self.unsorted(levels.column(at).iter()),
            error: errors[at] * step * step,
            mean_loss: (&self.original.column(first + at) - &levels.column(at) * step).dot(&self.means),
        };
        steps.iter().enumerate().map(channel).collect()
    }

    fn unsorted<'a>(&self, sorted: impl Iterator<Item = &'a f32>) -> Vec<f32> {
        let mut features = vec![0.0; self.order.len()];
        self.order.iter().zip(sorted).for_each(|(&feature, &x)| features[feature] = x);
        features
    }
}

/// The lower triangle of `XᵀX`.
fn gram(features: ArrayView2<f32>) -> Array2<f32> {
    let count = features.ncols();
    let block = (count / 4).clamp(32, 256);
    let mut gram = Array2::zeros((count, count));
    let bands: Vec<_> = gram.axis_chunks_iter_mut(Axis(0), block).enumerate().collect();
    bands.into_par_iter().with_max_len(1).for_each(|(band, mut rows)| {
        let (start, end) = (band * block, band * block + rows.nrows());
        general_mat_mul(
            1.0,
            &features.slice(s![.., start..end]).t(),
            &features.slice(s![.., ..end]),
            0.0,
            &mut rows.slice_mut(s![.., ..end]),
        );
    });
    gram
}

/// How many of the op's matrices one output channel draws on.
fn positions(product: Product) -> usize {
    if let Algorithm::Winograd { .. } = product.algorithm { winograd::POSITIONS } else { 1 }
}

fn weight_index(product: Product, channel: usize, feature: usize) -> usize {
    let inner = if positions(product) == 1 {
        return channel * product.size().inner + feature;
    } else {
        product.input.channels
    };
    (feature / inner * product.output.channels + channel) * inner + feature % inner
}

/// What each of a tile's four outputs takes of one position.
fn output_gains(position: usize) -> [f32; 4] {
    std::array::from_fn(|output| {
        f32::from(winograd::OUTPUT[output / 2][position / 4] * winograd::OUTPUT[output % 2][position % 4])
    })
}

fn coupling(positions: usize, a: usize, b: usize) -> f32 {
    if positions == 1 { 1.0 } else { output_gains(a).iter().zip(output_gains(b)).map(|(a, b)| a * b).sum() }
}

fn mean_gain(positions: usize, position: usize) -> f32 {
    if positions == 1 { 1.0 } else { output_gains(position).iter().sum::<f32>() / 4.0 }
}

/// The model's weights with the input's scales folded in, in the order of the op's matrices.
fn folded_weights(product: Product, conv: &Conv, scales: &[f32]) -> Vec<f32> {
    let (taps, per_group) = (conv.window.taps(), product.input.channels / conv.groups);
    let mut weights = vec![0.0; product.size().weights()];
    for (index, kernel) in conv.weights.chunks_exact(taps).enumerate() {
        let (channel, inner) = (index / per_group, index % per_group);
        let scale = scales[channel / (product.output.channels / conv.groups) * per_group + inner];
        if positions(product) == 1 {
            weights[index * taps..].iter_mut().zip(kernel).for_each(|(weight, x)| *weight = x * scale);
        } else {
            for (position, x) in winograd::transform_kernel(kernel).into_iter().enumerate() {
                weights[weight_index(product, channel, position * per_group + inner)] = x * scale;
            }
        }
    }
    weights
}
