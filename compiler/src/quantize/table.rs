//! An activation as a lookup table: a plain one, or a shorter one of line segments where that is as
//! accurate and sends less.

use super::activation::OutputSpec;
use super::ties;
use rayon::prelude::*;
use ufo_ir::ot::LANES;
use ufo_ir::range::Range;
use ufo_ir::table::{Segments, Table};
use ufo_ir::weights::ArrayId;

/// A lookup sends its whole table for every element.
const WIDEST_TABLE: u32 = 10;
/// Roughly the bits that interpolating along a segment sends.
const INTERPOLATION_BITS: usize = 250;
/// The weight of indices that calibration did not meet, against the average one.
const UNSEEN: f32 = 0.02;
/// The most calibration values per channel that are counted to weigh its indices.
const MOST_VALUES: usize = 1 << 14;
/// A curve explodes if it grows by more than this from half of its greatest operand to all. A square grows by four.
const EXPLOSIVE_GROWTH: f32 = 4.5;
/// Such a curve is cut off at this many times its greatest calibrated value, or else nearly all of
/// its entries' bits would go to values that never occur. The second is for synthetic inputs.
const EXPLOSIVE_MARGINS: [f32; 2] = [3.0, 16.0];

#[derive(Clone)]
pub struct FittedTable {
    pub lines: Option<Segments>,
    pub entries: Vec<i64>,
    pub scales: Vec<f32>,
    pub range: Range,
}

/// A line segment over a run of indices: its height at the middle, and its slope.
pub type Segment = (f64, f64);

/// Each channel's activation at every index, in steps of a plain table's entries.
pub struct SampledCurves {
    indices: Range,
    /// Per channel and index from the least: the value, and how much its error counts.
    points: Vec<Vec<(f32, f32)>>,
    scales: Vec<f32>,
    range: Range,
}

impl SampledCurves {
    /// `floats` are the operand's values on the calibration inputs, and an index stands for
    /// its channel's centre plus that many times its scale.
    pub fn new(
        spec: OutputSpec,
        indices: Range,
        (scales, centres): (&[f32], &[f32]),
        floats: &[Vec<f32>],
        tied: &[usize],
        representative: bool,
    ) -> Self {
        let area = floats[0].len() / scales.len();
        let ceiling = |channel: usize| {
            let explodes = |end: i64| {
                let x = centres[channel] + end as f32 * scales[channel];
                spec.activation.apply(x).abs() > EXPLOSIVE_GROWTH * spec.activation.apply(x / 2.0).abs()
            };
            if !explodes(indices.low) && !explodes(indices.high) {
                return f32::INFINITY;
            }
            let seen = floats.iter().flat_map(|row| &row[channel * area..][..area]);
            let seen = seen
                .fold(spec.activation.apply(0.0).abs(), |seen, &x| seen.max(spec.activation.apply(x).abs()));
            // A channel that slept through calibration shows nothing of its size.
            if seen > 0.0 { seen * EXPLOSIVE_MARGINS[usize::from(!representative)] } else { f32::INFINITY }
        };
        let curve = |(channel, scale): (usize, &f32)| {
            let ceiling = ceiling(channel);
            let value = |index: i64| {
                let y =
                    spec.activation.apply(centres[channel] + index as f32 * scale).clamp(-ceiling, ceiling);
                if y.is_finite() { y } else { 0.0 }
            };
            let mut points = Vec::from_iter((indices.low..=indices.high).map(|index| (value(index), UNSEEN)));
            let length = points.len();
            let stride = (floats.len() * area).div_ceil(MOST_VALUES) | 1;
            for x in floats.iter().flat_map(|row| &row[channel * area..][..area]).step_by(stride) {
                let index =
                    (((x - centres[channel]) / scale).round() as i64).clamp(indices.low, indices.high);
                points[(index - indices.low) as usize].1 +=
                    (length * stride) as f32 / (floats.len() * area) as f32;
            }
            points
        };
        let mut points: Vec<Vec<(f32, f32)>> = scales.par_iter().enumerate().map(curve).collect();

        // Entries may reach as far below zero as they need, and have the rest of their levels above.
        let extent = |points: &Vec<(f32, f32)>| {
            points.iter().fold((0f32, 0f32), |(low, high), &(y, _)| (low.min(y), high.max(y)))
        };
        let shares =
            points.iter().map(extent).filter(|(low, high)| high > low).map(|(low, high)| -low / (high - low));
        let (count, sum) = shares.fold((0f32, 0f32), |(count, sum), share| (count + 1.0, sum + share));
        let levels = (1i64 << spec.bits.widest) - 1;
        let below = ((sum / count.max(1.0) * 8.0).ceil().min(7.0) as i64 * levels + 7) / 8;
        let range = Range { low: -below, high: (levels - below).max(1) };
        let scale = |(low, high): (f32, f32)| (low / range.low.min(-1) as f32).max(high / range.high as f32);
        let mut scales: Vec<f32> = points.iter().map(extent).map(scale).collect();
        ties::equalize(&mut scales, tied);
        let largest = scales.iter().copied().fold(f32::MIN_POSITIVE, f32::max);
        for (points, &scale) in points.iter_mut().zip(&scales).filter(|channel| *channel.1 > 0.0) {
            points
                .iter_mut()
                .for_each(|(y, weight)| (*y, *weight) = (*y / scale, *weight * (scale / largest).powi(2)));
        }
        Self { indices, points, scales, range }
    }

    /// The cheapest table for `volume` elements. Lines may err as much as a plain table with half
    /// as many indices would.
    pub fn fit(self, volume: usize) -> FittedTable {
        let plain_error = |points: &Vec<(f32, f32)>| {
            let of_pair = |pair: &[(f32, f32)]| {
                pair[0].1 * ((pair[0].0 - pair[0].0.round()).powi(2) + (pair[1].0 - pair[0].0).powi(2) / 4.0)
            };
            points.windows(2).map(of_pair).sum::<f32>()
        };
        let (allowed, bits) = (self.points.iter().map(plain_error).sum::<f32>(), self.indices.packed_bits());
        let shortest = bits.saturating_sub(WIDEST_TABLE).max(1);
        let shapes = (shortest..bits.saturating_sub(2))
            .flat_map(|run| [run.max(2) - 1, run.max(2), run + 1].map(|guard| (run, guard)));
        let candidates: Vec<_> =
            Vec::from_iter(shapes).into_par_iter().map(|(run, guard)| self.with_lines(run, guard)).collect();
        let sent = |fitted: &FittedTable| match fitted.lines {
            // The result's spare bits widen the next layer's ring.
            Some(lines) => {
                let table = ((lines.height_bits + lines.slope_bits) as usize) << (bits - lines.run_bits);
                volume * (table + 8 * lines.height_shift as usize)
                    + volume.next_multiple_of(LANES) * INTERPOLATION_BITS
            }
            None => (volume * self.range.packed_bits() as usize) << bits,
        };
        let (least, plain) = (
            candidates.iter().map(|fit| fit.1).fold(f32::MAX, f32::min),
            (bits <= WIDEST_TABLE).then(|| self.plain()),
        );
        let bound = if plain.is_some() { allowed } else { allowed.max(least) };
        let near = candidates.into_iter().filter(|fit| fit.1 <= bound).map(|fit| fit.0);
        plain.into_iter().chain(near).min_by_key(sent).expect("a long table has lines")
    }

    fn point(&self, channel: usize, index: i64) -> Option<(f32, f32)> {
        self.points[channel].get(usize::try_from(index - self.indices.low).ok()?).copied()
    }

    fn plain(&self) -> FittedTable {
        let entry = |channel, index| {
            self.point(channel, index)
                .map_or(0, |(y, _)| (y.round() as i64).clamp(self.range.low, self.range.high))
        };
        let entries = (0..self.points.len())
            .flat_map(|channel| Table::indices(self.indices).map(move |index| entry(channel, index)));
        FittedTable {
            lines: None,
            entries: entries.collect(),
            scales: self.scales.clone(),
            range: self.range,
        }
    }

    /// By weighted least squares, for a result with `guard` more bits; and the error that is left.
    fn with_lines(&self, run_bits: u32, guard: u32) -> (FittedTable, f32) {
        let (unit, half) = (f64::from(guard).exp2(), 1 << (run_bits - 1));
        let rows = Table::indices(self.indices.map(|x| x >> run_bits));
        let runs = Vec::from_iter(
            (0..self.points.len()).flat_map(|channel| rows.clone().map(move |row| (channel, row))),
        );
        let points = |&(channel, row): &(usize, i64)| {
            (-half..half).filter_map(move |along| {
                Some((along, self.point(channel, (row << run_bits) + half + along)?))
            })
        };
        let line = |run: &(usize, i64)| {
            let mut sums = [0f64; 5];
            for (x, (y, weight)) in points(run) {
                let (x, y) = (x as f64, f64::from(y) * unit);
                sums.iter_mut()
                    .zip([1.0, x, y, x * x, x * y])
                    .for_each(|(sum, term)| *sum += f64::from(weight) * term);
            }
            let [_, x, y, squares, products] = sums.map(|sum| sum / sums[0].max(1e-300));
            // The height makes up for the slope's rounding where the values lie.
            let slope = ((products - x * y) / (squares - x * x).max(1e-6)).round();
            (y - slope * x, slope)
        };
        let range = Range { low: self.range.low << guard, high: ((self.range.high + 1) << guard) - 1 };
        let (lines, entries) = encode(&Vec::from_iter(runs.iter().map(line)), range, run_bits, guard - 1);
        let error = |(run, &entry): (&(usize, i64), &i64)| {
            let miss = |(along, (y, weight)): (i64, (f32, f32))| {
                weight * ((range.low + lines.at(entry, half + along)) as f32 / unit as f32 - y).powi(2)
            };
            points(run).map(miss).sum::<f32>()
        };
        let (error, scales) =
            (runs.iter().zip(&entries).map(error).sum(), self.scales.iter().map(|scale| scale / unit as f32));
        (FittedTable { lines: Some(lines), entries, scales: scales.collect(), range }, error)
    }
}

/// The entries nearest to `fitted` that stay within `range`. The plan shows the slopes' span,
/// so its ends are rounded to reveal little.
pub fn encode(fitted: &[Segment], range: Range, run_bits: u32, height_shift: u32) -> (Segments, Vec<i64>) {
    let (span, half, step) = (range.high - range.low, 1i64 << (run_bits - 1), 1i64 << height_shift);
    let steepest = ((span - step).max(0) / (2 * half)).min(1 << 28);
    let slope = |line: &Segment| (line.1.round() as i64).clamp(-steepest, steepest);
    let slopes = fitted
        .iter()
        .map(slope)
        .fold(Range::default(), |all, slope| all.hull(Range::spanning(slope.into(), slope.into())));
    let rough = 1 << slopes.level_bits().saturating_sub(4);
    let least_slope = slopes.low.div_euclid(rough) * rough;
    let (height_bits, slope_bits) = (
        range.level_bits().saturating_sub(height_shift).max(1),
        Range { low: least_slope, ..slopes }.level_bits(),
    );
    let entry = |line: &Segment| {
        let ends = [-half * slope(line), (half - 1) * slope(line)];
        let (least, most) = ((step - 1 - ends[0].min(ends[1])) / step, (span - ends[0].max(ends[1])) / step);
        let height = (((line.0 - range.low as f64) / step as f64).round() as i64).max(least).min(most);
        (slope(line) - least_slope) << height_bits | height
    };
    let lines = Segments {
        secret: ArrayId(0),
        run_bits,
        height_bits,
        height_shift,
        slope_bits,
        least_slope: least_slope as i32,
    };
    (lines, fitted.iter().map(entry).collect())
}
