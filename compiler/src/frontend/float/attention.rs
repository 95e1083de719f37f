//! The float ops of a Transformer that mix channels without weights. A token is a position.

use ndarray::linalg::general_mat_mul;
use ndarray::{ArrayView2, ArrayViewMut2};
use ufo_ir::geometry::Shape;

/// A sum of exponentials is at least one, unless all are masked.
const LEAST_SUM: f32 = 0.5;

pub fn inner_products(operands: &[(Shape, &[f32])], factor: f32, shape: Shape) -> Vec<f32> {
    let mut result = vec![0.0; shape.volume()];
    for (group, plane) in result.chunks_exact_mut(shape.area()).enumerate() {
        let [left, right] = [0, 1].map(|side| matrix(operands[side], group, shape.channels));
        let mut plane = ArrayViewMut2::from_shape((shape.height, shape.width), plane).expect("cut to size");
        general_mat_mul(factor, &left.t(), &right, 0.0, &mut plane);
    }
    result
}

pub fn weighted_mean(operands: &[(Shape, &[f32])]) -> Vec<f32> {
    let (shape, weights) = operands[1];
    let mut result = Vec::with_capacity(operands[0].0.channels * shape.height);
    for (group, weights) in weights.chunks_exact(shape.area()).enumerate() {
        let weights = ArrayView2::from_shape((shape.height, shape.width), weights).expect("cut to size");
        let totals = weights.sum_axis(ndarray::Axis(1)).mapv(|total| total.max(LEAST_SUM));
        result.extend(&(matrix(operands[0], group, shape.channels).dot(&weights.t()) / totals));
    }
    result
}

/// One of the `groups` of an operand's channels, with a column for each position.
fn matrix((shape, data): (Shape, &[f32]), group: usize, groups: usize) -> ArrayView2<'_, f32> {
    let part = &data[group * data.len() / groups..][..data.len() / groups];
    ArrayView2::from_shape((shape.channels / groups, shape.area()), part).expect("cut to size")
}

pub fn normalize(shape: Shape, data: &[f32], centred: bool, epsilon: f32) -> Vec<f32> {
    let moments = moments(shape, data, centred, epsilon);
    let normal = |(&x, &(mean, factor)): (&f32, &(f32, f32))| (x - mean) * factor;
    data.iter().zip(moments.iter().cycle()).map(normal).collect()
}

/// Per position, what a normalization takes off the channels, and what it then multiplies them by.
pub fn moments(shape: Shape, data: &[f32], centred: bool, epsilon: f32) -> Vec<(f32, f32)> {
    let mut sums = vec![(0f64, 0f64); shape.area()];
    for plane in data.chunks_exact(shape.area()) {
        for ((sum, squares), &x) in sums.iter_mut().zip(plane) {
            (*sum, *squares) = (*sum + f64::from(x), *squares + f64::from(x).powi(2));
        }
    }
    let of_position = |(sum, squares): (f64, f64)| {
        let mean = if centred { sum / shape.channels as f64 } else { 0.0 };
        let variance = (squares / shape.channels as f64 - mean * mean).max(0.0) + f64::from(epsilon);
        (mean as f32, variance.max(1e-28).sqrt().recip() as f32)
    };
    sums.into_iter().map(of_position).collect()
}
