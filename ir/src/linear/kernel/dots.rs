//! A convolution by dot products within 32-bit cells, exact modulo `2^32`.
//!
//! The operand is stored pixel by pixel with its padding, so a row of a window is one run of memory
//! and nothing is unfolded. An operand of over 16 bits takes a second pass for its high halves.

use super::Geometry;
use super::block::{Block, CellWeights, Cells, PIXELS, ROWS, Sum, portable};
use crate::threads::Threads;
use bytemuck::Zeroable;
use multiversion::multiversion;
use std::array::from_fn;

/// The multiplications that are worth a task.
const TASK: usize = 1 << 22;

pub struct Dots {
    /// By group, block of rows, tap and cell.
    lines: Vec<CellWeights>,
    pub(super) cells: Cells,
    pub(super) sum: Sum,
}

/// Every implementation that this processor can run, the fastest first.
pub fn implementations(cells: Cells) -> impl Iterator<Item = Sum> {
    let all =
        std::iter::once::<Sum>(if cells == Cells::Bytes { portable::<true> } else { portable::<false> });
    #[cfg(target_arch = "x86_64")]
    let all = super::x86::detected(cells).chain(all);
    #[cfg(target_arch = "aarch64")]
    let all = super::arm::detected(cells).chain(all);
    all
}

impl Geometry {
    /// Per group: the input channels, and the output channels.
    fn channels(self) -> (usize, usize) {
        (self.input.channels / self.groups, self.output.channels / self.groups)
    }

    /// The height and the width of the padded operand.
    fn padded(self) -> (usize, usize) {
        let [top, left, bottom, right] = self.window.pads;
        (top + self.input.height + bottom, left + self.input.width + right)
    }
}

impl Dots {
    pub(super) fn suits(geometry: Geometry) -> bool {
        let ((inputs, rows), (height, width)) = (geometry.channels(), geometry.padded());
        inputs * rows >= 8
            && height.saturating_mul(width) <= 16 * (geometry.input.area() + geometry.output.area()) + 4096
    }

    pub(super) fn new(
        geometry: Geometry,
        cells: Cells,
        codes: &[u16],
        decode: impl Fn(&[u16]) -> Vec<i32> + Sync,
    ) -> Self {
        let ((inputs, rows), taps) = (geometry.channels(), geometry.window.taps());
        let (depth, blocks, bits) =
            (inputs.div_ceil(cells as usize), rows.div_ceil(ROWS), 32 / cells as usize);
        let mut lines = vec![CellWeights::zeroed(); geometry.groups * blocks * taps * depth];
        Threads::ALL.for_each(lines.chunks_mut(taps * depth).enumerate(), 1, |(block, lines)| {
            let (group, first) = (block / blocks, block % blocks * ROWS);
            for row in 0..ROWS.min(rows - first) {
                let levels = decode(&codes[(group * rows + first + row) * inputs * taps..][..inputs * taps]);
                for (channel, levels) in levels.chunks_exact(taps).enumerate() {
                    let (cell, shift) = (channel * bits / 32, channel * bits % 32);
                    for (tap, &level) in levels.iter().enumerate() {
                        lines[tap * depth + cell].0[row] |= (level as u32 & u32::MAX >> (32 - bits)) << shift;
                    }
                }
            }
        });
        Self { lines, cells, sum: implementations(cells).next().expect("the portable twin runs everywhere") }
    }

    pub(super) fn has_weights_of(&self, other: &Self) -> bool {
        self.cells == other.cells
            && self.lines.iter().map(|line| &line.0).eq(other.lines.iter().map(|line| &line.0))
    }

    /// Adds the product to `result`. Of `data`, only the low `bits` bits matter, as signed numbers.
    pub(super) fn accumulate(
        &self,
        threads: Threads,
        geometry: Geometry,
        result: &mut [i64],
        (data, bits): (&[i64], u32),
        ring: u32,
    ) {
        let (Geometry { window, groups, input, output }, (inputs, rows)) = (geometry, geometry.channels());
        let (depth, width, area) = (inputs.div_ceil(self.cells as usize), geometry.padded().1, output.area());
        let merged = if window.dilation[1] == 1 { window.kernel[1] } else { 1 };
        let offset = |tap: usize| {
            tap / window.kernel[1] * window.dilation[0] * width + tap % window.kernel[1] * window.dilation[1]
        };
        let runs = Vec::from_iter((0..window.taps()).step_by(merged).map(|tap| offset(tap) * depth));
        let row_of_starts = |y: usize| {
            (0..output.width).map(move |x| (y * window.stride[0] * width + x * window.stride[1]) * depth)
        };
        let mut starts = Vec::from_iter((0..output.height).flat_map(row_of_starts));
        starts.resize(area.next_multiple_of(PIXELS), 0);

        let steps = window.taps() * depth;
        let parts = result.chunks_mut(rows * area).zip(data.chunks(input.volume() / groups));
        for ((result, data), lines) in parts.zip(self.lines.chunks(self.lines.len() / groups)) {
            let image = |shift| image(threads, geometry, self.cells, data, shift);
            let (low, high) = (image(0), (bits > 16).then(|| image(16)));
            let blocks = result.chunks_mut(ROWS * area).zip(lines.chunks(steps));
            threads.for_each(
                blocks,
                TASK.div_ceil((2 * ROWS * steps).saturating_mul(area)),
                |(result, lines)| {
                    let sum = |image, starts| {
                        (self.sum)(Block { lines, image, starts, runs: &runs, length: merged * depth })
                    };
                    let pixels = |&starts: &[usize; PIXELS]| match (
                        sum(&low, starts),
                        high.as_ref().map(|high| sum(high, starts)),
                    ) {
                        (low, None) => low,
                        (low, Some(high)) => from_fn(|pixel| {
                            from_fn(|row| low[pixel][row].wrapping_add(high[pixel][row] << 16))
                        }),
                    };
                    let mut sums = Vec::with_capacity(STRIP);
                    for (strip, starts) in starts.as_chunks().0.chunks(STRIP).enumerate() {
                        sums.clear();
                        sums.extend(starts.iter().map(pixels));
                        scatter(sums.as_flattened(), result, (strip * STRIP * PIXELS, area), ring);
                    }
                },
            );
        }
    }
}

/// Blocks whose sums are written out together.
const STRIP: usize = 32;

/// Adds pixels' sums to their channels' planes, from the first place given on; the second is a plane's size.
#[multiversion(targets("x86_64+avx512f+avx512bw+avx512dq+avx512vl", "x86_64+avx2"))]
fn scatter(sums: &[[i32; ROWS]], planes: &mut [i64], place: (usize, usize), ring: u32) {
    for (row, plane) in (0..ROWS).zip(planes.chunks_exact_mut(place.1)) {
        plane[place.0..].iter_mut().zip(sums).for_each(|(cell, sums)| {
            *cell = cell.wrapping_add(i64::from(sums[row] << (32 - ring) >> (32 - ring)))
        });
    }
}

/// One group's channels, pixel by pixel: their low halves, or with a `shift` of 16 what those leave.
fn image(threads: Threads, geometry: Geometry, cells: Cells, data: &[i64], shift: u32) -> Vec<u32> {
    let (input, depth, (height, width)) =
        (geometry.input, geometry.channels().0.div_ceil(cells as usize), geometry.padded());
    let (area, [top, left, ..]) = (input.area(), geometry.window.pads);
    let mut planes = vec![0u32; depth * area];
    let sources = planes.chunks_mut(area).zip(data.chunks(cells as usize * area));
    threads.for_each(sources, Threads::RUN.div_ceil(cells as usize * area), |(plane, channels)| {
        join_channels(plane, channels, 32 / cells as usize, shift)
    });
    let (mut image, mut pieces) = (vec![0u32; height * width * depth], Vec::new());
    let pixels = PIECE.min(input.width);
    for (y, row) in image.chunks_mut(width * depth).skip(top).take(input.height).enumerate() {
        let firsts = (y * input.width..).step_by(pixels);
        pieces.extend(row[left * depth..][..input.width * depth].chunks_mut(pixels * depth).zip(firsts));
    }
    threads.for_each(pieces.into_iter(), Threads::RUN.div_ceil(2 * pixels * depth), |(piece, first)| {
        interleave(piece, &planes, (first, area))
    });
    image
}

/// The pixels that are laid out together: a cache line of each plane.
const PIECE: usize = 16;

/// Puts `bits` bits of each of the `channels` into every cell of `plane`.
#[multiversion(targets("x86_64+avx512f+avx512bw+avx512dq+avx512vl", "x86_64+avx2"))]
fn join_channels(plane: &mut [u32], channels: &[i64], bits: usize, shift: u32) {
    for (nth, channel) in channels.chunks_exact(plane.len()).enumerate() {
        let (mask, place) = (u32::MAX >> (32 - bits), nth * bits);
        for (cell, &x) in plane.iter_mut().zip(channel) {
            *cell |= ((x as u32).wrapping_add(1 << shift >> 1) >> shift & mask) << place;
        }
    }
}

/// Fills `pixels` with a cell of each of the `planes`, from the first place given on; the second is a plane's size.
#[multiversion(targets("x86_64+avx512f+avx512bw+avx512dq+avx512vl", "x86_64+avx2"))]
fn interleave(pixels: &mut [u32], planes: &[u32], place: (usize, usize)) {
    let (start, area) = place;
    let depth = planes.len() / area;
    let count = pixels.len() / depth;
    for (first, planes) in (0..).step_by(4).zip(planes.chunks(4 * area)) {
        let line = |nth: usize| &planes[nth * area + start..][..count];
        if planes.len() == 4 * area {
            let (a, b, c, d) = (line(0), line(1), line(2), line(3));
            (0..count)
                .for_each(|x| pixels[x * depth + first..][..4].copy_from_slice(&[a[x], b[x], c[x], d[x]]));
        } else {
            for nth in 0..planes.len() / area {
                pixels
                    .chunks_exact_mut(depth)
                    .zip(line(nth))
                    .for_each(|(pixel, &cell)| pixel[first + nth] = cell);
            }
        }
    }
}
