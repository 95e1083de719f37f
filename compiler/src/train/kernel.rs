//! The trainable weights of one linear op: a convolution's, or a skip's multipliers.
//!
//! A level is the nearest to its latent times the gain of its output channel. Weights come in
//! rows, and the rows cycle through the output channels, in the Winograd domain too.

use super::adam::{Adam, Schedule};
use super::latents::Latents;
use crate::numeric::linear::{FloatLinear, add_scaled};
use crate::quantize::{Quantized, Rounder};
use ndarray::aview1;
use ufo_ir::linear::Linear;
use ufo_ir::program::Value;

/// A latent starts at most this many gaps from its level, on the side of the unrounded weight.
const START_REACH: f32 = 0.25;
/// Fine layers among coarse ones move as if they had this share of the others' coarseness.
const FINE_RATE: f32 = 0.5;
/// A gain moves a whole channel, so it takes smaller steps than one weight does.
const GAIN_RATE: f32 = 0.05;
/// What remains of a gain after a step that would have overflowed its channel.
const RETREAT: f32 = 0.998;
/// Keeps a gain from underflowing in a long run that retreats often.
const LEAST_GAIN: f32 = 1e-9;

pub struct Kernel {
    pub value: Value,
    pub linear: Linear,
    pub product: FloatLinear,
    rounder: Rounder,
    /// The mean distance between neighbouring levels.
    gap: f32,
    /// Per channel: the root mean square of its first levels.
    sizes: Vec<f32>,
    /// Per weight: what a level of one adds to its channel's mean.
    pub means: Vec<f32>,
    /// Per weight: the loss's second derivative.
    pub curvatures: Vec<f32>,
    pub levels: Vec<f32>,
    latents: Latents,
    gains: Vec<f32>,
    latent_adam: Adam,
    gain_adam: Adam,
}

impl Kernel {
    /// Starts at the quantizer's levels, whose errors make up for each other.
    pub fn new(start: &Quantized, value: Value, linear: &Linear, unrounded: Option<&[f32]>) -> Self {
        let product = FloatLinear::of(&start.program, &start.program[value], linear);
        let rounder = Rounder::new(linear.codebook.clone());
        let latents = Latents::new(&linear.codebook, start.weights.codes(linear.weights));
        let (count, channels) = (latents.values.len(), product.output.channels);
        let mut kernel = Self {
            value,
            linear: linear.clone(),
            product,
            gap: (rounder.high - rounder.low) / ((1u32 << linear.codebook.bits()) - 1) as f32,
            rounder,
            sizes: Vec::new(),
            means: vec![0.0; count],
            curvatures: vec![0.0; count],
            levels: latents.values.clone(),
            latents,
            gains: vec![1.0; channels],
            latent_adam: Adam::new(count),
            gain_adam: Adam::new(channels),
        };
        let energies = kernel.channel_dots(&kernel.levels, &kernel.levels);
        kernel.sizes = energies.iter().map(|energy| (energy / (count / channels) as f32).sqrt()).collect();
        unrounded.into_iter().for_each(|unrounded| kernel.lean_towards(unrounded));
        kernel
    }

    fn lean_towards(&mut self, unrounded: &[f32]) {
        let reach = START_REACH * self.gap;
        let step = |(&level, unrounded): (&f32, &f32)| {
            let step = (unrounded - level).clamp(-reach, reach);
            if self.rounder.nearest(level + step) == level { step } else { 0.0 }
        };
        let steps: Vec<f32> = self.levels.iter().zip(unrounded).map(step).collect();
        self.latents.shift(0, &steps, self.bounds(1.0));
    }

    /// The gap between levels, relative to a typical weight; at most one.
    pub fn coarseness(&self) -> f32 {
        self.sizes.iter().map(|size| self.gap / size.max(self.gap)).sum::<f32>() / self.sizes.len() as f32
    }

    /// Per channel: what `levels` add to its mean.
    pub fn channel_means(&self, levels: &[f32]) -> Vec<f32> {
        self.channel_dots(levels, &self.means)
    }

    /// The bias takes back what a weight does to its channel's mean, so the weight's gradient
    /// loses that share. Otherwise the mean of a ReLU's output would dominate every gradient.
    pub fn centre(&self, gradient: &mut [f32], bias_gradient: &[f32]) {
        let rows = gradient.chunks_exact_mut(self.inner()).zip(self.means.chunks_exact(self.inner()));
        for ((row, means), slope) in rows.zip(bias_gradient.iter().cycle()) {
            add_scaled(row, -slope, means);
        }
    }

    /// Takes a step against the centred `gradient`, and returns the levels that it leads to.
    pub fn propose(&mut self, mut gradient: Vec<f32>, schedule: Schedule, coarseness: f32) -> Vec<f32> {
        let gain_gradient = self.pull(&mut gradient, schedule.pull);
        let gain_steps = self.gain_adam.steps(gain_gradient, GAIN_RATE * coarseness * schedule.rate);
        self.gains
            .iter_mut()
            .zip(gain_steps)
            .for_each(|(gain, step)| *gain = (*gain * (1.0 + step)).max(LEAST_GAIN));
        let mut steps = self.latent_adam.steps(gradient, schedule.rate);
        let (inner, mut levels) = (self.inner(), Vec::with_capacity(steps.len()));
        for (row, steps) in steps.chunks_exact_mut(inner).enumerate() {
            let (gain, size) = (self.gains[row % self.gains.len()], self.sizes[row % self.gains.len()]);
            let unit = self.gap.max(FINE_RATE * coarseness * size) / gain;
            steps.iter_mut().for_each(|step| *step *= unit);
            self.latents.shift(row * inner, steps, self.bounds(gain));
            let latents = &self.latents.values[row * inner..][..inner];
            levels.extend(latents.iter().map(|latent| self.rounder.nearest(gain * latent)));
        }
        levels
    }

    /// Adds to the gradient at a level what the curvature predicts it to be at the latent. A plain
    /// straight-through gradient drives a weight whose best value lies between two levels back and
    /// forth across their boundary; with this it settles on the better side. Returns the gains' gradient.
    fn pull(&self, gradient: &mut [f32], strength: f32) -> Vec<f32> {
        let (inner, mut gain_gradient) = (self.inner(), vec![0.0; self.gains.len()]);
        for (row, slopes) in gradient.chunks_exact_mut(inner).enumerate() {
            let [latents, levels, curvatures] = [&self.latents.values, &self.levels, &self.curvatures]
                .map(|all| &all[row * inner..][..inner]);
            let channel = row % self.gains.len();
            for (at, slope) in slopes.iter_mut().enumerate() {
                let scaled = self.gains[channel] * latents[at];
                *slope += strength * curvatures[at] * (scaled - levels[at]);
                // No gain changes a weight that is clipped.
                let inside = (self.rounder.low < scaled) & (scaled < self.rounder.high);
                gain_gradient[channel] += if inside { *slope * scaled } else { 0.0 };
            }
        }
        gain_gradient
    }

    /// Takes the `proposed` levels in the channels that they fit. The others keep theirs, and
    /// scale their latents back until a proposal fits again.
    pub fn settle(&mut self, proposed: &[f32], fits: &[bool]) {
        let inner = self.inner();
        let rows = self.levels.chunks_exact_mut(inner).zip(proposed.chunks_exact(inner));
        for ((levels, proposed), _) in rows.zip(fits.iter().cycle()).filter(|(_, fits)| **fits) {
            levels.copy_from_slice(proposed);
        }
        self.gains.iter_mut().zip(fits).filter(|(_, fits)| !**fits).for_each(|(gain, _)| *gain *= RETREAT);
    }

    pub fn codes(&self, levels: &[f32]) -> Vec<u16> {
        levels.iter().map(|&level| self.rounder.code(level)).collect()
    }

    pub fn state(&mut self) -> impl Iterator<Item = &mut [f32]> {
        let adams = [self.latent_adam.state(), self.gain_adam.state()].into_iter().flatten();
        [&mut self.levels[..], &mut self.gains[..]].into_iter().chain(self.latents.state()).chain(adams)
    }

    fn bounds(&self, gain: f32) -> (f32, f32) {
        ((self.rounder.low - self.gap / 2.0) / gain, (self.rounder.high + self.gap / 2.0) / gain)
    }

    fn inner(&self) -> usize {
        self.product.size().inner
    }

    fn channel_dots(&self, left: &[f32], right: &[f32]) -> Vec<f32> {
        let mut dots = vec![0.0; self.gains.len()];
        for (row, (left, right)) in
            left.chunks_exact(self.inner()).zip(right.chunks_exact(self.inner())).enumerate()
        {
            dots[row % self.gains.len()] += aview1(left).dot(&aview1(right));
        }
        dots
    }
}
