//! A layer's skips, each of which joins the sum as a secret integer multiple per channel.

use super::builder::{Builder, Tensor};
use super::steps::{LARGEST_MULTIPLIER, SkipChannel};
use rayon::prelude::*;
use ufo_ir::program::Value;

/// One skip connection, as a term of a layer's sum.
pub struct SkipTerm {
    pub input: Tensor,
    pub channels: Vec<SkipChannel>,
}

impl SkipTerm {
    /// `gains` are the float model's factors, one per channel.
    pub fn new(input: Tensor, gains: &[f32]) -> Self {
        Self { channels: channel_statistics(&input, gains), input }
    }

    /// Rounds the multipliers at `steps` and adds the linear op. The `biases` take the mean error.
    pub fn push(&self, builder: &mut Builder, steps: &[f32], biases: &mut [f32]) -> Value {
        let multiplier = |((channel, step), bias): ((&SkipChannel, &f32), &mut f32)| {
            let multiplier = (channel.gain / step).round().clamp(-LARGEST_MULTIPLIER, LARGEST_MULTIPLIER);
            // A large multiplier is nearly exact, and then zero should stay zero.
            if multiplier.abs() < 256.0 {
                *bias += (channel.gain - multiplier * step) * channel.mean;
            }
            multiplier as i64
        };
        let multipliers: Vec<i64> = self.channels.iter().zip(steps).zip(biases).map(multiplier).collect();
        builder.push_integers(self.input.value, steps.len(), &multipliers)
    }
}

fn channel_statistics(skip: &Tensor, gains: &[f32]) -> Vec<SkipChannel> {
    let area = skip.shape.area();
    let channel = |channel: usize| {
        let values = skip.data.iter().take(64).flat_map(|row| &row[channel * area..][..area]);
        let (count, sum, squares) = values.fold((0.0, 0.0, 0.0), |(count, sum, squares), &x| {
            (count + 1.0, sum + f64::from(x), squares + f64::from(x).powi(2))
        });
        let (mean, magnitude) = (sum / count, skip.range.magnitude() as f32);
        // The floor keeps a channel that happened to be quiet from being dropped.
        let variance = ((squares / count - mean * mean) as f32).max((magnitude / 32.0).powi(2));
        SkipChannel { gain: gains[channel] * skip.scales[channel], mean: mean as f32, variance, magnitude }
    };
    (0..skip.shape.channels).into_par_iter().map(channel).collect()
}
