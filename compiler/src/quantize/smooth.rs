//! GELU, SiLU and their like, as a ReLU less a short public table. That needs one scale for all channels,
//! which the curve itself sets. High bits cost little here, so the widest channel sets the range for all, and
//! one that slept through calibration is safe.

use super::activation::{Activation, Smooth};
use super::context::Context;
use crate::numeric::quantile;
use ufo_ir::table::SmoothRelu;
use ufo_ir::verify::MAX_PUBLIC_INDEX_BITS;

/// The distances from zero at which a dip may end.
const REACHES: [f32; 7] = [2.0, 3.0, 4.0, 6.0, 8.0, 12.0, 16.0];
/// A dip is never steeper than one half, so its table may have coarser steps than the result.
const COARSER_BITS: u32 = 2;
const WIDEST: u32 = 20;
/// The common step is too coarse if more than this share of the channels vary by under this share of the reach.
const FAINT_CHANNELS: f32 = 0.1;
const FAINT: f32 = 1.0 / 32.0;

impl Smooth {
    /// For an `activation` of the float node `sum` that is asked for in `bits` bits, if this method suits both.
    pub fn new(context: Context, activation: Activation, sum: usize, bits: u32) -> Option<Self> {
        let index_bits = bits.saturating_sub(COARSER_BITS).clamp(1, MAX_PUBLIC_INDEX_BITS);
        let step_at = |reach: f32| reach / (1 << (index_bits + COARSER_BITS)) as f32;
        let reach = REACHES.into_iter().find(|&reach| dip_ends(activation, reach, step_at(reach) / 2.0))?;
        let (area, rows) = (context.graph.nodes[sum].shape.area(), &context.floats[sum]);
        let extent = |channel: usize| {
            let values = || rows.iter().flat_map(move |row| &row[channel * area..][..area]);
            let (count, highest) = ((rows.len() * area) as f32, values().fold(0f32, |high, &x| high.max(x)));
            let mean = values().sum::<f32>() / count;
            ((values().map(|x| (x - mean).powi(2)).sum::<f32>() / count).sqrt(), highest)
        };
        let (deviations, highs): (Vec<f32>, Vec<f32>) =
            (0..context.graph.nodes[sum].shape.channels).map(extent).unzip();
        let (step, top) = (step_at(reach), context.wide_margin() * highs.into_iter().fold(reach, f32::max));
        let bits = (top / step).log2().ceil() as u32;
        (bits <= WIDEST && quantile(deviations, FAINT_CHANNELS) >= FAINT * reach).then_some(Self {
            step,
            bits,
            index_bits,
        })
    }

    /// For an accumulator with `shift` more low bits than the result, which is clamped to `bits`.
    pub fn op(self, activation: Activation, shift: u32, bits: u32) -> SmoothRelu {
        let at = |index: u32| (index as f32 + 0.5) * (1 << COARSER_BITS) as f32 * self.step;
        let dips =
            (0..1 << self.index_bits).map(|index| (dip(activation, at(index)) / self.step).round() as i64);
        SmoothRelu { shift, bits, dip_shift: shift + COARSER_BITS, dips: dips.collect() }
    }
}

fn dip(activation: Activation, x: f32) -> f32 {
    x.max(0.0) - activation.apply(x)
}

/// Whether the curve's dip is alike on both sides and small, and ends at `reach`, to within `error`.
fn dip_ends(activation: Activation, reach: f32, error: f32) -> bool {
    let is_even = |x: f32| {
        (dip(activation, x) - dip(activation, -x)).abs() <= error && dip(activation, x).abs() <= reach
    };
    let is_over = |x: f32| [x, -x].iter().all(|&x| dip(activation, x).abs() <= error + 1e-6 * x.abs());
    (0..256)
        .all(|place| is_even(reach * place as f32 / 256.0) && is_over(reach * (place as f32 / 16.0).exp2()))
}
