//! A product of two shared matrices: its sizes, and the lattice layers that make its random triples.

use crate::geometry::{Layout, Shape, Window};
use crate::linear::Algorithm;
use crate::program::{Node, Program};
use crate::threads::Threads;
use multiversion::multiversion;

pub use crate::program::Triples;

/// The multiplications that are worth a task.
const TASK: usize = 1 << 18;

/// `groups` products of a `rows × inner` matrix and an `inner × columns` one.
#[derive(Clone, Copy, Debug)]
pub struct Product {
    pub groups: usize,
    pub rows: usize,
    pub inner: usize,
    pub columns: usize,
}

/// A random matrix of the server's times one of the client's, as a dense layer with the first as its weights.
#[derive(Clone, Copy)]
pub struct CrossTerm {
    pub algorithm: Algorithm,
    /// Of the client's matrix, and of the result.
    pub shapes: (Shape, Shape),
}

impl Product {
    /// For a `matmul` node.
    pub fn of(program: &Program, node: &Node) -> Self {
        let Shape { channels: groups, height: rows, width: columns } = node.shape;
        Self { groups, rows, inner: program.operand(node).shape.width, columns }
    }

    pub fn left(self) -> Shape {
        Shape::new(self.groups, self.rows, self.inner)
    }

    pub fn right(self) -> Shape {
        Shape::new(self.groups, self.inner, self.columns)
    }

    pub fn multiplications(self) -> u64 {
        (self.left().volume() as u64).saturating_mul(self.columns as u64)
    }

    /// The server's left factor times the client's right one; then, transposed, the other two.
    pub fn cross_terms(self) -> [CrossTerm; 2] {
        let Self { groups, rows, inner, columns } = self;
        [(rows, columns), (columns, rows)].map(|(rows, columns)| CrossTerm {
            algorithm: Algorithm::Direct { window: Window::POINT, groups },
            shapes: (Shape::new(groups * inner, 1, columns), Shape::new(groups * rows, 1, columns)),
        })
    }

    /// Adds `left · right` to `sums`, modulo `2^64`.
    pub fn accumulate(self, threads: Threads, sums: &mut [u64], left: &[u64], right: &[u64]) {
        let size = self.inner * self.columns;
        let rows = sums.chunks_exact_mut(self.columns).zip(left.chunks_exact(self.inner)).enumerate();
        threads.for_each(rows, TASK.div_ceil(size), |(row, (sums, factors))| {
            add_rows(sums, factors, &right[row / self.rows * size..][..size])
        });
    }
}

#[multiversion(targets("x86_64+avx512f+avx512bw+avx512dq+avx512vl", "x86_64+avx2"))]
fn add_rows(sums: &mut [u64], factors: &[u64], rows: &[u64]) {
    for (&factor, row) in factors.iter().zip(rows.chunks_exact(sums.len())) {
        sums.iter_mut().zip(row).for_each(|(sum, x)| *sum = sum.wrapping_add(factor.wrapping_mul(*x)));
    }
}

/// Swaps the rows and the columns in each channel of `shape`.
pub fn transposition(shape: Shape) -> Layout {
    Layout::Transpose { dims: vec![shape.channels, shape.height, shape.width], perm: vec![0, 2, 1] }
}
