//! A window's path over one channel, with a single run of memory for each tap.
//!
//! The padded channel is split into one *phase* for each place within a stride, and each phase is read as one long row.
//! Every tap is then a fixed offset. The sums that fall between the result's rows are discarded.

use super::{Shape, Window};

/// The sums that stay in registers.
const PLACES: usize = 32;

pub struct LongRows {
    window: Window,
    input: Shape,
    output: Shape,
    /// Of a phase.
    height: usize,
    width: usize,
    /// For each tap.
    offsets: Vec<usize>,
}

/// Room for one channel after another. Its padding stays zero.
pub struct Room<T> {
    cells: Vec<T>,
    sums: Vec<T>,
}

impl LongRows {
    /// `None` where most of the room would be padding.
    pub fn new(window: Window, input: Shape) -> Option<Self> {
        let (output, [down, across]) = (window.output(input, 1), window.stride);
        let [top, left, bottom, right] = window.pads;
        let height = (top + input.height + bottom).div_ceil(down);
        let width = (left + input.width + right).div_ceil(across);
        let cells = (height * down).checked_mul(width * across)?;
        if cells > 4 * input.area() + 256 || width > 4 * output.width {
            return None;
        }
        let mut rows = Self { window, input, output, height, width, offsets: Vec::new() };
        let offset = |tap: usize| {
            rows.place(
                tap / window.kernel[1] * window.dilation[0],
                tap % window.kernel[1] * window.dilation[1],
            )
        };
        rows.offsets = (0..window.taps()).map(offset).collect();
        Some(rows)
    }

    pub fn room<T: Copy + Default>(&self) -> Room<T> {
        let (phases, sums) = (self.window.stride[0] * self.window.stride[1], self.output.height * self.width);
        Room {
            cells: vec![T::default(); (phases * self.height + 1) * self.width + PLACES],
            sums: vec![T::default(); sums.next_multiple_of(PLACES)],
        }
    }

    /// Sets the sums to `start`.
    #[inline(always)]
    pub fn begin<T: Copy>(&self, room: &mut Room<T>, start: T) {
        room.sums.fill(start);
    }

    /// Adds a `channel` times its `filter` to the sums, by `add_product(sum, weight, cell)`.
    #[inline(always)]
    pub fn add<From: Copy, T: Copy>(
        &self,
        Room { cells, sums }: &mut Room<T>,
        (channel, convert): (&[From], impl Fn(From) -> T),
        filter: &[T],
        add_product: impl Fn(T, T, T) -> T,
    ) {
        let ([top, left, ..], across) = (self.window.pads, self.window.stride[1]);
        for first in 0..across.min(self.input.width) {
            let (mut phase, mut start) = (top % self.window.stride[0], self.place(top, left + first));
            for row in channel.chunks_exact(self.input.width) {
                let cells = cells[start..].iter_mut();
                match across {
                    1 => cells.zip(row).for_each(|(cell, &x)| *cell = convert(x)),
                    _ => cells
                        .zip(row[first..].iter().step_by(across))
                        .for_each(|(cell, &x)| *cell = convert(x)),
                }
                // The next row, without a division.
                (phase, start) = (phase + 1, start + across * self.height * self.width);
                if phase == self.window.stride[0] {
                    (phase, start) = (0, start + self.width - phase * across * self.height * self.width);
                }
            }
        }
        for (nth, sums) in sums.as_chunks_mut::<PLACES>().0.iter_mut().enumerate() {
            let mut block = *sums;
            for (&offset, &weight) in self.offsets.iter().zip(filter) {
                let cells: &[T; PLACES] =
                    cells[nth * PLACES + offset..].first_chunk().expect("there is room");
                for place in 0..PLACES {
                    block[place] = add_product(block[place], weight, cells[place]);
                }
            }
            *sums = block;
        }
    }

    /// Writes the sums to one channel of the result.
    #[inline(always)]
    pub fn finish<T: Copy, To>(&self, room: &Room<T>, channel: &mut [To], convert: impl Fn(T) -> To) {
        for (row, sums) in channel.chunks_exact_mut(self.output.width).zip(room.sums.chunks(self.width)) {
            row.iter_mut().zip(sums).for_each(|(cell, &sum)| *cell = convert(sum));
        }
    }

    /// Of a cell of the padded channel.
    fn place(&self, y: usize, x: usize) -> usize {
        let [down, across] = self.window.stride;
        ((y % down * across + x % across) * self.height + y / down) * self.width + x / across
    }
}
