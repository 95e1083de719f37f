//! Where operands, weights and products lie among the coefficients of polynomials, so that a
//! product of polynomials is a convolution (Cheetah: Huang et al., USENIX Security 2022).
//!
//! Strides are split into phases first: a *plane* holds the cells of one channel that one class of
//! taps reads, so that every window moves by one cell. A *patch* is one tile of the output in one
//! group, or bundle of groups. Its *queries* each hold some planes, interleaved. Its *sums* each hold some rows (output
//! channels), one after the other, in every so many coefficients. Its *replies* each carry one sum,
//! or several that fill each other's gaps.

use super::{DEGREE, MAX_MERGED};
use crate::geometry::{Shape, Window, greatest_common_divisor};
use crate::linear::{Algorithm, Blocks, Matrices};
use anyhow::{Result, bail};
use std::ops::Range;

/// The server holds a patch's queries at once, in up to 128 kB each.
const MAX_QUERIES: usize = 2048;

/// One layer's layout. Only `check` may be called on blocks that are not verified, once their bundle is.
#[derive(Clone, Copy, Debug)]
pub struct Packing {
    pub blocks: Blocks,
    /// With each bundle as one group.
    pub size: Matrices,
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
        let Matrices { groups, rows, inner, columns } = algorithm.matrices(input, output);
        let size = Matrices {
            groups: groups / blocks.bundle,
            rows: rows * blocks.bundle,
            inner: inner * blocks.bundle,
            columns,
        };
        let (window, input, output) = if blocks.unfolded {
            (Window::POINT, [1, size.columns], [1, size.columns])
        } else {
            (algorithm.window(), [input.height, input.width], [output.height, output.width])
        };
        let common = |axis: usize| greatest_common_divisor(window.stride[axis], window.dilation[axis]);
        let phases = [0, 1].map(|axis| window.kernel[axis].min(window.stride[axis] / common(axis)));
        let hop = [0, 1].map(|axis| window.dilation[axis] / common(axis));
        let mut packing = Self { blocks, size, window, input, output, phases, hop, pitch: [0; 2] };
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
        self.flaw().map_or(Ok(()), |flaw| bail!("{flaw}: {:?}", self.blocks))
    }

    pub(super) fn is_sound(&self) -> bool {
        self.flaw().is_none()
    }

    fn flaw(&self) -> Option<&'static str> {
        let Blocks { tile, planes, rows, sums, .. } = self.blocks;
        let within = |count: usize, all: usize| (1..=all).contains(&count);
        Some(match () {
            () if !(0..2).all(|axis| within(tile[axis], self.output[axis])) => {
                "its tiles do not fit the output"
            }
            () if !within(planes, DEGREE) => "a query cannot hold its planes",
            () if !within(rows, self.size.rows) => "a sum cannot hold its rows",
            () if !(MAX_MERGED.is_multiple_of(sums) && planes.is_multiple_of(sums)) => {
                "a reply cannot hold its sums"
            }
            () if planes.saturating_mul(rows) > self.slots() => "its blocks do not fit a polynomial",
            () if self.queries() > MAX_QUERIES => "a tile takes too many queries",
            () => return None,
        })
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
        self.size.groups * self.tiles()
    }

    /// Patches per group, which come one after another.
    pub fn tiles(&self) -> usize {
        self.cuts(0) * self.cuts(1)
    }

    /// The weights of one row.
    pub fn fan_in(&self) -> usize {
        self.size.inner / self.blocks.bundle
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

    /// The elements of the operand that some query holds. Each is *owned* by one coefficient, and
    /// repeated in the halos of earlier tiles.
    pub fn owned_cells(&self) -> usize {
        let along = |axis: usize| {
            let Window { stride, dilation, pads, .. } = self.window;
            let cells = (self.cuts(axis) - 1) * self.blocks.tile[axis] + self.pitch[axis];
            let before = |phase: usize, end: usize| {
                end.saturating_sub(phase * dilation[axis]).div_ceil(stride[axis]).min(cells)
            };
            (0..self.phases[axis])
                .map(|phase| before(phase, pads[axis] + self.input[axis]) - before(phase, pads[axis]))
                .sum::<usize>()
        };
        self.size.groups * self.channels() * along(0) * along(1)
    }

    /// Calls `visit(coefficient, index, is_owned)` for each element of the operand that a query holds.
    pub fn for_each_input(&self, patch: usize, query: usize, mut visit: impl FnMut(usize, usize, bool)) {
        let (group, corner) = self.patch(patch);
        for (slot, plane) in block(query, self.blocks.planes, self.planes()).enumerate() {
            let (channel, phase) = self.plane(plane);
            let cells = |axis: usize| {
                let (tile, size) = (self.blocks.tile[axis], self.input[axis]);
                let owned = if corner[axis] + tile < self.output[axis] { tile } else { self.pitch[axis] };
                let source = move |at| self.window.source(axis, corner[axis] + at, phase[axis], size);
                (0..self.pitch[axis]).filter_map(move |at| Some((at, source(at)?, at < owned)))
            };
            for (y, from_y, owns_line) in cells(0) {
                let line = ((group * self.channels() + channel) * self.input[0] + from_y) * self.input[1];
                cells(1).for_each(|(x, from, owns)| {
                    visit(self.coefficient(0, y, x) + slot, line + from, owns_line && owns)
                });
            }
        }
    }

    /// Calls `visit(coefficient, sign, index)` for each weight of the polynomial that takes a
    /// query to a sum in `group`. No two share a coefficient.
    pub fn for_each_weight(
        &self,
        group: usize,
        (query, sum): (usize, usize),
        mut visit: impl FnMut(usize, i64, usize),
    ) {
        let (rows, channels) = (self.size.rows / self.blocks.bundle, self.channels() / self.blocks.bundle);
        let (planes, phases) =
            (block(query, self.blocks.planes, self.planes()), self.phases[0] * self.phases[1]);
        let taps = |axis: usize, phase: usize| {
            let taps = (phase..self.window.kernel[axis]).step_by(self.phases[axis]);
            taps.enumerate().map(move |(nth, tap)| (nth * self.hop[axis], tap))
        };
        for (nth, row) in block(sum, self.blocks.rows, self.size.rows).enumerate() {
            // Within a bundle, a row reads only the channels of its own group.
            let own = row / rows * channels..(row / rows + 1) * channels;
            let (to, first) = (self.coefficient(nth, 0, 0), (group * self.size.rows + row) * self.fan_in());
            for phase in 0..phases {
                let reaching = |plane: usize| plane.saturating_sub(phase).div_ceil(phases);
                let reached = reaching(planes.start).max(own.start)..reaching(planes.end).min(own.end);
                for (y, tap_y) in taps(0, phase / self.phases[1]) {
                    for (x, tap_x) in taps(1, phase % self.phases[1]) {
                        let (cell, tap) = (self.coefficient(0, y, x), tap_y * self.window.kernel[1] + tap_x);
                        for channel in reached.clone() {
                            // A negative power of X is minus the one that is DEGREE higher.
                            let from = cell + channel * phases + phase - planes.start;
                            let index = first + (channel - own.start) * self.window.taps() + tap;
                            visit((DEGREE + to - from) % DEGREE, if to < from { -1 } else { 1 }, index);
                        }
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

    fn cuts(&self, axis: usize) -> usize {
        self.output[axis].div_ceil(self.blocks.tile[axis])
    }

    /// A patch's group, and its first output position.
    fn patch(&self, patch: usize) -> (usize, [usize; 2]) {
        let (band, x) = (patch / self.cuts(1), patch % self.cuts(1));
        (band / self.cuts(0), [band % self.cuts(0) * self.blocks.tile[0], x * self.blocks.tile[1]])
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
