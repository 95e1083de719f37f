//! Shapes, sliding windows and rearrangements: where elements are, whatever they hold.

use anyhow::{Result, ensure};
use serde::{Deserialize, Serialize};
use std::fmt;
use std::ops::Range;

/// The most elements that one tensor may hold; ResNet-50's largest has 2.4 million.
pub const MAX_ELEMENTS: usize = 1 << 27;

/// The product of `dims`, if it is between 1 and [`MAX_ELEMENTS`].
pub fn checked_volume(dims: &[usize]) -> Result<usize> {
    let volume = dims.iter().fold(1usize, |all, &dim| all.saturating_mul(dim));
    ensure!(
        (1..=MAX_ELEMENTS).contains(&volume),
        "a tensor of shape {dims:?} is empty or above the limit of {MAX_ELEMENTS} elements"
    );
    Ok(volume)
}

/// One inference's tensor, stored channel by channel, row by row. A vector is `n×1×1`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Shape {
    pub channels: usize,
    pub height: usize,
    pub width: usize,
}

impl Shape {
    pub const fn new(channels: usize, height: usize, width: usize) -> Self {
        Self { channels, height, width }
    }

    /// Elements in one channel.
    pub const fn area(self) -> usize {
        self.height * self.width
    }

    pub const fn volume(self) -> usize {
        self.channels * self.area()
    }
}

impl fmt::Display for Shape {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{}x{}x{}", self.channels, self.height, self.width)
    }
}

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
        (self.kernel[axis] - 1) * self.dilation[axis] + 1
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

/// A public rearrangement of a tensor's elements, which are taken in storage order.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Layout {
    /// The same elements in the same order.
    Reshape,
    /// Views the elements as `dims`; result axis `i` is axis `perm[i]`.
    Transpose { dims: Vec<usize>, perm: Vec<usize> },
    /// Views the elements as `dims` and picks along the middle axis; `None` gives zeros.
    /// Slicing, padding, broadcasting and nearest-neighbour resizing are all of this kind.
    Select { dims: [usize; 3], picks: Vec<Option<u32>> },
}

impl Layout {
    /// The result's number of elements, or why this cannot apply to `input` elements.
    pub fn checked_volume(&self, input: usize) -> Result<usize> {
        match self {
            Self::Reshape => Ok(input),
            Self::Transpose { dims, perm } => {
                let mut axes = perm.clone();
                axes.sort_unstable();
                ensure!(axes.into_iter().eq(0..dims.len()), "{perm:?} is not a permutation");
                ensure!(checked_volume(dims)? == input, "{dims:?} does not hold {input} elements");
                Ok(input)
            }
            Self::Select { dims, picks } => {
                ensure!(checked_volume(dims)? == input, "{dims:?} does not hold {input} elements");
                let inside = picks.iter().flatten().all(|&pick| (pick as usize) < dims[1]);
                ensure!(inside, "a pick lies outside its axis of {}", dims[1]);
                checked_volume(&[dims[0], picks.len(), dims[2]])
            }
        }
    }

    pub fn apply<T: Copy + Default>(&self, data: &[T]) -> Vec<T> {
        match self {
            Self::Reshape => data.to_vec(),
            Self::Transpose { dims, perm } => {
                let mut offsets = vec![0];
                for &axis in perm {
                    let stride: usize = dims[axis + 1..].iter().product();
                    let along = |base: usize| (0..dims[axis]).map(move |at| base + at * stride);
                    offsets = offsets.into_iter().flat_map(along).collect();
                }
                offsets.into_iter().map(|offset| data[offset]).collect()
            }
            Self::Select { dims: [outer, size, inner], picks } => {
                let mut result = Vec::with_capacity(outer * picks.len() * inner);
                for slab in data.chunks_exact(size * inner) {
                    for pick in picks {
                        match pick {
                            Some(at) => result.extend_from_slice(&slab[*at as usize * inner..][..*inner]),
                            None => result.resize(result.len() + inner, T::default()),
                        }
                    }
                }
                result
            }
        }
    }

    /// For each result element, the input element that it copies; `None` for a zero.
    pub fn sources(&self, input: usize) -> Vec<Option<u32>> {
        self.apply(&(0..input as u32).map(Some).collect::<Vec<_>>())
    }
}
