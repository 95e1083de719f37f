//! The sliding window of a convolution or a pool.

use super::{MAX_ELEMENTS, Shape, checked_volume};
use anyhow::{Result, ensure};
use serde::{Deserialize, Serialize};
use std::ops::Range;

/// A sliding window. Pairs are `[vertical, horizontal]`; pads are `[top, left, bottom, right]`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Window {
    pub kernel: [usize; 2],
    pub stride: [usize; 2],
    pub dilation: [usize; 2],
    pub pads: [usize; 4],
}

impl Window {
    /// The window of a dense or per-channel layer.
    pub const POINT: Self = Self::unpadded([1, 1]);

    /// One round of a tournament along a row.
    pub const PAIRS: Self = Self { stride: [1, 2], pads: [0, 0, 0, 1], ..Self::unpadded([1, 2]) };

    pub const fn unpadded(kernel: [usize; 2]) -> Self {
        Self { kernel, stride: [1, 1], dilation: [1, 1], pads: [0; 4] }
    }

    pub const fn taps(&self) -> usize {
        self.kernel[0] * self.kernel[1]
    }

    /// The result's shape, or why the window does not fit `input`.
    pub fn checked_output(&self, input: Shape, channels: usize) -> Result<Shape> {
        for sizes in [self.kernel, self.stride, self.dilation] {
            checked_volume(&sizes)?;
        }
        ensure!(self.pads.iter().all(|&pad| pad <= MAX_ELEMENTS), "the padding is too large");
        for (axis, size) in [input.height, input.width].into_iter().enumerate() {
            ensure!(
                self.span(axis) <= size + self.pads[axis] + self.pads[axis + 2],
                "a {}x{} window does not fit a padded {input} tensor",
                self.span(0),
                self.span(1)
            );
        }
        let output = self.output(input, channels);
        checked_volume(&[channels, output.height, output.width])?;
        Ok(output)
    }

    /// The result's shape, for a window that fits.
    pub fn output(&self, input: Shape, channels: usize) -> Shape {
        let along = |axis: usize, size: usize| {
            (size + self.pads[axis] + self.pads[axis + 2] - self.span(axis)) / self.stride[axis] + 1
        };
        Shape::new(channels, along(0, input.height), along(1, input.width))
    }

    fn span(&self, axis: usize) -> usize {
        (self.kernel[axis] - 1).saturating_mul(self.dilation[axis]).saturating_add(1)
    }

    /// The input coordinate that `tap` reads for output coordinate `at`; `None` in the padding.
    #[inline]
    pub fn source(&self, axis: usize, at: usize, tap: usize, size: usize) -> Option<usize> {
        (at * self.stride[axis] + tap * self.dilation[axis])
            .checked_sub(self.pads[axis])
            .filter(|&coordinate| coordinate < size)
    }

    /// The output coordinates along `axis` at which `tap` lies on the input.
    pub fn reach(&self, axis: usize, tap: usize, input: Shape) -> Range<usize> {
        let output = self.output(input, 1);
        let (size, count) = [(input.height, output.height), (input.width, output.width)][axis];
        let first_at = |coordinate: usize| {
            let distance = (coordinate + self.pads[axis]).saturating_sub(tap * self.dilation[axis]);
            distance.div_ceil(self.stride[axis]).min(count)
        };
        first_at(0)..first_at(size)
    }

    /// Offsets within one input channel that output position `at` reads, padding left out.
    pub fn sources(&self, input: Shape, at: [usize; 2]) -> impl Iterator<Item = usize> {
        let along = move |axis: usize, size| {
            (0..self.kernel[axis]).filter_map(move |tap| self.source(axis, at[axis], tap, size))
        };
        along(0, input.height).flat_map(move |y| along(1, input.width).map(move |x| y * input.width + x))
    }

    /// For each output coordinate along `axis`, the taps that an average divides by: those on the
    /// input and those on the innermost `counted` cells of padding.
    pub fn counts(&self, axis: usize, input: Shape, counted: [usize; 4]) -> Vec<usize> {
        let output = self.output(input, 1);
        let size = [input.height, input.width][axis] + counted[axis] + counted[axis + 2];
        let mut shifted = *self;
        shifted.pads[axis] -= counted[axis];
        (0..[output.height, output.width][axis])
            .map(|at| (0..self.kernel[axis]).filter_map(|tap| shifted.source(axis, at, tap, size)).count())
            .collect()
    }

    /// The im2col matrix: a row per (channel, tap), a column per output position.
    pub fn unfold<T: Copy + Default>(&self, input: Shape, data: &[T]) -> Vec<T> {
        let output = self.output(input, 1);
        let mut matrix = vec![T::default(); input.channels * self.taps() * output.area()];
        self.for_each_run(input, |from, to, length| {
            let run = &mut matrix[to..to + length];
            if self.stride[1] == 1 {
                run.copy_from_slice(&data[from..from + length]);
            } else {
                let cells = data[from..].iter().step_by(self.stride[1]);
                run.iter_mut().zip(cells).for_each(|(slot, &cell)| *slot = cell);
            }
        });
        matrix
    }

    /// Calls `visit(input offset, matrix offset, length)` for each run of the im2col matrix that
    /// lies on the input. Within a run the input advances by the horizontal stride.
    pub fn for_each_run(&self, input: Shape, mut visit: impl FnMut(usize, usize, usize)) {
        let output = self.output(input, 1);
        for tap_x in 0..self.kernel[1] {
            let inside = self.reach(1, tap_x, input);
            let (first, length) = (inside.start, inside.len());
            let Some(from_x) = self.source(1, first, tap_x, input.width).filter(|_| length > 0) else {
                continue;
            };
            for channel in 0..input.channels {
                for tap_y in 0..self.kernel[0] {
                    let row = channel * self.taps() + tap_y * self.kernel[1] + tap_x;
                    for y in 0..output.height {
                        if let Some(from_y) = self.source(0, y, tap_y, input.height) {
                            let from = channel * input.area() + from_y * input.width + from_x;
                            visit(from, row * output.area() + y * output.width + first, length);
                        }
                    }
                }
            }
        }
    }
}
