//! The ops that need no message. They are linear, or the client holds their whole operand, so one routine
//! serves shares and clear values.

use crate::geometry::{Shape, Window, greatest_common_divisor};
use crate::linear::winograd;
use crate::program::{Node, Op, Program};
use crate::range::{index_bits, sign_extend};
use crate::weights::Weights;
use bytemuck::{cast_slice, cast_vec};
use multiversion::multiversion;
use std::num::Wrapping;

/// Applies a local op modulo `2^64`. Constants are added by whoever holds the `weights`.
#[multiversion(targets("x86_64+avx512f+avx512bw+avx512dq+avx512vl", "x86_64+avx2"))]
pub fn apply(program: &Program, node: &Node, operands: &[&[u64]], weights: Option<&Weights>) -> Vec<u64> {
    let (input, data) = (program.operand(node).shape, operands[0]);
    let constant = |value: i64| if weights.is_some() { value as u64 } else { 0 };
    match &node.op {
        Op::Layout(layout) => layout.apply(data),
        Op::Concat => operands.concat(),
        Op::Add => data.iter().zip(operands[1]).map(|(a, b)| a.wrapping_add(*b)).collect(),
        Op::Offset(offset) => data.iter().map(|word| word.wrapping_add(constant(*offset))).collect(),
        Op::Bias(secret) => {
            let mut sums = data.to_vec();
            let biases = weights.map_or(&[][..], |weights| weights.constants(*secret));
            for (plane, &bias) in sums.chunks_exact_mut(data.len() / biases.len().max(1)).zip(biases) {
                plane.iter_mut().for_each(|word| *word = word.wrapping_add(bias as u64));
            }
            sums
        }
        Op::SumPool { window, counted } => sum_pool(window, *counted, input, data),
        Op::WinogradIn { pads } => {
            cast_vec(winograd::transform_input::<Wrapping<u64>>(input, *pads, cast_slice(data)))
        }
        Op::WinogradOut => {
            cast_vec(winograd::transform_output::<Wrapping<u64>>(node.shape, cast_slice(data)))
        }
        Op::Blend(blend) => {
            cast_vec(blend.apply(cast_slice(data), |weight| Wrapping(i64::from(weight) as u64)))
        }
        Op::Tag => {
            let tags = (0..input.width as i64).rev().map(constant).cycle();
            data.iter().zip(tags).map(|(word, tag)| word << index_bits(input.width) | tag).collect()
        }
        &Op::Feed { start } => {
            let level = |&word: &u64| {
                sign_extend(word, program.operand(node).ring).max(node.range.low).min(node.range.high)
            };
            data[start..][..node.shape.volume()].iter().map(|word| level(word) as u64).collect()
        }
        // Every cell is written, since a cache would show the ids.
        Op::OneHot => {
            let ids = Vec::from_iter(data.iter().map(|&word| sign_extend(word, program.operand(node).ring)));
            let mut cells = Vec::with_capacity(node.shape.volume());
            (1..=node.shape.channels as i64)
                .for_each(|id| cells.extend(ids.iter().map(|&given| u64::from(given == id))));
            cells
        }
        other => unreachable!("{} is not local", other.name()),
    }
}

/// Public integers that bring windows of different sizes to one divisor.
pub struct PoolFactors {
    rows: Vec<u64>,
    columns: Vec<u64>,
    /// A `SumPool` is the average times this.
    pub divisor: u64,
}

impl PoolFactors {
    pub fn new(window: &Window, counted: [usize; 4], input: Shape) -> Self {
        let [(rows, vertical), (columns, horizontal)] = [0, 1].map(|axis| {
            let counts = window.counts(axis, input, counted);
            // The least common multiple is exact; past this bound, rounding errs by under 0.1%.
            let bound = 512 * window.kernel[axis];
            let mut unit = 1;
            for &count in counts.iter().filter(|&&count| count > 0) {
                unit = (unit / greatest_common_divisor(unit, count)).saturating_mul(count).min(bound);
            }
            let factor = |&count: &usize| (unit + count / 2).checked_div(count).unwrap_or(0) as u64;
            (counts.iter().map(factor).collect(), unit as u64)
        });
        Self { rows, columns, divisor: vertical * horizontal }
    }

    /// The most that the pool can magnify its operand.
    pub fn gain(&self, window: &Window, input: Shape) -> i128 {
        let along = |axis, factors: &[u64]| {
            let taps = window.counts(axis, input, [0; 4]);
            taps.iter()
                .zip(factors)
                .map(|(&taps, &factor)| taps as i128 * i128::from(factor))
                .max()
                .unwrap_or(0)
        };
        along(0, &self.rows) * along(1, &self.columns)
    }
}

fn sum_pool(window: &Window, counted: [usize; 4], input: Shape, data: &[u64]) -> Vec<u64> {
    let factors = PoolFactors::new(window, counted, input);
    let mut sums = Vec::new();
    for plane in data.chunks_exact(input.area()) {
        for (y, row) in factors.rows.iter().enumerate() {
            for (x, column) in factors.columns.iter().enumerate() {
                let sum = window.sources(input, [y, x]).fold(0u64, |sum, at| sum.wrapping_add(plane[at]));
                sums.push(sum.wrapping_mul(row * column));
            }
        }
    }
    sums
}

/// One tensor per tap of a max pool. A tap in the padding repeats another cell of its window.
pub fn pool_taps(window: &Window, input: Shape, data: &[u64]) -> Vec<Vec<u64>> {
    let output = window.output(input, input.channels);
    let cells = |axis: usize, tap: usize, size: usize, count: usize| -> Vec<usize> {
        let cell =
            |at| (tap..window.kernel[axis]).chain(0..tap).find_map(|tap| window.source(axis, at, tap, size));
        (0..count).map(|at| cell(at).unwrap_or(0)).collect()
    };
    let gather = |tap: usize| {
        let rows = cells(0, tap / window.kernel[1], input.height, output.height);
        let columns = cells(1, tap % window.kernel[1], input.width, output.width);
        let mut picked = Vec::with_capacity(output.volume());
        for plane in data.chunks_exact(input.area()) {
            rows.iter().for_each(|y| picked.extend(columns.iter().map(|x| plane[y * input.width + x])));
        }
        picked
    };
    (0..window.taps()).map(gather).collect()
}

/// The factors of a `scale_by`, repeated to fill its `volume`.
pub fn repeated<T: Copy>(factors: &[T], run: usize, volume: usize) -> Vec<T> {
    let mut all = Vec::with_capacity(volume);
    for factors in
        factors.chunks_exact(run).flat_map(|part| std::iter::repeat_n(part, volume / factors.len()))
    {
        all.extend_from_slice(factors);
    }
    all
}
