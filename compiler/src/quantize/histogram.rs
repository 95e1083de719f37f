//! A channel's values before their activation, and the error that a given scale leaves in them.

use super::activation::Activation;
use rayon::prelude::*;
use ufo_ir::geometry::Shape;
use ufo_ir::program::Saturation;

const BINS: usize = 192;

/// The distribution of one channel before its activation.
#[derive(Clone)]
pub struct Histogram {
    points: Vec<Point>,
    pub low: f32,
    pub high: f32,
    pub deviation: f32,
    /// How much of a small error in the channel gets through the activation, in variance.
    pub error_gain: f32,
}

#[derive(Clone)]
struct Point {
    x: f32,
    y: f32,
    weight: f32,
    slope_squared: f32,
}

impl Histogram {
    /// One per channel of `batch`.
    pub fn of_channels(batch: &[Vec<f32>], shape: Shape, activation: Activation) -> Vec<Self> {
        let channel = |channel: usize| {
            Self::new(
                || batch.iter().map(move |row| &row[channel * shape.area()..][..shape.area()]),
                activation,
            )
        };
        (0..shape.channels).into_par_iter().map(channel).collect()
    }

    fn new<'a, I: Iterator<Item = &'a [f32]>>(planes: impl Fn() -> I, activation: Activation) -> Self {
        let values = || planes().flatten().copied();
        let (low, high) = values().fold((f32::MAX, f32::MIN), |(low, high), x| {
            (if x < low { x } else { low }, if x > high { x } else { high })
        });
        let width = ((high - low) / BINS as f32).max(1e-4 * low.abs().max(high.abs())).max(1e-30);
        let (mut counts, per_unit) = ([0u32; BINS], width.recip());
        values().for_each(|x| counts[(((x - low) * per_unit) as usize).min(BINS - 1)] += 1);
        let total = counts.iter().sum::<u32>() as f32;
        let bins = counts.iter().zip(0..).filter(|bin| *bin.0 > 0);
        let mut samples: Vec<(f32, f32)> =
            bins.map(|(&count, bin)| (low + (bin as f32 + 0.5) * width, count as f32 / total)).collect();
        let mean: f32 = samples.iter().map(|(x, weight)| x * weight).sum();
        let deviation = samples.iter().map(|(x, weight)| (x - mean).powi(2) * weight).sum::<f32>().sqrt();
        // Unseen inputs reach further than these did.
        for (reach, share) in [(0.5, 0.7), (1.5, 0.2), (3.0, 0.02)] {
            samples.extend([low - reach * deviation, high + reach * deviation].map(|x| (x, share / total)));
        }
        let point = |(x, weight): (f32, f32)| {
            let slope = (activation.apply(x + width) - activation.apply(x - width)) / (2.0 * width);
            Point { x, y: activation.apply(x), weight, slope_squared: slope * slope }
        };
        let points: Vec<Point> = samples.into_iter().map(point).collect();
        let error_gain = points.iter().map(|point| point.weight * point.slope_squared).sum();
        Self { points, low, high, deviation, error_gain }
    }

    /// The mean squared error after the activation, if its operand is rounded to `scale` and clamped.
    pub fn error(&self, activation: Activation, to: Saturation, scale: f32) -> f32 {
        let (bottom, top) = (to.range().low as f32 * scale, to.range().high as f32 * scale);
        let (at_bottom, at_top) = (activation.apply(bottom), activation.apply(top));
        let error = |point: &Point| {
            let squared = match point.x {
                x if x > top => (point.y - at_top).powi(2),
                x if x < bottom => (point.y - at_bottom).powi(2),
                _ => 0.0,
            };
            point.weight * (squared + point.slope_squared * (scale * scale / 12.0).min(point.x * point.x))
        };
        self.points.iter().map(error).sum()
    }

    pub fn magnitude(&self) -> f32 {
        self.high.max(-self.low)
    }
}
