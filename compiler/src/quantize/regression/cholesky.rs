//! A Cholesky factor `L` of a Hessian, and the two things that the quantizer does with it: solve a
//! least-squares problem, and round weights so that later ones make up for the errors of earlier ones.

use ndarray::linalg::general_mat_mul;
use ndarray::{Array2, ArrayView2, Axis, s};
use rayon::prelude::*;

const BLOCK: usize = 64;

pub struct Cholesky(Array2<f32>);

impl Cholesky {
    /// Factors the lower triangle of `matrix`. No pivot falls below `floor`, whatever rounding does.
    pub fn new(mut matrix: Array2<f32>, floor: f32) -> Self {
        let size = matrix.nrows();
        for start in (0..size).step_by(BLOCK) {
            let width = BLOCK.min(size - start);
            let (done, rest) = matrix.slice_mut(s![start.., ..start + width]).split_at(Axis(1), start);
            let (done, mut panel) = (done.view(), rest);
            let top = done.slice(s![..width, ..]);
            let parts: Vec<_> =
                panel.axis_chunks_iter_mut(Axis(0), 256).zip(done.axis_chunks_iter(Axis(0), 256)).collect();
            parts
                .into_par_iter()
                .for_each(|(mut part, done)| general_mat_mul(-1.0, &done, &top.t(), 1.0, &mut part));
            let mut corner = Array2::<f32>::zeros((width, width));
            for (row, mut line) in panel.outer_iter_mut().enumerate() {
                for column in 0..width.min(row + 1) {
                    let known = line.slice(s![..column]);
                    let other = if column == row { known } else { corner.slice(s![column, ..column]) };
                    let rest = line[column] - known.dot(&other);
                    line[column] =
                        if column == row { rest.max(floor).sqrt() } else { rest / corner[[column, column]] };
                }
                if row < width {
                    corner.row_mut(row).assign(&line);
                }
            }
        }
        Self(matrix)
    }

    pub fn size(&self) -> usize {
        self.0.nrows()
    }

    /// `H⁻¹·right`.
    pub fn solve(&self, right: ArrayView2<f32>) -> Array2<f32> {
        // Forward substitution is back substitution on the matrix turned around.
        let turned = self.0.slice(s![..;-1, ..;-1]).reversed_axes();
        let divide = |factor: ArrayView2<f32>, right: ArrayView2<f32>| {
            substitute(factor, right.ncols(), |row, sums| {
                sums.iter_mut()
                    .zip(right.row(row))
                    .for_each(|(sum, x)| *sum = (x - *sum) / factor[[row, row]]);
            })
        };
        divide(self.0.view(), divide(turned, right.slice(s![..;-1, ..])).slice(s![..;-1, ..]))
    }

    /// Rounds each column of `targets` with `nearest`, last row first, as GPTQ does. Returns what
    /// it rounded to, and per column the error `eᵀHe`.
    pub fn round(&self, targets: ArrayView2<f32>, nearest: impl Fn(f32) -> f32) -> (Array2<f32>, Vec<f32>) {
        let (mut levels, mut errors) = (Array2::zeros(targets.dim()), vec![0.0; targets.ncols()]);
        substitute(self.0.view(), targets.ncols(), |row, sums| {
            let pivot = self.0[[row, row]];
            for (((sum, &target), level), error) in
                sums.iter_mut().zip(targets.row(row)).zip(levels.row_mut(row)).zip(&mut errors)
            {
                let wanted = target + *sum / pivot;
                *level = nearest(wanted);
                *error += (pivot * (wanted - *level)).powi(2);
                *sum = target - *level;
            }
        });
        (levels, errors)
    }

    /// The error of rounding every weight with a step of one, if none is clipped.
    pub fn unit_error(&self) -> f32 {
        self.0.diag().iter().map(|pivot| pivot * pivot).sum::<f32>() / 12.0
    }
}

/// From the last row up, `next(k, sums)` turns `Σ_{j>k} factor[j][k]·x[j]` into `x[k]`.
fn substitute(
    factor: ArrayView2<f32>,
    columns: usize,
    mut next: impl FnMut(usize, &mut [f32]),
) -> Array2<f32> {
    let size = factor.nrows();
    let mut solution = Array2::<f32>::zeros((size, columns));
    for start in (0..size).step_by(BLOCK).rev() {
        let end = size.min(start + BLOCK);
        let (mut block, later) = solution.slice_mut(s![start.., ..]).split_at(Axis(0), end - start);
        general_mat_mul(1.0, &factor.slice(s![end.., start..end]).t(), &later, 0.0, &mut block);
        let block = block.as_slice_mut().expect("whole rows are contiguous");
        for row in (start..end).rev() {
            let (earlier, rest) = block.split_at_mut((row - start) * columns);
            let solved = &mut rest[..columns];
            next(row, solved);
            for (sums, &entry) in earlier.chunks_exact_mut(columns).zip(factor.slice(s![row, start..row])) {
                sums.iter_mut().zip(&*solved).for_each(|(sum, x)| *sum += entry * x);
            }
        }
    }
    solution
}

#[cfg(test)]
mod tests {
    use super::*;
    use rand::{RngExt, SeedableRng, rngs::StdRng};

    fn problem() -> (Array2<f32>, Array2<f32>) {
        let rng = &mut StdRng::seed_from_u64(1);
        let mut samples = Array2::from_shape_fn((150, 400), |_| rng.random_range(-1.0..1.0f32));
        samples.accumulate_axis_inplace(Axis(0), |&above, x| *x += 0.9 * above);
        (samples.dot(&samples.t()) / 400.0, Array2::from_shape_fn((150, 3), |_| rng.random_range(-9.0..9.0)))
    }

    #[test]
    fn solving_undoes_the_product() {
        let (hessian, weights) = problem();
        let solved = Cholesky::new(hessian.clone(), 1e-9).solve(hessian.dot(&weights).view());
        assert!((solved - weights).iter().all(|error| error.abs() < 1e-2));
    }

    #[test]
    fn compensated_rounding_reports_its_error_and_beats_plain_rounding() {
        let (hessian, weights) = problem();
        let (levels, reported) = Cholesky::new(hessian.clone(), 1e-9).round(weights.view(), f32::round);
        let error = |levels: &Array2<f32>| ((&weights - levels) * hessian.dot(&(&weights - levels))).sum();
        assert!((error(&levels) / reported.iter().sum::<f32>() - 1.0).abs() < 1e-2);
        assert!(error(&levels) < 0.5 * error(&weights.mapv(f32::round)));
    }
}
