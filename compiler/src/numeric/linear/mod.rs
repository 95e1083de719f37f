//! Linear ops on real numbers: the product, and its adjoints with respect to both factors.
//! Weights are in the order of the op's matrices, as its codes are.
//!
//! Methods with a parameter `N` work on `N` inputs at once, interleaved element by element. Every
//! step then runs on vectors whatever the strides are, and the matrices get `N` times the columns.

mod tiles;

use ndarray::linalg::general_mat_mul;
use ndarray::{ArrayView3, ArrayViewMut3, aview1};
use std::borrow::Cow;
use tiles::{Features, Outputs, Tiling};
use ufo_ir::geometry::{Shape, Window};
use ufo_ir::linear::{Algorithm, Linear, Matrices};
use ufo_ir::program::{Node, Program};

#[derive(Clone, Copy, Debug)]
pub struct FloatLinear {
    pub algorithm: Algorithm,
    pub input: Shape,
    pub output: Shape,
}

impl FloatLinear {
    /// The product that `node` computes with its op `linear`.
    pub fn of(program: &Program, node: &Node, linear: &Linear) -> Self {
        Self { algorithm: linear.algorithm, input: program.operand(node).shape, output: node.shape }
    }

    pub fn size(self) -> Matrices {
        self.algorithm.matrices(self.input, self.output)
    }

    /// The operand matrices of `input`.
    pub fn spread(self, input: &[f32]) -> Vec<f32> {
        self.algorithm.spread(self.input, input)
    }

    /// The result, from the operand matrices.
    pub fn apply(self, weights: &[f32], operand: &[f32]) -> Vec<f32> {
        self.algorithm.collect(self.output, self.multiply(weights, operand))
    }

    /// The adjoint of [`Algorithm::collect`]: a gradient of the result as one of the products.
    pub fn scatter(self, gradient: &[f32]) -> Vec<f32> {
        self.scatter_lanes::<1>(gradient).into_owned()
    }

    pub fn spread_lanes<const N: usize>(self, input: &[f32]) -> Cow<'_, [f32]> {
        match self.algorithm {
            Algorithm::Direct { window: Window::POINT, .. } => input.into(),
            Algorithm::Direct { window, .. } => {
                let size = self.size();
                let mut operand = vec![0.0; size.groups * size.inner * size.columns * N];
                let (cells, matrix) = (input.as_chunks::<N>().0, operand.as_chunks_mut::<N>().0);
                window.for_each_run(self.input, |from, to, length| {
                    let run = matrix[to..to + length].iter_mut();
                    run.zip(cells[from..].chunks(window.stride[1]))
                        .for_each(|(slot, cells)| *slot = cells[0]);
                });
                operand.into()
            }
            Algorithm::Winograd { pads } => self.tiling(self.input, pads).cut::<Features, N>(input).into(),
        }
    }

    pub fn scatter_lanes<const N: usize>(self, gradient: &[f32]) -> Cow<'_, [f32]> {
        match self.algorithm {
            Algorithm::Direct { .. } => gradient.into(),
            Algorithm::Winograd { .. } => self.tiling(self.output, [0; 4]).cut::<Outputs, N>(gradient).into(),
        }
    }

    /// The result, from the input itself.
    pub fn convolve<const N: usize>(self, weights: &[f32], input: &[f32]) -> Vec<f32> {
        let products = self.multiply(weights, &self.spread_lanes::<N>(input));
        match self.algorithm {
            Algorithm::Direct { .. } => products,
            Algorithm::Winograd { .. } => self.tiling(self.output, [0; 4]).join::<Outputs, N>(&products),
        }
    }

    /// The gradient of the weights, from that of the products and the operand matrices. It is
    /// summed over lanes.
    pub fn weight_gradient(self, scattered: &[f32], operand: &[f32]) -> Vec<f32> {
        let Matrices { groups, rows, inner, .. } = self.size();
        let columns = operand.len() / (groups * inner);
        if rows == 1 {
            let dot = |(at, line)| aview1(&scattered[at / inner * columns..][..columns]).dot(&aview1(line));
            return operand.chunks_exact(columns).enumerate().map(dot).collect();
        }
        let transposed = stack(operand, [groups, inner, columns]).permuted_axes([0, 2, 1]);
        batched(stack(scattered, [groups, rows, columns]), transposed)
    }

    /// The gradient of the input, from that of the products.
    pub fn input_gradient<const N: usize>(self, weights: &[f32], scattered: &[f32]) -> Vec<f32> {
        let Matrices { groups, rows, inner, columns } = self.size();
        let transposed = stack(weights, [groups, rows, inner]).permuted_axes([0, 2, 1]);
        let operand = batched(transposed, stack(scattered, [groups, rows, columns * N]));
        match self.algorithm {
            Algorithm::Direct { window: Window::POINT, .. } => operand,
            Algorithm::Direct { window, .. } => {
                let mut gradient = vec![0.0; self.input.volume() * N];
                let (cells, matrix) = (gradient.as_chunks_mut::<N>().0, operand.as_chunks::<N>().0);
                window.for_each_run(self.input, |from, to, length| {
                    let run = cells[from..].chunks_mut(window.stride[1]).zip(&matrix[to..to + length]);
                    run.for_each(|(cells, part)| add_scaled(&mut cells[0], 1.0, part));
                });
                gradient
            }
            Algorithm::Winograd { pads } => self.tiling(self.input, pads).join::<Features, N>(&operand),
        }
    }

    fn multiply(self, weights: &[f32], operand: &[f32]) -> Vec<f32> {
        let Matrices { groups, rows, inner, .. } = self.size();
        let columns = operand.len() / (groups * inner);
        batched(stack(weights, [groups, rows, inner]), stack(operand, [groups, inner, columns]))
    }

    fn tiling(self, shape: Shape, [top, left, ..]: [usize; 4]) -> Tiling {
        Tiling {
            shape,
            top,
            left,
            rows: self.output.height.div_ceil(2),
            columns: self.output.width.div_ceil(2),
        }
    }
}

/// `sums += factor · terms`.
#[inline(always)]
pub fn add_scaled(sums: &mut [f32], factor: f32, terms: &[f32]) {
    sums.iter_mut().zip(terms).for_each(|(sum, term)| *sum += factor * term);
}

pub fn stack(data: &[f32], shape: [usize; 3]) -> ArrayView3<'_, f32> {
    ArrayView3::from_shape(shape, data).expect("the matrices have their op's size")
}

/// One matrix product per group.
pub fn batched(left: ArrayView3<f32>, right: ArrayView3<f32>) -> Vec<f32> {
    let ((groups, rows, inner), columns) = (left.dim(), right.dim().2);
    let mut result = vec![0.0; groups * rows * columns];
    // GEMM would spend longer packing a depthwise layer's vectors than multiplying them.
    if let Some(lines) = right.as_slice().filter(|_| rows == 1 || inner == 1) {
        for ((group, row, at), &factor) in left.indexed_iter() {
            let sums = &mut result[(group * rows + row) * columns..][..columns];
            add_scaled(sums, factor, &lines[(group * inner + at) * columns..][..columns]);
        }
        return result;
    }
    let mut products =
        ArrayViewMut3::from_shape((groups, rows, columns), &mut result[..]).expect("cut to size");
    for ((mut product, left), right) in
        products.outer_iter_mut().zip(left.outer_iter()).zip(right.outer_iter())
    {
        general_mat_mul(1.0, &left, &right, 0.0, &mut product);
    }
    result
}

#[cfg(test)]
mod tests {
    use super::*;

    fn integers(count: usize, salt: usize) -> Vec<f32> {
        (0..count).map(|at| ((at * at + 7 * at + salt) % 11) as f32 - 5.0).collect()
    }

    #[test]
    fn lanes_match_single_inputs_and_both_gradients_are_adjoints() {
        let strided = Window { stride: [2, 2], pads: [1, 0, 1, 2], ..Window::unpadded([3, 2]) };
        let direct = [(strided, 1), (strided, 2), (strided, 4), (Window::POINT, 1), (Window::POINT, 4)];
        let algorithms = direct.map(|(window, groups)| Algorithm::Direct { window, groups });
        let tiled = [[1; 4], [0; 4], [2, 0, 1, 3]].map(|pads| Algorithm::Winograd { pads });
        for algorithm in algorithms.into_iter().chain(tiled) {
            let input = Shape::new(4, 5, 6);
            let product = FloatLinear { algorithm, input, output: algorithm.window().output(input, 4) };
            let (weights, data) = (integers(product.size().weights(), 1), integers(3 * input.volume(), 2));
            let result = product.convolve::<3>(&weights, &data);
            for lane in 0..3 {
                let pick = |all: &[f32]| Vec::from_iter(all.iter().copied().skip(lane).step_by(3));
                assert_eq!(pick(&result), product.apply(&weights, &product.spread(&pick(&data))));
            }
            let (seed, dot) = (integers(result.len(), 3), |a: &[f32], b: &[f32]| aview1(a).dot(&aview1(b)));
            let scattered = product.scatter_lanes::<3>(&seed);
            let by_weights = product.weight_gradient(&scattered, &product.spread_lanes::<3>(&data));
            assert_eq!(dot(&by_weights, &weights), dot(&seed, &result));
            assert_eq!(dot(&product.input_gradient::<3>(&weights, &scattered), &data), dot(&seed, &result));
        }
    }
}
