//! A channel's values before their activation, and the error that a given scale leaves in them.

use super::activation::Activation;
use rayon::prelude::*;
use ufo_ir::geometry::Shape;
use ufo_ir::program::Saturation;

const BINS: usize = 192;
const LANES: usize = 8;
/// How many elements a clamped peak is taken to spoil. Their errors also share a sign, so that
/// later layers do not average them away as they do roundings.
const PLACES_IN_A_PEAK: usize = 20;
/// A curve counts as flat where it moves by less than this share of its span.
const FLAT: f32 = 1.0 / 16384.0;

/// The distribution of one channel before its activation.
#[derive(Clone)]
pub struct Histogram {
    points: Vec<Points>,
    pub low: f32,
    pub high: f32,
    pub deviation: f32,
    /// How much of a small error in the channel gets through the activation, in variance.
    pub error_gain: f32,
    /// A table's curve is flat below this, as hard swish is below -3.
    flat_below: f32,
}

/// A vector of them; those of no weight fill it up.
#[derive(Clone, Default)]
struct Points {
    x: [f32; LANES],
    y: [f32; LANES],
    weight: [f32; LANES],
    slope_squared: [f32; LANES],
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
        let (depths, heights): (Vec<f32>, Vec<f32>) =
            planes().map(extremes).map(|(low, high)| (-low, high)).unzip();
        let (below, above) = (Tail::of(depths), Tail::of(heights));
        let (low, high) = (-below.end, above.end);
        let width = ((high - low) / BINS as f32).max(1e-4 * low.abs().max(high.abs())).max(1e-30);
        let (mut counts, per_unit) = ([0u32; BINS], width.recip());
        values().for_each(|x| counts[(((x - low) * per_unit) as usize).min(BINS - 1)] += 1);
        let total = counts.iter().sum::<u32>() as f32;
        let bins = counts.iter().zip(0..).filter(|bin| *bin.0 > 0);
        let mut samples: Vec<(f32, f32)> =
            bins.map(|(&count, bin)| (low + (bin as f32 + 0.5) * width, count as f32 / total)).collect();
        let mean: f32 = samples.iter().map(|(x, weight)| x * weight).sum();
        let deviation = samples.iter().map(|(x, weight)| (x - mean).powi(2) * weight).sum::<f32>().sqrt();
        // Unseen inputs reach further than these did, and in a map they do so in many places at once.
        let places = planes().next().map_or(1, <[f32]>::len).min(PLACES_IN_A_PEAK) as f32;
        for (reach, share) in [(0.5, 0.7), (1.5, 0.2), (3.0, 0.02)] {
            let beyond = |tail: &Tail| tail.end + reach * deviation.max(tail.mean_excess);
            samples.extend([-beyond(&below), beyond(&above)].map(|x| (x, places * share / total)));
        }
        let (mut points, mut error_gain) = (vec![Points::default(); samples.len().div_ceil(LANES)], 0.0);
        for (nth, (x, weight)) in samples.into_iter().enumerate() {
            let slope = (activation.apply(x + width) - activation.apply(x - width)) / (2.0 * width);
            let (points, at) = (&mut points[nth / LANES], nth % LANES);
            (points.x[at], points.y[at]) = (x, activation.apply(x));
            (points.weight[at], points.slope_squared[at]) = (weight, slope * slope);
            error_gain += weight * (slope * slope);
        }
        Self { points, low, high, deviation, error_gain, flat_below: flat_below(activation, high.max(-low)) }
    }

    /// The value that a table's index of zero stands for. Indices where the curve is flat would be
    /// wasted, so they are moved up, and a table of half the length does as well.
    pub fn centre(&self, to: Saturation, scale: f32) -> f32 {
        (self.flat_below - to.range().low as f32 * scale).max(0.0)
    }

    /// The mean squared error after the activation, if its operand is rounded to `scale` and clamped.
    pub fn error(&self, activation: Activation, to: Saturation, scale: f32) -> f32 {
        let [bottom, top] =
            [to.range().low, to.range().high].map(|end| self.centre(to, scale) + end as f32 * scale);
        let (at_bottom, at_top) = (activation.apply(bottom), activation.apply(top));
        let (rounding, mut sums) = (scale * scale / 12.0, [0f32; LANES]);
        for Points { x, y, weight, slope_squared } in &self.points {
            for at in 0..LANES {
                let below = if x[at] < bottom { at_bottom } else { y[at] };
                let clamped = if x[at] > top { at_top } else { below };
                let rounded = if x[at] * x[at] < rounding { x[at] * x[at] } else { rounding };
                sums[at] += weight[at] * ((y[at] - clamped).powi(2) + slope_squared[at] * rounded);
            }
        }
        sums.iter().sum()
    }

    pub fn magnitude(&self) -> f32 {
        self.high.max(-self.low)
    }
}

/// For a channel whose values reach this far from zero. Minus infinity where no table is made, or nothing is flat.
fn flat_below(activation: Activation, reach: f32) -> f32 {
    const STEPS: usize = 256;
    if !matches!(activation, Activation::Table(_)) {
        return f32::NEG_INFINITY;
    }
    let (start, far) = (-2.0 * reach, activation.apply(-16.0 * reach));
    let allowed = FLAT * (activation.apply(reach) - far).abs().min(reach);
    let grid = (0..=STEPS).map(|step| start * (1.0 - step as f32 / STEPS as f32));
    grid.take_while(|&x| (activation.apply(x) - far).abs() <= allowed).last().unwrap_or(f32::NEG_INFINITY)
}

/// One end of a channel's distribution, from how far each calibration input reaches towards it.
struct Tail {
    end: f32,
    /// By how much an input that sets a new record can be expected to beat the old one.
    mean_excess: f32,
}

impl Tail {
    fn of(mut reaches: Vec<f32>) -> Self {
        reaches.sort_by(|a, b| b.total_cmp(a));
        let count = (reaches.len() / 4).min(8);
        let excess: f32 = reaches[..count].iter().map(|reach| reach - reaches[count]).sum();
        Self { end: reaches[0], mean_excess: excess / count.max(1) as f32 }
    }
}

fn extremes(plane: &[f32]) -> (f32, f32) {
    plane.iter().fold((f32::MAX, f32::MIN), |(low, high), &x| {
        (if x < low { x } else { low }, if x > high { x } else { high })
    })
}
