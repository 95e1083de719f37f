//! Where operands, weights and products lie among the coefficients of polynomials, so that a
//! product of polynomials is a convolution (Cheetah: Huang et al., USENIX Security 2022).
//!
//! Strides are split into phases first: a *plane* holds the cells of one channel that one class of
//! taps reads, so that every window moves by one cell. A *patch* is one tile of the output in one
//! group. Its *queries* each hold some planes, interleaved. Its *sums* each hold some rows (output
//! channels), one after the other, in every so many coefficients. Its *replies* each carry one sum,
//! or several that fill each other's gaps.

use super::{DEGREE, MERGE_KEYS};
use crate::geometry::{Shape, Window, greatest_common_divisor};
use crate::linear::{Algorithm, Blocks, Matrices};
use anyhow::{Result, ensure};
use std::ops::Range;

/// The server holds a patch's queries at once, in 128 kB each.
const MAX_QUERIES: usize = 2048;

/// One layer's layout. Only `check` may be called on blocks that are not verified.
#[derive(Clone, Copy, Debug)]
pub struct Packing {
    pub blocks: Blocks,
    pub size: Matrices,
    algorithm: Algorithm,
    window: Window,
    /// The height and width of an input channel, and of an output channel.
    input: [usize; 2],
    pub(super) output: [usize; 2],
    /// Per axis: the classes of taps, and the cells between neighbours in one class.
    phases: [usize; 2],
    hop: [usize; 2],
    /// The height and width of a plane within a query.
    pitch: [usize; 2],
}

impl Packing {
    pub fn new(algorithm: Algorithm, (input, output): (Shape, Shape), blocks: Blocks) -> Self {
        let size = algorithm.matrices(input, output);
        let (window, input, output) = if blocks.unfolded {
            (Window::POINT, [1, size.columns], [1, size.columns])
        } else {
            (algorithm.window(), [input.height, input.width], [output.height, output.width])
        };
        let common = |axis: usize| greatest_common_divisor(window.stride[axis], window.dilation[axis]);
        let phases = [0, 1].map(|axis| window.kernel[axis].min(window.stride[axis] / common(axis)));
        let hop = [0, 1].map(|axis| window.dilation[axis] / common(axis));
        let mut packing = Self { blocks, size, algorithm, window, input, output, phases, hop, pitch: [0; 2] };
        packing.pitch = [0, 1].map(|axis| packing.pitch_along(axis));
        packing
    }

    /// A tile's cells and those that its last window reaches. Where both ends are padding, the
    /// zeros that start one line also end the line before.
    fn pitch_along(&self, axis: usize) -> usize {
        let Window { stride, dilation, pads, .. } = self.window;
        let (tile, reach) = (self.blocks.tile[axis].clamp(1, self.output[axis]), self.reach(axis));
        if tile < self.output[axis] {
            return tile + reach;
        }
        let last_phase = (self.phases[axis] - 1) * dilation[axis];
        let leading = pads[axis].saturating_sub(last_phase).div_ceil(stride[axis]);
        let trailing = (tile + reach).saturating_sub((pads[axis] + self.input[axis]).div_ceil(stride[axis]));
        tile + reach - leading.min(trailing).min(reach).min(tile - 1)
    }

    /// The cells from a window's first tap to its last.
    fn reach(&self, axis: usize) -> usize {
        (self.window.kernel[axis] - 1) / self.phases[axis] * self.hop[axis]
    }

    pub(super) fn check(&self) -> Result<()> {
        let Blocks { unfolded, tile, planes, rows, sums } = self.blocks;
        ensure!(unfolded || matches!(self.algorithm, Algorithm::Direct { .. }), "it must be unfolded");
        let within = |count: usize, all: usize| (1..=all).contains(&count);
        ensure!((0..2).all(|axis| within(tile[axis], self.output[axis])), "its tiles cannot be {tile:?}");
        ensure!(within(planes, DEGREE), "a query cannot hold {planes} planes");
        ensure!(within(rows, self.size.rows), "a sum cannot hold {rows} rows");
        let interlock = MERGE_KEYS.is_multiple_of(sums) && planes.is_multiple_of(sums);
        ensure!(interlock, "a reply cannot hold {sums} sums");
        ensure!(planes * rows <= self.slots(), "its blocks do not fit {DEGREE} coefficients");
        ensure!(self.queries() <= MAX_QUERIES, "a tile takes over {MAX_QUERIES} queries");
        Ok(())
    }

    /// How many planes fit a polynomial.
    pub(super) fn slots(&self) -> usize {
        DEGREE / self.pitch[0] / self.pitch[1]
    }

    /// Per group.
    pub(super) fn planes(&self) -> usize {
        self.channels() * self.phases[0] * self.phases[1]
    }

    pub fn patches(&self) -> usize {
        self.size.groups * self.tiles(0) * self.tiles(1)
    }

    /// Per patch.
    pub fn queries(&self) -> usize {
        self.planes().div_ceil(self.blocks.planes)
    }

    /// Per patch.
    pub fn sums(&self) -> usize {
        self.size.rows.div_ceil(self.blocks.rows)
    }

    /// Per patch.
    pub fn replies(&self) -> usize {
        self.sums().div_ceil(self.blocks.sums)
    }

    /// The leading coefficients of a query that some product depends on, in whole bytes' worth.
    pub fn query_length(&self) -> usize {
        if self.blocks.rows > 1 {
            return DEGREE;
        }
        let [y, x] = [0, 1].map(|axis| self.blocks.tile[axis] - 1 + self.reach(axis));
        self.coefficient(0, y, x + 1).next_multiple_of(8).min(DEGREE)
    }

    /// The elements of the result, `[group][row][column]`.
    pub fn products(&self) -> usize {
        self.size.groups * self.size.rows * self.size.columns
    }

    /// Calls `visit(coefficient, index)` for each element of the operand that a query holds.
    pub fn for_each_input(&self, patch: usize, query: usize, mut visit: impl FnMut(usize, usize)) {
        let (group, corner) = self.patch(patch);
        for (slot, plane) in block(query, self.blocks.planes, self.planes()).enumerate() {
            let (channel, phase) = self.plane(plane);
            let cells = |axis: usize| {
                let source =
                    move |at| self.window.source(axis, corner[axis] + at, phase[axis], self.input[axis]);
                (0..self.pitch[axis]).filter_map(move |at| Some((at, source(at)?)))
            };
            for (y, from_y) in cells(0) {
                let line = ((group * self.channels() + channel) * self.input[0] + from_y) * self.input[1];
                cells(1).for_each(|(x, from_x)| visit(self.coefficient(0, y, x) + slot, line + from_x));
            }
        }
    }

    /// Calls `visit(coefficient, sign, index)` for each weight of the polynomial that takes a
    /// query to a sum. No two share a coefficient.
    pub fn for_each_weight(
        &self,
        patch: usize,
        (query, sum): (usize, usize),
        mut visit: impl FnMut(usize, i64, usize),
    ) {
        let first_row = self.patch(patch).0 * self.size.rows;
        for (slot, plane) in block(query, self.blocks.planes, self.planes()).enumerate() {
            let (channel, phase) = self.plane(plane);
            let taps = |axis: usize| {
                let taps = (phase[axis]..self.window.kernel[axis]).step_by(self.phases[axis]);
                taps.enumerate().map(move |(nth, tap)| (nth * self.hop[axis], tap))
            };
            for (y, tap_y) in taps(0) {
                for (x, tap_x) in taps(1) {
                    let inner = channel * self.window.taps() + tap_y * self.window.kernel[1] + tap_x;
                    let from = self.coefficient(0, y, x) + slot;
                    for (nth, row) in block(sum, self.blocks.rows, self.size.rows).enumerate() {
                        // A negative power of X is minus the one that is DEGREE higher.
                        let to = self.coefficient(nth, 0, 0);
                        let sign = if to < from { -1 } else { 1 };
                        visit(
                            (DEGREE + to - from) % DEGREE,
                            sign,
                            (first_row + row) * self.size.inner + inner,
                        );
                    }
                }
            }
        }
    }

    /// The coefficients of a sum that hold products, each with its product's index.
    pub fn sum_outputs(&self, patch: usize, sum: usize) -> Vec<(usize, usize)> {
        let (group, corner) = self.patch(patch);
        let [height, width] = [0, 1].map(|axis| self.blocks.tile[axis].min(self.output[axis] - corner[axis]));
        let mut outputs = Vec::with_capacity(self.blocks.rows * height * width);
        for (nth, row) in block(sum, self.blocks.rows, self.size.rows).enumerate() {
            for y in 0..height {
                let line = ((group * self.size.rows + row) * self.output[0] + corner[0] + y) * self.output[1];
                outputs.extend((0..width).map(|x| (self.coefficient(nth, y, x), line + corner[1] + x)));
            }
        }
        outputs
    }

    /// The same for a reply, in which each sum lies one coefficient after the last.
    pub fn reply_outputs(&self, patch: usize, reply: usize) -> Vec<(usize, usize)> {
        let shifted = |(shift, sum)| {
            self.sum_outputs(patch, sum).into_iter().map(move |(at, index)| (at + shift, index))
        };
        block(reply, self.blocks.sums, self.sums()).enumerate().flat_map(shifted).collect()
    }

    fn coefficient(&self, row: usize, y: usize, x: usize) -> usize {
        ((row * self.pitch[0] + y) * self.pitch[1] + x) * self.blocks.planes
    }

    /// Per group.
    fn channels(&self) -> usize {
        self.size.inner / self.window.taps()
    }

    fn tiles(&self, axis: usize) -> usize {
        self.output[axis].div_ceil(self.blocks.tile[axis])
    }

    /// A patch's group, and its first output position.
    fn patch(&self, patch: usize) -> (usize, [usize; 2]) {
        let (band, x) = (patch / self.tiles(1), patch % self.tiles(1));
        (band / self.tiles(0), [band % self.tiles(0) * self.blocks.tile[0], x * self.blocks.tile[1]])
    }

    /// A plane's channel, and the first of the taps that read it.
    fn plane(&self, plane: usize) -> (usize, [usize; 2]) {
        let (band, x) = (plane / self.phases[1], plane % self.phases[1]);
        (band / self.phases[0], [band % self.phases[0], x])
    }
}

/// Block number `index` of `0..all`, cut into blocks of `length`.
fn block(index: usize, length: usize, all: usize) -> Range<usize> {
    index * length..all.min((index + 1) * length)
}
