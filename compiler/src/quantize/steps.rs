//! Chooses a layer's public shift and its secret step per channel.
//!
//! A channel's step is the resolution of its weights, and `2^shift` steps are the resolution of its
//! activation. So one number serves both, and is put where the two errors together are least. The layer's
//! ring is its worst channel's, so a few channels may get coarser steps to spare all others a bit.

use super::activation::{Activation, LARGEST_MULTIPLE, Smooth};
use super::histogram::Histogram;
use super::weight_error::WeightError;
use crate::numeric::quantile;
use rayon::prelude::*;
use std::ops::RangeInclusive;
use ufo_ir::program::Saturation;

/// Steps are tried at this many per doubling.
const PER_OCTAVE: f32 = 8.0;
/// The shift of a layer that has no weights; it sets the precision of the skips' multipliers.
const RESCALING_SHIFT: u32 = 8;
/// No multiplier of a skip is larger.
pub const LARGEST_MULTIPLIER: f32 = 32767.0;
/// A layer's step is coarse enough that no skip's gain is more steps than this.
pub const STEPS_IN_A_GAIN: f32 = 4096.0;

/// A bit of a large layer's ring is worth this factor in its squared error. Narrower weights or
/// activations would save it at a factor of two.
const ERROR_PER_RING_BIT: f32 = 1.3;
/// The same for a small layer's clamp that ends at its cap, which saves a comparison per element.
const ERROR_PER_CAP: f32 = 1.5;
/// With so many levels under a cap, every channel gets at least its own range and the median channel's.
const LEVELS_WITHOUT_CLAMPING: f32 = 255.0;
/// Rounding the weights can raise their norm by about this much.
const NORM_MARGIN: f32 = 1.03;

/// One channel of a skip connection.
#[derive(Clone, Copy)]
pub struct SkipChannel {
    /// The real value that one of its steps adds to the sum.
    pub gain: f32,
    /// In its own steps.
    pub mean: f32,
    pub variance: f32,
    pub magnitude: f32,
}

pub struct Channel {
    pub weights: WeightError,
    pub skips: Vec<SkipChannel>,
    pub values: Histogram,
    /// The largest magnitude of its sum under any input, or zero if the ring is not worth any error.
    pub bound: f32,
}

impl Channel {
    /// The least step at which it fits a ring of so many bits.
    fn step_in(&self, ring: i32) -> f32 {
        NORM_MARGIN * self.bound * (1.0 - ring as f32).exp2()
    }
}

pub struct StepProblem<'a> {
    pub channels: &'a [Channel],
    /// Channels with the same number here get one step.
    pub ties: &'a [usize],
    pub activation: Activation<'a>,
    pub to: Saturation,
    pub has_weights: bool,
    /// The bits by which the operand and the weights together exceed eight each. The accumulator
    /// needs as many more, or a wider operand would only leave the weights fewer.
    pub extra_bits: u32,
    /// Whether the calibration inputs show the real ranges; if not, wide margins are kept.
    pub representative: bool,
    /// If no channel may be clamped: the magnitude that even a quiet one is taken to reach.
    pub least_magnitude: Option<f32>,
    /// How high the median channel gets.
    pub typical_high: f32,
}

pub struct Steps {
    pub shift: u32,
    pub steps: Vec<f32>,
    error: f32,
    /// The bits that the channels' bounds need.
    ring: i32,
}

/// What confines the steps, besides their channels.
#[derive(Clone, Copy)]
struct Frame {
    shift: u32,
    largest_scale: f32,
    ring: Option<i32>,
}

impl Steps {
    fn loss(&self) -> f32 {
        self.error * ERROR_PER_RING_BIT.powi(self.ring)
    }

    /// Raises each step to the coarse grid of those that a plan may show.
    pub fn into_public(self) -> Self {
        Self { steps: self.steps.iter().map(|&step| on_public_grid(step)).collect(), ..self }
    }

    /// Raises each step to a whole multiple of one unit. The median one loses a tenth of a bit on average.
    pub fn into_multiples(self) -> Self {
        let [median, largest] = [0.5, 1.0].map(|share| quantile(self.steps.clone(), share));
        let unit = (median / 8.0).max(largest / LARGEST_MULTIPLE);
        let raised = |step: &f32| (step / unit - 1e-3).ceil().max(1.0) * unit;
        Self { steps: self.steps.iter().map(raised).collect(), ..self }
    }
}

impl StepProblem<'_> {
    /// One step for all channels, on a coarse grid, since the plan may show it.
    pub fn uniform(&self) -> Steps {
        let top = self.to.range().high as f32;
        let largest = |of: &dyn Fn(&Channel) -> f32| self.channels.iter().map(of).fold(0.0, f32::max);
        let gain = largest(&|channel| channel.skips.iter().fold(0.0, |gain, skip| skip.gain.abs().max(gain)));
        let least = largest(&|channel| channel.weights.covering)
            .max(gain / STEPS_IN_A_GAIN)
            .max(largest(&|channel| channel.values.magnitude()) / (2e6 * (self.extra_bits as f32).exp2()));
        let step = if least > 0.0 { on_public_grid(least) } else { 1.0 };
        let (step, shift) = match self.activation {
            Activation::Exact => (step, 0),
            Activation::Fixed { step: scale, .. } | Activation::Smooth(_, Smooth { step: scale, .. }) => {
                // The slack lets weights that the model put on this very grid stay on it.
                let shift = (scale / least.max(scale / 2e6) * 1.000_1).log2().floor().max(0.0);
                (scale / shift.exp2(), shift as u32)
            }
            _ => (
                step,
                (1.5 * largest(&|channel| channel.values.magnitude()) / (top * step)).log2().ceil().max(0.0)
                    as u32,
            ),
        };
        Steps { shift, steps: vec![step; self.channels.len()], error: 0.0, ring: 0 }
    }

    /// The shift and steps with the least error for their cost.
    pub fn per_channel(&self) -> Steps {
        let tables = self.error_tables();
        let free = self.best(&tables, self.shifts(), f32::INFINITY);
        let bounded = self.scale_at_cap().map(|scale| self.best(&tables, self.shifts(), scale));
        bounded.filter(|bounded| bounded.loss() <= ERROR_PER_CAP * free.loss()).unwrap_or(free)
    }

    /// Steps at which the clamp ends at the cap, if the median channel's weights can then keep about the bits
    /// that were asked for. Their codebook has `spare_bits` more, for the channels with large weights.
    pub fn under_cap(&self, spare_bits: u32) -> Option<Steps> {
        let (largest_scale, top) = (self.scale_at_cap()?, self.to.range().high as f32);
        let shift = |channel: &Channel| {
            let scale = (channel.values.high.max(self.margin(&channel.values)) / top).min(largest_scale);
            (scale / channel.weights.best().0).log2() - spare_bits as f32
        };
        let live = self.channels.iter().filter(|channel| channel.values.high > 0.0).map(shift);
        let live = Some(Vec::from_iter(live)).filter(|shifts| !shifts.is_empty())?;
        let wanted = (quantile(live, 0.5).ceil() as u32).min(*self.shifts().end());
        let steps = self.best(&self.error_tables(), wanted.saturating_sub(1)..=wanted + 1, largest_scale);
        steps.error.is_finite().then_some(steps)
    }

    fn scale_at_cap(&self) -> Option<f32> {
        let Activation::Relu { cap } = self.activation else { return None };
        cap.is_finite().then(|| cap / self.to.range().high as f32)
    }

    fn error_tables(&self) -> Vec<ErrorTable> {
        self.channels.par_iter().map(|channel| ErrorTable::new(self, &channel.values)).collect()
    }

    /// First each shift with the ring that it comes to, then narrower rings around the best.
    fn best(&self, tables: &[ErrorTable], shifts: RangeInclusive<u32>, largest_scale: f32) -> Steps {
        let best_of = |frames: Vec<(u32, Option<i32>)>| {
            let frames = frames.into_par_iter().map(|(shift, ring)| Frame { shift, largest_scale, ring });
            frames.map(|frame| self.within(tables, frame)).min_by(|a, b| a.loss().total_cmp(&b.loss()))
        };
        let loose = best_of(shifts.clone().map(|shift| (shift, None)).collect()).expect("there is a shift");
        let near = shifts.filter(|shift| loose.ring > 0 && shift.abs_diff(loose.shift) <= 1);
        let narrower = near.flat_map(|shift| {
            let ring = loose.ring + shift as i32 - loose.shift as i32;
            (1..=3).map(move |cut| (shift, Some(ring - cut)))
        });
        best_of(narrower.collect()).filter(|tight| tight.loss() < loose.loss()).unwrap_or(loose)
    }

    fn shifts(&self) -> RangeInclusive<u32> {
        if self.has_weights { 0..=20 + self.extra_bits } else { RESCALING_SHIFT..=RESCALING_SHIFT }
    }

    fn within(&self, tables: &[ErrorTable], Frame { shift, largest_scale, ring }: Frame) -> Steps {
        let (factor, top) = ((shift as f32).exp2(), self.to.range().high.max(1) as f32);
        let widest = self.channels.iter().map(|channel| channel.values.magnitude()).fold(1e-20, f32::max);
        let bounds = |channel: &Channel| {
            // Without these floors a dead channel's bias or skip would widen the whole ring.
            let reach = channel
                .skips
                .iter()
                .map(|skip| skip.gain.abs() * skip.magnitude)
                .fold(channel.values.magnitude(), f32::max);
            let multiplier =
                channel.skips.iter().map(|skip| skip.gain.abs() / LARGEST_MULTIPLIER).fold(0.0, f32::max);
            let margin = self.margin(&channel.values);
            let range = (reach / 16.0).max(widest * 1e-5).min(largest_scale * top).max(margin);
            let least = channel.weights.least_step().max(multiplier).max(range / (top * factor));
            let least = ring.map_or(least, |ring| least.max(channel.step_in(ring)));
            [least, 8.0 * least.max(reach / (top * factor)).max(channel.weights.covering), margin]
        };
        let error = |at: usize, step: f32| {
            let channel = &self.channels[at];
            let mismatch =
                |skip: &SkipChannel| (skip.gain - (skip.gain / step).round() * step).powi(2) * skip.variance;
            let before = channel.weights.at(step) + channel.skips.iter().map(mismatch).sum::<f32>();
            before * channel.values.error_gain.max(0.02) + tables[at].at(step * factor)
        };
        let choose = |tied: &[usize]| {
            let each = tied.iter().map(|&at| bounds(&self.channels[at]));
            let [least, most, margin] =
                each.fold([0f32; 3], |all, own| [0, 1, 2].map(|at| all[at].max(own[at])));
            let most = most.min(largest_scale / factor);
            if least > most * 1.001 && margin < least * top * factor * 0.999 {
                return (least, f32::INFINITY);
            }
            let (count, skips) =
                (((most / least).log2() * PER_OCTAVE).max(0.0) as usize, &self.channels[tied[0]].skips);
            let trials = (0..=count)
                .map(|trial| snap(most / (trial as f32 / PER_OCTAVE).exp2(), skips, (least, most)));
            let errors = trials.map(|step| (step, tied.iter().map(|&at| error(at, step)).sum::<f32>()));
            errors.min_by(|a, b| a.1.total_cmp(&b.1)).expect("there is a trial")
        };
        let (mut order, mut steps, mut error) =
            (Vec::from_iter(0..tables.len()), vec![0.0; tables.len()], 0.0);
        order.sort_by_key(|&at| self.ties[at]);
        for tied in order.chunk_by(|&a, &b| self.ties[a] == self.ties[b]) {
            let (step, own) = choose(tied);
            tied.iter().for_each(|&at| steps[at] = step);
            error += own;
        }
        let ratios = self.channels.iter().zip(&steps).map(|(channel, step)| channel.step_in(0) / step);
        Steps { shift, ring: (ratios.fold(1.0, f32::max).log2() - 1e-4).ceil() as i32, steps, error }
    }

    /// The least range that a channel must keep when its calibration cannot be trusted.
    fn margin(&self, values: &Histogram) -> f32 {
        match self.activation {
            Activation::Relu { cap } if self.representative && cap.is_finite() => {
                // A channel that slept through calibration may reach the cap. Bits go to range and precision alike.
                let room = (self.to.range().high as f32 / LEVELS_WITHOUT_CLAMPING).sqrt();
                (room * values.high.max(self.typical_high)).min(cap)
            }
            _ if self.representative => {
                self.least_magnitude.map_or(0.0, |least| 1.25 * values.magnitude().max(least))
            }
            Activation::Relu { cap } => (1.5 * values.high.max(0.0) + 4.0 * values.deviation).min(cap),
            _ => 1.5 * values.magnitude() + 2.0 * values.deviation,
        }
    }
}

fn on_public_grid(step: f32) -> f32 {
    ((4.0 * step.log2()).ceil() / 4.0).exp2()
}

/// The nearest step at which the first skip's multiplier is exact, if one is within `bounds`.
fn snap(step: f32, skips: &[SkipChannel], (least, most): (f32, f32)) -> f32 {
    let exact = skips.first().map(|skip| skip.gain.abs() / (skip.gain.abs() / step).round());
    exact.filter(|exact| (least..=most).contains(exact)).unwrap_or(step)
}

/// A channel's activation error at every scale near its own range.
struct ErrorTable {
    least: f32,
    errors: Vec<f32>,
}

impl ErrorTable {
    fn new(problem: &StepProblem, values: &Histogram) -> Self {
        let least = values.magnitude().max(1e-20) / (32.0 * problem.to.range().high.max(1) as f32);
        let error = |index: usize| {
            values.error(problem.activation, problem.to, least * (index as f32 / PER_OCTAVE).exp2())
        };
        Self { least, errors: (0..(16.0 * PER_OCTAVE) as usize).map(error).collect() }
    }

    fn at(&self, scale: f32) -> f32 {
        let index = ((scale / self.least).log2() * PER_OCTAVE).max(0.0);
        let [below, above] =
            [0, 1].map(|next| self.errors[(index as usize + next).min(self.errors.len() - 1)]);
        below + (above - below) * index.fract()
    }
}
