//! The refit and the rounding of one group of a convolution.
//!
//! Features are taken in blocks, each with a Hessian of its own, so time and memory grow in step with
//! the number of weights. Each block is fitted to what those before it have left.

use super::Rounded;
use super::cholesky::Cholesky;
use super::features::Features;
use crate::quantize::codebooks::Rounder;
use ndarray::linalg::general_mat_mul;
use ndarray::{Array1, Array2, ArrayView2, ArrayViewMut2, Axis, s};
use rayon::prelude::*;
use std::sync::Arc;

/// The most features in a block. It also holds no more than twice the samples, whose rank is the Hessian's.
pub const LARGEST_BLOCK: usize = 1152;
const LEAST_BLOCK: usize = 256;

pub struct Group {
    factorization: Arc<Factorization>,
    /// A row per output channel, in the order of `factorization.order`.
    pub weights: Array2<f32>,
    /// Per output channel, the mean that the model's own weights give.
    means: Array1<f32>,
}

struct Factorization {
    /// The features block by block, and there by rising variance, so that the most important are rounded first.
    order: Vec<usize>,
    factors: Vec<Cholesky>,
    /// What a weight adds to its channel's mean.
    gains: Array1<f32>,
}

impl Group {
    /// `samples` have a row per feature, and `residuals` one per position and output channel, or none.
    /// `weight(row, feature)` is the model's own.
    pub fn new(
        features: Features,
        (mut samples, mut residuals): (ArrayViewMut2<f32>, ArrayViewMut2<f32>),
        rows: usize,
        weight: impl Fn(usize, usize) -> f32,
    ) -> Self {
        let centres = samples.mean_axis(Axis(1)).expect("there are samples");
        samples -= &centres.view().insert_axis(Axis(1));
        let share = (features.outputs() * samples.ncols() as f32).recip();
        let variance = |(at, row): (usize, ndarray::ArrayView1<f32>)| {
            row.dot(&row) * share * features.coupling(at / features.inner, at / features.inner)
        };
        let variances = Vec::from_iter(samples.outer_iter().enumerate().map(variance));
        let scarcity = features.count() as f32 / samples.ncols() as f32;
        // With under ten samples a feature, a refit follows noise that other inputs will not have, so only a part of it is made.
        let caution = (1.0 + 3.0 * (scarcity - 0.1).max(0.0)).recip();
        // The fewer samples there are, the less the Hessian is believed.
        let trust = if residuals.is_empty() { 1.0 } else { 0.002 + 0.1 * scarcity };
        let damping = (trust * variances.iter().sum::<f32>() / features.count() as f32).max(1e-3);

        let blocks = blocks(features, samples.ncols(), &variances);
        let order = blocks.concat();
        let gains = Array1::from_iter(order.iter().map(|&at| centres[at] * features.mean_gain(at)));
        let mut weights = Array2::from_shape_fn((rows, order.len()), |(row, at)| weight(row, order[at]));
        let (means, mut factors, mut start) = (weights.dot(&gains), Vec::new(), 0);
        for block in &blocks {
            let (own, positions) =
                (samples.select(Axis(0), block), Vec::from_iter(block.iter().map(|at| at / features.inner)));
            let couplings = Array2::from_shape_fn([features.positions; 2], |(a, b)| features.coupling(a, b));
            let mut hessian = gram(own.view());
            for ((a, b), entry) in hessian.indexed_iter_mut() {
                *entry = if b > a {
                    0.0
                } else {
                    *entry * share * couplings[[positions[a], positions[b]]]
                        + if a == b { damping } else { 0.0 }
                };
            }
            let factor = Cholesky::new(hessian, 0.5 * damping);
            if !residuals.is_empty() {
                let is_last = factors.len() + 1 == blocks.len();
                let changes = refit(
                    &factor,
                    (own, &positions),
                    (residuals.view_mut(), is_last),
                    couplings,
                    share * caution,
                );
                weights.slice_mut(s![.., start..start + block.len()]).scaled_add(1.0, &changes.t());
            }
            start += block.len();
            factors.push(factor);
        }
        Self { factorization: Arc::new(Factorization { order, factors, gains }), weights, means }
    }

    pub fn with_rows(&self, kept: &[usize]) -> Self {
        Self {
            factorization: Arc::clone(&self.factorization),
            weights: self.weights.select(Axis(0), kept),
            means: self.means.select(Axis(0), kept),
        }
    }

    /// The error of rounding every weight of a channel with a step of one.
    pub fn unit_error(&self) -> f32 {
        self.factorization.factors.iter().map(Cholesky::unit_error).sum()
    }

    /// The channels from `first` on, one for each of `steps`.
    pub fn round(&self, rounder: &Rounder, first: usize, steps: &[f32]) -> Vec<Rounded> {
        let Factorization { order, factors, gains } = &*self.factorization;
        let blank = |at: usize| Rounded {
            levels: vec![0.0; order.len()],
            error: 0.0,
            mean_loss: self.means[first + at],
        };
        let (mut rounded, mut start) = (Vec::from_iter((0..steps.len()).map(blank)), 0);
        for factor in factors {
            let (block, shape) = (start..start + factor.size(), (factor.size(), steps.len()));
            let targets = Array2::from_shape_fn(shape, |(feature, at)| {
                self.weights[[first + at, start + feature]] / steps[at]
            });
            let (levels, errors) = factor.round(targets.view(), |x| rounder.nearest(x));
            for ((rounded, levels), (error, step)) in
                rounded.iter_mut().zip(levels.columns()).zip(errors.iter().zip(steps))
            {
                order[block.clone()]
                    .iter()
                    .zip(levels)
                    .for_each(|(&feature, &level)| rounded.levels[feature] = level);
                rounded.error += error * step * step;
                rounded.mean_loss -= step * levels.dot(&gains.slice(s![block.clone()]));
            }
            start = block.end;
        }
        rounded
    }

    /// Each channel's weights, in the order of its features.
    pub fn unsorted(&self) -> impl Iterator<Item = Vec<f32>> {
        self.weights.outer_iter().map(|sorted| {
            let mut weights = vec![0.0; sorted.len()];
            self.factorization.order.iter().zip(sorted).for_each(|(&feature, &x)| weights[feature] = x);
            weights
        })
    }
}

/// Blocks of about one size. An input channel's features stay together, since they are most alike.
fn blocks(features: Features, samples: usize, variances: &[f32]) -> Vec<Vec<usize>> {
    let (most, unit) = (
        (2 * samples).clamp(LEAST_BLOCK, LARGEST_BLOCK),
        if features.taps <= LEAST_BLOCK { features.taps } else { 1 },
    );
    let length = features.inner.div_ceil(features.count().div_ceil(most)).next_multiple_of(unit);
    let block = |start: usize| {
        let part = |position: usize| {
            position * features.inner + start..position * features.inner + features.inner.min(start + length)
        };
        let mut block = Vec::from_iter((0..features.positions).flat_map(part));
        block.sort_by(|&a, &b| variances[a].total_cmp(&variances[b]));
        block
    };
    (0..features.inner).step_by(length).map(block).collect()
}

/// The change in a block's weights, a row per feature, that best explains the residuals. Unless the
/// block is the last, it is taken off them.
fn refit(
    factor: &Cholesky,
    (samples, positions): (Array2<f32>, &[usize]),
    (mut residuals, is_last): (ArrayViewMut2<f32>, bool),
    couplings: Array2<f32>,
    share: f32,
) -> Array2<f32> {
    let rows = residuals.nrows() / couplings.nrows();
    let members =
        |position: usize| Vec::from_iter((0..positions.len()).filter(|&at| positions[at] == position));
    let parts: Vec<_> = match couplings.nrows() {
        1 => vec![(members(0), samples)],
        count => (0..count)
            .map(members)
            .map(|members| (members.clone(), samples.select(Axis(0), &members)))
            .collect(),
    };
    let mut slopes = Array2::zeros((positions.len(), rows));
    for ((members, samples), residuals) in parts.iter().zip(residuals.axis_chunks_iter(Axis(0), rows)) {
        let own = product(samples.view(), residuals.t());
        members
            .iter()
            .zip(own.outer_iter())
            .for_each(|(&at, own)| slopes.row_mut(at).scaled_add(share, &own));
    }
    let changes = factor.solve(slopes.view());
    for ((members, samples), couplings) in parts.iter().zip(couplings.outer_iter()).filter(|_| !is_last) {
        let explained = product(changes.select(Axis(0), members).t(), samples.view());
        for (mut residuals, &coupling) in residuals.axis_chunks_iter_mut(Axis(0), rows).zip(couplings) {
            residuals.scaled_add(-coupling, &explained);
        }
    }
    changes
}

fn product(left: ArrayView2<f32>, right: ArrayView2<f32>) -> Array2<f32> {
    let (mut result, band) = (Array2::zeros((left.nrows(), right.ncols())), 192);
    let bands =
        Vec::from_iter(result.axis_chunks_iter_mut(Axis(0), band).zip(left.axis_chunks_iter(Axis(0), band)));
    bands
        .into_par_iter()
        .for_each(|(mut result, left)| general_mat_mul(1.0, &left, &right, 0.0, &mut result));
    result
}

/// The lower triangle of `XXᵀ`.
fn gram(samples: ArrayView2<f32>) -> Array2<f32> {
    let count = samples.nrows();
    let (mut gram, band) = (Array2::zeros((count, count)), (count / 4).clamp(32, 192));
    let bands: Vec<_> = gram.axis_chunks_iter_mut(Axis(0), band).enumerate().collect();
    bands.into_par_iter().with_max_len(1).for_each(|(nth, mut rows)| {
        let (start, end) = (nth * band, nth * band + rows.nrows());
        let (own, earlier) = (samples.slice(s![start..end, ..]), samples.slice(s![..end, ..]));
        general_mat_mul(1.0, &own, &earlier.t(), 0.0, &mut rows.slice_mut(s![.., ..end]));
    });
    gram
}
