//! Samples of a convolution: its features at some places of some inputs, and what the model's own
//! weights leave of the target there.

use super::Target;
use crate::numeric::linear::{FloatLinear, batched, stack};
use crate::quantize::builder::Tensor;
use ndarray::{Array2, Axis};
use rayon::prelude::*;
use ufo_ir::geometry::Window;
use ufo_ir::linear::Algorithm;

/// Samples come from at least this many inputs, where there are that many.
const LEAST_INPUTS: usize = 128;
/// Bounds memory: the features of all samples.
const MOST_ELEMENTS: usize = 1 << 26;

/// Each sample is a column. Rows are those of the op's operand matrices, and of its products.
pub struct Observed {
    pub features: Array2<f32>,
    /// These two are empty without a target. The bias takes the mean. Left in, it would be fitted to whatever is nearly
    /// constant, such as a dead feature's rounding, or where a tile overhangs the map.
    pub residuals: Array2<f32>,
    /// Per output channel.
    pub mean_residuals: Vec<f32>,
}

pub fn observe(
    linear: FloatLinear,
    weights: &[f32],
    input: &Tensor,
    target: Option<Target>,
    wanted: usize,
) -> Observed {
    let size = linear.size();
    let wanted = wanted.min(MOST_ELEMENTS / (size.groups * size.inner)).max(1);
    let inputs = wanted.div_ceil(size.columns).max(LEAST_INPUTS.min(wanted)).min(input.data.len());
    let each = wanted.div_ceil(inputs).min(size.columns);
    // Evenly spaced, from a start that differs by input.
    let columns = |index: usize| {
        Vec::from_iter((0..each).map(|nth| (nth * size.columns / each + index * 7919) % size.columns))
    };
    let places: Vec<Vec<usize>> = (0..inputs).map(columns).collect();
    match linear.algorithm {
        Algorithm::Direct { window, .. } => direct(linear, window, weights, input, target, &places),
        Algorithm::Winograd { .. } => tiled(linear, weights, input, target, &places),
    }
}

/// Computes the sampled places alone.
fn direct(
    linear: FloatLinear,
    window: Window,
    weights: &[f32],
    input: &Tensor,
    target: Option<Target>,
    places: &[Vec<usize>],
) -> Observed {
    let (size, shape, samples) = (linear.size(), input.shape, places.len() * places[0].len());
    let source = |tap: usize, at: usize| {
        let y = window.source(0, at / linear.output.width, tap / window.kernel[1], shape.height)?;
        Some(
            (y * shape.width
                + window.source(1, at % linear.output.width, tap % window.kernel[1], shape.width)?)
                as u32,
        )
    };
    let of_tap =
        |tap: usize| Vec::from_iter(places.iter().flatten().map(|&at| source(tap, at).unwrap_or(u32::MAX)));
    let (sources, mut features) =
        (Vec::from_iter((0..window.taps()).map(of_tap)), vec![0.0; size.groups * size.inner * samples]);
    features.par_chunks_mut(window.taps() * samples).enumerate().for_each(|(channel, rows)| {
        for (index, data) in input.data[..places.len()].iter().enumerate() {
            let (plane, part) = (
                &data[channel * shape.area()..][..shape.area()],
                index * places[0].len()..(index + 1) * places[0].len(),
            );
            for (row, sources) in rows.chunks_exact_mut(samples).zip(&sources) {
                for (feature, &at) in row[part.clone()].iter_mut().zip(&sources[part.clone()]) {
                    *feature = plane.get(at as usize).map_or(0.0, |&x| x as f32);
                }
            }
        }
    });
    let mut residuals = Vec::new();
    if let Some(target) = target {
        residuals = batched(
            stack(weights, [size.groups, size.rows, size.inner]),
            stack(&features, [size.groups, size.inner, samples]),
        );
        residuals.par_chunks_mut(samples).enumerate().for_each(|(channel, row)| {
            let places = places
                .iter()
                .enumerate()
                .flat_map(|(index, places)| places.iter().map(move |&at| (index, at)));
            row.iter_mut().zip(places).for_each(|(x, (index, at))| *x = target(index, channel, at) - *x);
        });
    }
    let [features, mut residuals] = [features, residuals].map(|rows| matrix(rows, samples));
    let mean_residuals = residuals.mean_axis(Axis(1)).unwrap_or_default();
    residuals -= &mean_residuals.view().insert_axis(Axis(1));
    Observed { features, residuals, mean_residuals: mean_residuals.to_vec() }
}

fn tiled(
    linear: FloatLinear,
    weights: &[f32],
    input: &Tensor,
    target: Option<Target>,
    places: &[Vec<usize>],
) -> Observed {
    let (columns, area) = (linear.size().columns, linear.output.area());
    let sample = |(index, tiles): (usize, &Vec<usize>)| {
        let (operand, pick) =
            (linear.spread(&input.reals(index)), |rows| matrix(rows, columns).select(Axis(1), tiles));
        let residual = target.map(|target| {
            let sums = linear.apply(weights, &operand).into_iter().enumerate();
            Vec::from_iter(sums.map(|(at, x)| target(index, at / area, at % area) - x))
        });
        let scattered = residual.as_ref().map_or(Vec::new(), |residual| linear.scatter(residual));
        [
            pick(operand),
            pick(scattered),
            matrix(residual.unwrap_or_default(), area).sum_axis(Axis(1)).insert_axis(Axis(1)) / area as f32,
        ]
    };
    let samples: Vec<_> = places.par_iter().enumerate().map(sample).collect();
    let [features, mut residuals, means] = [0, 1, 2].map(|part| {
        ndarray::concatenate(Axis(1), &Vec::from_iter(samples.iter().map(|parts| parts[part].view())))
            .expect("equal heights")
    });
    let mean_residuals = means.mean_axis(Axis(1)).unwrap_or_default().to_vec();
    let inside =
        matrix(linear.scatter(&vec![1.0; linear.output.volume()]), columns).select(Axis(1), &places.concat());
    for ((mut row, inside), mean) in
        residuals.outer_iter_mut().zip(inside.outer_iter()).zip(mean_residuals.iter().cycle())
    {
        row.scaled_add(-mean, &inside);
    }
    Observed { features, residuals, mean_residuals }
}

fn matrix(rows: Vec<f32>, width: usize) -> Array2<f32> {
    Array2::from_shape_vec((rows.len() / width, width), rows).expect("whole rows")
}
