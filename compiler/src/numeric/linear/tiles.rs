//! Winograd's two tile transforms and their adjoints, on `N` interleaved inputs.

use super::add_scaled;
use std::array::from_fn;
use ufo_ir::geometry::Shape;
use ufo_ir::linear::winograd::{FEATURE, OUTPUT, POSITIONS};

/// What each of four positions takes of a tile's cells, along one axis. It is a type, so that
/// the coefficients compile to additions and subtractions.
pub trait Transform {
    const MATRIX: [[i8; 4]; 4];
}

/// `Bᵀ`.
pub struct Features;
/// `A`, whose tiles have only two cells a side.
pub struct Outputs;

impl Transform for Features {
    const MATRIX: [[i8; 4]; 4] = FEATURE;
}

impl Transform for Outputs {
    const MATRIX: [[i8; 4]; 4] = {
        let [[a, b, c, d], [e, f, g, h]] = OUTPUT;
        [[a, e, 0, 0], [b, f, 0, 0], [c, g, 0, 0], [d, h, 0, 0]]
    };
}

/// `rows × columns` tiles, two cells apart, that start `top` and `left` cells outside a tensor.
#[derive(Clone, Copy)]
pub struct Tiling {
    pub shape: Shape,
    pub top: usize,
    pub left: usize,
    pub rows: usize,
    pub columns: usize,
}

impl Tiling {
    /// The transform of every tile, as `[position][channel][tile][lane]`.
    pub fn cut<T: Transform, const N: usize>(self, data: &[f32]) -> Vec<f32> {
        let (width, count) = (self.shape.width * N, self.shape.channels * self.rows * self.columns);
        let mut result = vec![0.0; POSITIONS * count * N];
        let mut line = vec![0.0; (2 * self.columns + 2) * N];
        for (row, positions) in result.as_chunks_mut::<N>().0.chunks_exact_mut(4 * count).enumerate() {
            let mut positions = positions.chunks_exact_mut(count);
            let mut positions: [_; 4] = from_fn(|_| positions.next().expect("there are four"));
            self.for_each_strip(|channel, y, start| {
                let inside = &mut line[self.left * N..][..width];
                inside.fill(0.0);
                self.for_each_line(T::MATRIX[row], channel, y, |factor, at| {
                    add_scaled(inside, factor, &data[at * width..][..width]);
                });
                let [a, b, c, d] = positions.each_mut().map(|all| &mut all[start..][..self.columns]);
                let pairs = &line.as_chunks::<N>().0.as_chunks::<2>().0[..=self.columns];
                for x in 0..self.columns {
                    let cells = [pairs[x][0], pairs[x][1], pairs[x + 1][0], pairs[x + 1][1]];
                    (a[x], b[x]) = (combine(T::MATRIX[0], cells), combine(T::MATRIX[1], cells));
                    (c[x], d[x]) = (combine(T::MATRIX[2], cells), combine(T::MATRIX[3], cells));
                }
            });
        }
        result
    }

    /// The adjoint of [`Self::cut`].
    pub fn join<T: Transform, const N: usize>(self, tiles: &[f32]) -> Vec<f32> {
        let (width, count) = (self.shape.width * N, self.shape.channels * self.rows * self.columns);
        let mut result = vec![0.0; self.shape.volume() * N];
        let mut line = vec![0.0; (2 * self.columns + 2) * N];
        let tiles = tiles.as_chunks::<N>().0;
        self.for_each_strip(|channel, y, start| {
            for row in 0..4 {
                let [a, b, c, d] =
                    from_fn(|column| &tiles[(4 * row + column) * count + start..][..self.columns]);
                let pairs = &mut line.as_chunks_mut::<N>().0.as_chunks_mut::<2>().0[..=self.columns];
                let mut overlap = [[0.0; N]; 2];
                for x in 0..self.columns {
                    let cells = [a[x], b[x], c[x], d[x]];
                    let mut own = [combine(column::<T>(0), cells), combine(column::<T>(1), cells)];
                    add_scaled(own.as_flattened_mut(), 1.0, overlap.as_flattened());
                    pairs[x] = own;
                    overlap = [combine(column::<T>(2), cells), combine(column::<T>(3), cells)];
                }
                pairs[self.columns] = overlap;
                self.for_each_line(T::MATRIX[row], channel, y, |factor, at| {
                    add_scaled(&mut result[at * width..][..width], factor, &line[self.left * N..][..width]);
                });
            }
        });
        result
    }

    /// Calls `visit(channel, row, index of its first tile)` for every row of tiles.
    #[inline(always)]
    fn for_each_strip(self, mut visit: impl FnMut(usize, usize, usize)) {
        for channel in 0..self.shape.channels {
            for y in 0..self.rows {
                visit(channel, y, (channel * self.rows + y) * self.columns);
            }
        }
    }

    /// Calls `visit(factor, line)` for the tensor's lines that have a factor in tile row `y`.
    #[inline(always)]
    fn for_each_line(self, factors: [i8; 4], channel: usize, y: usize, mut visit: impl FnMut(f32, usize)) {
        for (cell, factor) in factors.into_iter().enumerate() {
            let line = (2 * y + cell).wrapping_sub(self.top);
            if factor != 0 && line < self.shape.height {
                visit(factor.into(), channel * self.shape.height + line);
            }
        }
    }
}

#[inline(always)]
fn column<T: Transform>(at: usize) -> [i8; 4] {
    [T::MATRIX[0][at], T::MATRIX[1][at], T::MATRIX[2][at], T::MATRIX[3][at]]
}

#[inline(always)]
fn combine<const N: usize>(factors: [i8; 4], cells: [[f32; N]; 4]) -> [f32; N] {
    // Adding to negative zero is free.
    let mut sum = [-0.0; N];
    for at in 0..4 {
        if factors[at] != 0 {
            add_scaled(&mut sum, factors[at].into(), &cells[at]);
        }
    }
    sum
}
