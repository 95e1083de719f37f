//! The ops that need no message. They are linear, or the client holds their whole operand, so one routine
//! serves shares and clear values.

use crate::geometry::{Layout, Shape, Window, greatest_common_divisor};
use crate::linear::winograd;
use crate::program::{Node, Op, Program};
use crate::range::{index_bits, sign_extend};
use crate::threads::{Threads, add_into};
use crate::weights::Weights;
use bytemuck::{cast_slice, cast_vec};
use multiversion::multiversion;
use std::borrow::Cow;
use std::num::Wrapping;
use std::ops::Range;

/// Applies a local op modulo `2^64`, in place where `first` is owned. Constants are added by whoever holds the
/// `weights`.
pub fn apply(
    threads: Threads,
    (program, node): (&Program, &Node),
    (first, others): (Cow<[u64]>, &[&[u64]]),
    weights: Option<&Weights>,
) -> Vec<u64> {
    let add_to_parts = |first: Cow<[u64]>, constants: &[i64]| {
        let mut sums = first.into_owned();
        let length = sums.len() / constants.len();
        let parts = sums.chunks_exact_mut(length).zip(constants);
        threads.for_each(parts, (2 * Threads::RUN).div_ceil(length), |(part, &constant)| {
            threads.for_runs(part, |_, run| add_constant(run, constant as u64))
        });
        sums
    };
    match (&node.op, weights) {
        (Op::Layout(Layout::Reshape), _) | (Op::Offset(_) | Op::Bias(_), None) => first.into_owned(),
        (Op::Offset(offset), Some(_)) => add_to_parts(first, &[*offset]),
        (Op::Bias(secret), Some(weights)) => add_to_parts(first, weights.constants(*secret)),
        (Op::Add, _) => {
            let mut sums = first.into_owned();
            add_into(threads, &mut sums, others[0]);
            sums
        }
        (Op::Concat, _) => [&[&*first], others].concat().concat(),
        _ => derive(program, node, &first, weights.is_some()),
    }
}

#[multiversion(targets("x86_64+avx512f+avx512bw+avx512dq+avx512vl", "x86_64+avx2"))]
fn add_constant(sums: &mut [u64], constant: u64) {
    sums.iter_mut().for_each(|sum| *sum = sum.wrapping_add(constant));
}

/// The ops that make a new tensor from one operand.
#[multiversion(targets("x86_64+avx512f+avx512bw+avx512dq+avx512vl", "x86_64+avx2"))]
fn derive(program: &Program, node: &Node, data: &[u64], adds_constants: bool) -> Vec<u64> {
    let input = program.operand(node).shape;
    let constant = |value: i64| if adds_constants { value as u64 } else { 0 };
    match &node.op {
        Op::Layout(layout) => layout.apply(data),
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

/// What one `tap` of a max pool reads for these `elements` of the result. A tap in the padding repeats another
/// cell of its window.
pub fn pool_tap(window: &Window, input: Shape, data: &[u64], tap: usize, elements: Range<usize>) -> Vec<u64> {
    let output = window.output(input, input.channels);
    let cells = |axis: usize, tap: usize, size: usize, count: usize| -> Vec<usize> {
        let cell =
            |at| (tap..window.kernel[axis]).chain(0..tap).find_map(|tap| window.source(axis, at, tap, size));
        (0..count).map(|at| cell(at).unwrap_or(0)).collect()
    };
    let rows = cells(0, tap / window.kernel[1], input.height, output.height);
    let columns = cells(1, tap % window.kernel[1], input.width, output.width);
    let mut picked = Vec::with_capacity(elements.len());
    for row in elements.start / output.width..elements.end.div_ceil(output.width) {
        let source = &data[row / output.height * input.area() + rows[row % output.height] * input.width..];
        let first = row * output.width;
        let wanted = elements.start.saturating_sub(first)..output.width.min(elements.end - first);
        picked.extend(columns[wanted].iter().map(|&x| source[x]));
    }
    picked
}

/// The factors of a `scale_by`, repeated to fill its `volume`.
pub fn repeated<T: Copy>(factors: &[T], run: usize, volume: usize) -> Vec<T> {
    repeated_for(factors, run, volume, 0..volume)
}

/// As [`repeated`], for some of the `elements`.
pub fn repeated_for<T: Copy>(factors: &[T], run: usize, volume: usize, elements: Range<usize>) -> Vec<T> {
    let (mut all, times) = (Vec::with_capacity(elements.len()), volume / factors.len());
    for copy in elements.start / run..elements.end.div_ceil(run) {
        let wanted = elements.start.saturating_sub(copy * run)..run.min(elements.end - copy * run);
        all.extend_from_slice(&factors[copy / times * run..][wanted]);
    }
    all
}
