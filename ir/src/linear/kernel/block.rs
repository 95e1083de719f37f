//! The innermost loop of a convolution by dot products: its operands, and its portable twin.

use bytemuck::{Pod, Zeroable};

/// The output channels and the pixels whose sums stay in registers.
pub const ROWS: usize = 16;
pub const PIXELS: usize = 6;

/// What a cell holds of neighbouring input channels, lowest first.
#[derive(Clone, Copy, PartialEq)]
pub enum Cells {
    /// Two signed halves.
    Halves = 2,
    /// Four bytes, of which the operand's are unsigned. No two products add up to more than a half holds.
    Bytes = 4,
}

pub type Sum = fn(Block) -> Sums;
pub type Sums = [[i32; ROWS]; PIXELS];

/// A cell's weights for each output channel of a block.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C, align(64))]
pub struct CellWeights(pub [u32; ROWS]);

/// One block's work: each pixel reads `length` cells from its start plus each of `runs`.
#[derive(Clone, Copy)]
pub struct Block<'a> {
    pub lines: &'a [CellWeights],
    pub image: &'a [u32],
    pub starts: [usize; PIXELS],
    pub runs: &'a [usize],
    pub length: usize,
}

pub fn portable<const BYTES: bool>(Block { lines, image, starts, runs, length }: Block) -> Sums {
    let dot = |levels: u32, cell: u32| match BYTES {
        true => [0, 8, 16, 24]
            .map(|at| i32::from((levels >> at) as i8) * i32::from((cell >> at) as u8))
            .iter()
            .sum(),
        false => [0, 16]
            .map(|at| i32::from((levels >> at) as i16) * i32::from((cell >> at) as i16))
            .into_iter()
            .fold(0, i32::wrapping_add),
    };
    let mut sums = [[0i32; ROWS]; PIXELS];
    for (sums, start) in sums.iter_mut().zip(starts) {
        for (lines, run) in lines.chunks_exact(length).zip(runs) {
            for (line, &cell) in lines.iter().zip(&image[start + run..]) {
                sums.iter_mut()
                    .zip(line.0)
                    .for_each(|(sum, levels)| *sum = sum.wrapping_add(dot(levels, cell)));
            }
        }
    }
    sums
}
