//! The transforms of Winograd's F(2×2, 3×3) (Lavin and Gray, CVPR 2016).

use super::Element;
use crate::geometry::{Shape, Window};
use multiversion::multiversion;
use std::array::from_fn;

/// Elements of a 4×4 tile.
pub const POSITIONS: usize = 16;
/// `Bᵀ`, the feature transform.
pub const FEATURE: [[i8; 4]; 4] = [[1, 0, -1, 0], [0, 1, 1, 0], [0, -1, 1, 0], [0, 1, 0, -1]];
/// `Aᵀ`, the output transform.
pub const OUTPUT: [[i8; 4]; 2] = [[1, 1, 1, 0], [0, 1, -1, -1]];
/// `G`, the weight transform.
const WEIGHT: [[f32; 3]; 4] = [[1.0, 0.0, 0.0], [0.5, 0.5, 0.5], [0.5, -0.5, 0.5], [0.0, 0.0, 1.0]];

/// The most that a two-sided transform can magnify: the square of its largest row norm.
pub fn gain(matrix: &[[i8; 4]]) -> i128 {
    let norms = matrix.iter().map(|row| row.iter().map(|&entry| i128::from(entry.abs())).sum::<i128>());
    norms.max().unwrap_or(0).pow(2)
}

/// The transformed tensor behind a convolution result of shape `output`.
pub fn tiled(output: Shape) -> Shape {
    Shape::new(POSITIONS * output.channels, output.height.div_ceil(2), output.width.div_ceil(2))
}

/// The window that cuts the input tiles. One more cell of padding completes an odd map's last tile.
fn tile_window([top, left, bottom, right]: [usize; 4]) -> Window {
    Window { stride: [2, 2], pads: [top, left, bottom + 1, right + 1], ..Window::unpadded([4, 4]) }
}

/// `BᵀXB` for every tile, as `[position][channel][tile]`.
#[multiversion(targets("x86_64+avx512f+avx512bw+avx512dq+avx512vl", "x86_64+avx2"))]
pub(crate) fn transform_input<T: Element>(input: Shape, pads: [usize; 4], data: &[T]) -> Vec<T> {
    let grid = tile_window(pads).output(input, input.channels);
    // Even and odd columns apart, so that the cells of neighbouring tiles are neighbours.
    let (rows, half) = (2 * grid.height + 2, grid.width + 1);
    let mut phases = vec![T::default(); 2 * rows * half];
    let mut vertical = vec![T::default(); 2 * half];
    let mut result = vec![T::default(); POSITIONS * grid.volume()];
    for (channel, plane) in data.chunks_exact(input.area()).enumerate() {
        for (y, line) in plane.chunks_exact(input.width).enumerate() {
            let row = &mut phases[(y + pads[0]) * 2 * half..][..2 * half];
            for (x, &cell) in (pads[1]..).zip(line) {
                row[x % 2 * half + x / 2] = cell;
            }
        }
        for y in 0..grid.height {
            let lines: [&[T]; 4] = from_fn(|row| &phases[(2 * y + row) * 2 * half..][..2 * half]);
            for row in 0..4 {
                feature_row(row, lines, &mut vertical);
                let cells = from_fn(|column| &vertical[column % 2 * half + column / 2..][..grid.width]);
                for column in 0..4 {
                    let at = (4 * row + column) * grid.volume() + channel * grid.area() + y * grid.width;
                    feature_row(column, cells, &mut result[at..][..grid.width]);
                }
            }
        }
    }
    result
}

/// One row of `Bᵀ`, applied along four slices.
#[inline(always)]
fn feature_row<T: Element>(row: usize, slices: [&[T]; 4], result: &mut [T]) {
    let (first, second) = [(0, 2), (1, 2), (2, 1), (1, 3)][row];
    for ((slot, &a), &b) in result.iter_mut().zip(slices[first]).zip(slices[second]) {
        *slot = if row == 1 { a + b } else { a - b };
    }
}

/// `AᵀMA` for every tile of `products`, which is `[position][channel][tile]`.
#[multiversion(targets("x86_64+avx512f+avx512bw+avx512dq+avx512vl", "x86_64+avx2"))]
pub(crate) fn transform_output<T: Element>(output: Shape, products: &[T]) -> Vec<T> {
    let grid = tiled(output);
    let count = output.channels * grid.area();
    let position = |at: usize| &products[at * count..][..count];
    let mut vertical = vec![T::default(); 4 * count];
    let mut corner = vec![T::default(); count];
    let mut result = vec![T::default(); output.volume()];
    for dy in 0..2 {
        for (column, sums) in vertical.chunks_exact_mut(count).enumerate() {
            output_row(dy, from_fn(|row| position(4 * row + column)), sums);
        }
        for dx in 0..2.min(output.width) {
            output_row(dx, from_fn(|column| &vertical[column * count..][..count]), &mut corner);
            for (plane, tiles) in result.chunks_exact_mut(output.area()).zip(corner.chunks_exact(grid.area()))
            {
                let lines = plane.chunks_exact_mut(output.width).skip(dy).step_by(2);
                for (line, tiles) in lines.zip(tiles.chunks_exact(grid.width)) {
                    line[dx..].chunks_mut(2).zip(tiles).for_each(|(cells, &tile)| cells[0] = tile);
                }
            }
        }
    }
    result
}

/// One row of `Aᵀ`, applied along four slices.
#[inline(always)]
fn output_row<T: Element>(row: usize, slices: [&[T]; 4], result: &mut [T]) {
    let terms = slices[row].iter().zip(slices[row + 1]).zip(slices[row + 2]);
    for (slot, ((&a, &b), &c)) in result.iter_mut().zip(terms) {
        *slot = if row == 0 { a + b + c } else { a - b - c };
    }
}

/// `GgGᵀ` for one 3×3 kernel.
pub fn transform_kernel(kernel: &[f32]) -> [f32; POSITIONS] {
    from_fn(|at| (0..9).map(|tap| WEIGHT[at / 4][tap / 3] * kernel[tap] * WEIGHT[at % 4][tap % 3]).sum())
}

/// The whole tile map of one Winograd-domain kernel: for each of a tile's four outputs, the
/// coefficients of its 16 inputs.
pub(crate) fn tile_map(kernel: &[i64; POSITIONS]) -> [[i64; POSITIONS]; 4] {
    // Along one axis: `Aᵀ·diag(w)·Bᵀ`.
    let along = |[a, b, c, d]: [i64; 4]| [[a, b - c, b + c - a, 0], [0, b + c - d, b - c, d]];
    let columns: [_; 4] = from_fn(|column| along(from_fn(|row| kernel[4 * row + column])));
    let rows: [[_; 4]; 2] = from_fn(|dy| from_fn(|y| along(from_fn(|column| columns[column][dy][y]))));
    from_fn(|output| from_fn(|at| rows[output / 2][at / 4][output % 2][at % 4]))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_tile_map_is_the_product_of_the_matrices() {
        let kernel: [i64; POSITIONS] = from_fn(|at| (at as i64 * 37 % 23) - 11);
        let axis = |output: usize, position: usize, input: usize| {
            i64::from(OUTPUT[output][position] * FEATURE[position][input])
        };
        for (output, row) in tile_map(&kernel).iter().enumerate() {
            for (input, &coefficient) in row.iter().enumerate() {
                let term = |at: usize| {
                    axis(output / 2, at / 4, input / 4) * axis(output % 2, at % 4, input % 4) * kernel[at]
                };
                assert_eq!(coefficient, (0..POSITIONS).map(term).sum::<i64>());
            }
        }
    }
}
