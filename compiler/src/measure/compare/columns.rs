//! The error of an output's worst column. In a norm over all, large columns and constant offsets
//! would hide it.

use ufo_ir::format::{OutputFormat, Tail};

/// Fewer inputs do not show how much a column varies.
const FEWEST_INPUTS: usize = 8;
/// A probability that varies less is taken to vary by this much.
const LEAST_PROBABILITY_SPREAD: f64 = 0.01;
/// Less than this share of its size is the float model's own rounding.
const FLOAT_NOISE: f64 = 1e-6;

#[derive(Clone, Copy, Default)]
struct Column {
    error: f64,
    spread: f64,
    energy: f64,
    count: f64,
    zeros: f64,
}

/// In percent. Each row is the plan's output and the float model's.
pub fn worst(format: &OutputFormat, rows: &[(&[f32], &[f32])]) -> Option<f64> {
    let volume = rows.get(FEWEST_INPUTS - 1)?.1.len();
    let (run, count) = layout(&format.dims);
    let mut means = vec![0.0; volume];
    for (_, floats) in rows {
        means.iter_mut().zip(*floats).for_each(|(mean, &x)| *mean += f64::from(x) / rows.len() as f64);
    }
    let mut columns = vec![Column::default(); count];
    for (at, (&x, &float)) in rows.iter().flat_map(|(ours, floats)| ours.iter().zip(*floats).enumerate()) {
        let (column, float) = (&mut columns[at / run % count], f64::from(float));
        column.error += (f64::from(x) - float).powi(2);
        column.spread += (float - means[at]).powi(2);
        column.energy += float * float;
        column.count += 1.0;
        column.zeros += f64::from(float == 0.0);
    }
    columns.retain(|column| column.spread > FLOAT_NOISE.powi(2) * column.energy);
    // A ReLU that is nearly always off shows too little of its size; the others show it.
    let typical = columns.iter().map(|column| column.spread).sum::<f64>() / columns.len() as f64;
    let is_probability = matches!(format.tail, Tail::Sigmoid | Tail::Softmax { .. });
    let error = |column: &Column| {
        let least = match column.zeros > 0.75 * column.count {
            _ if is_probability => LEAST_PROBABILITY_SPREAD.powi(2) * column.count,
            true if format.units.is_empty() => typical,
            _ => 0.0,
        };
        100.0 * (column.error / column.spread.max(least)).sqrt()
    };
    columns.iter().map(error).reduce(f64::max)
}

/// The elements in a run, and the number of columns. They lie along the first axis or the last,
/// whichever is shorter: channels beside a map, or a box's numbers beside many boxes.
fn layout(dims: &[usize]) -> (usize, usize) {
    let long: Vec<usize> = dims.iter().copied().filter(|&dim| dim > 1).collect();
    match long[..] {
        [] => (1, 1),
        [height, width]
            if dims.len() == 3 && dims[1] > 1 && (dims[0] == 1 && height == width || dims[2] == 1) =>
        {
            (height * width, 1)
        }
        [first, last] if last < first => (1, last),
        [first, second, last] if last < first && (first == second || last <= 4 && second > 4) => (1, last),
        [first, ..] => (long.iter().product::<usize>() / first, first),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn neither_a_large_column_nor_an_offset_hides_an_error() {
        let floats =
            Vec::from_iter((0..8).map(|row| [1e5, 1.0].map(|size| 100.0 + size * (row % 2 * 2 - 1) as f32)));
        let ours = Vec::from_iter(floats.iter().map(|[large, small]| [*large, small + 0.25]));
        let rows = Vec::from_iter(ours.iter().zip(&floats).map(|(ours, floats)| (&ours[..], &floats[..])));
        let format = OutputFormat::new("", vec![2], Tail::None);
        assert_eq!((worst(&format, &rows), worst(&format, &rows[..7])), (Some(25.0), None));
    }

    #[test]
    fn columns_are_channels_in_either_layout() {
        let layouts =
            [&[84, 8400][..], &[8400, 84], &[3, 16, 16], &[16, 16, 3], &[64, 7, 7], &[1, 8, 8], &[10, 1, 1]];
        assert_eq!(layouts.map(layout), [(8400, 84), (1, 84), (256, 3), (1, 3), (49, 64), (64, 1), (1, 10)]);
    }
}
