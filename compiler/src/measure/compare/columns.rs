//! The error of an output's worst column. In a norm over all, large columns and constant offsets
//! would hide it.

use super::{Figure, Pair};
use ufo_ir::format::{OutputFormat, Tail};

/// Fewer inputs do not show how much a column varies.
pub const FEWEST_INPUTS: usize = 8;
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

/// Per element, the float model's mean.
pub fn means(rows: &[Pair]) -> Vec<f64> {
    let mut means = vec![0.0; rows[0].float.len()];
    for row in rows {
        means.iter_mut().zip(row.float).for_each(|(mean, &x)| *mean += f64::from(x) / rows.len() as f64);
    }
    means
}

/// In percent.
pub fn worst(format: &OutputFormat, rows: &[Pair]) -> Option<Figure> {
    rows.get(FEWEST_INPUTS - 1)?;
    let ((run, count), means) = (layout(&format.dims), means(rows));
    let mut columns = vec![Column::default(); count];
    for (at, (x, float)) in rows.iter().flat_map(|row| row.elements().enumerate()) {
        let column = &mut columns[at / run % count];
        column.error += (x - float).powi(2);
        column.spread += (float - means[at]).powi(2);
        column.energy += float * float;
        column.count += 1.0;
        column.zeros += f64::from(float == 0.0);
    }
    let varying = || {
        columns.iter().enumerate().filter(|(_, column)| column.spread > FLOAT_NOISE.powi(2) * column.energy)
    };
    // A ReLU that is nearly always off shows too little of its size; the others show it.
    let typical = varying().map(|(_, column)| column.spread).sum::<f64>() / varying().count() as f64;
    let is_probability = matches!(format.tail, Tail::Sigmoid | Tail::Softmax { .. });
    let error = |column: &Column| {
        let least = match column.zeros > 0.75 * column.count {
            _ if is_probability => LEAST_PROBABILITY_SPREAD.powi(2) * column.count,
            true if format.units.is_empty() => typical,
            _ => 0.0,
        };
        100.0 * (column.error / column.spread.max(least)).sqrt()
    };
    let (worst, error) =
        varying().map(|(index, column)| (index, error(column))).max_by(|a, b| a.1.total_cmp(&b.1))?;
    let of_input = |row: &Pair| {
        let own = row.elements().zip(&means).enumerate().filter(|(at, _)| at / run % count == worst);
        own.fold([0.0; 2], |[error, spread], (_, ((x, float), mean))| {
            [error + (x - float).powi(2), spread + (float - mean).powi(2)]
        })
    };
    let unfloored = Figure::ratio(&Vec::from_iter(rows.iter().map(of_input))).map(f64::sqrt);
    Some(if unfloored.value > 0.0 {
        unfloored.map(|x| x / unfloored.value * error)
    } else {
        Figure::observed(error)
    })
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
        let rows =
            Vec::from_iter(ours.iter().zip(&floats).map(|(ours, floats)| Pair { plan: ours, float: floats }));
        let format = OutputFormat::new("", vec![2], Tail::None);
        assert_eq!(
            (worst(&format, &rows).map(|error| error.value), worst(&format, &rows[..7])),
            (Some(25.0), None)
        );
    }

    #[test]
    fn columns_are_channels_in_either_layout() {
        let layouts =
            [&[84, 8400][..], &[8400, 84], &[3, 16, 16], &[16, 16, 3], &[64, 7, 7], &[1, 8, 8], &[10, 1, 1]];
        assert_eq!(layouts.map(layout), [(8400, 84), (1, 84), (256, 3), (1, 3), (49, 64), (64, 1), (1, 10)]);
    }
}
