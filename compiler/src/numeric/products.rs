//! The gradients of products whose factors both depend on the input.

use ndarray::linalg::general_mat_mul;
use ndarray::{ArrayView4, ArrayViewMut4, s};
use ufo_ir::geometry::Shape;
use ufo_ir::local::repeated;
use ufo_ir::matmul::Product;

/// Of both matrices, for `N` interleaved inputs.
pub fn matmul<const N: usize>(
    product: Product,
    [left, right]: [&[f32]; 2],
    gradient: &[f32],
) -> Vec<Vec<f32>> {
    let dims = |shape: Shape| [shape.channels, shape.height, shape.width, N];
    let shapes = [product.left(), product.right(), Shape::new(product.groups, product.rows, product.columns)];
    let view =
        |at: usize, data| ArrayView4::from_shape(dims(shapes[at]), data).expect("the shapes are verified");
    let (mut of_left, mut of_right) = (vec![0.0; left.len()], vec![0.0; right.len()]);
    let [mut to_left, mut to_right] = [(0, &mut of_left), (1, &mut of_right)].map(|(at, data)| {
        ArrayViewMut4::from_shape(dims(shapes[at]), data).expect("the shapes are verified")
    });
    let (left, right, gradient) = (view(0, left), view(1, right), view(2, gradient));
    for (group, lane) in (0..product.groups).flat_map(|group| (0..N).map(move |lane| (group, lane))) {
        let part = s![group, .., .., lane];
        general_mat_mul(
            1.0,
            &gradient.slice(part),
            &right.slice(part).t(),
            0.0,
            &mut to_left.slice_mut(part),
        );
        general_mat_mul(
            1.0,
            &left.slice(part).t(),
            &gradient.slice(part),
            0.0,
            &mut to_right.slice_mut(part),
        );
    }
    vec![of_left, of_right]
}

/// Of the elements and of their factors, which come in runs of `run`.
pub fn scale_by(run: usize, [elements, factors]: [&[f32]; 2], gradient: &[f32]) -> Vec<Vec<f32>> {
    let (mut of_factors, repeats) = (vec![0.0; factors.len()], elements.len() / factors.len());
    for (nth, (elements, gradient)) in elements.chunks_exact(run).zip(gradient.chunks_exact(run)).enumerate()
    {
        let sums = of_factors[nth / repeats * run..].iter_mut();
        sums.zip(elements.iter().zip(gradient)).for_each(|(sum, (x, slope))| *sum += x * slope);
    }
    let all = repeated(factors, run, elements.len());
    vec![all.iter().zip(gradient).map(|(factor, slope)| factor * slope).collect(), of_factors]
}
