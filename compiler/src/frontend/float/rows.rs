//! The float ops that select among the elements of a row, or of a table.

use ufo_ir::format::ranking;
use ufo_ir::geometry::Shape;

/// Stands in for minus infinity.
const EXCLUDED: f32 = -1e14;

pub fn exclude(values: &[f32], kept: &[f32]) -> Vec<f32> {
    values.iter().zip(kept).map(|(&x, &is_kept)| if is_kept == 1.0 { x } else { EXCLUDED }).collect()
}

pub fn exponentials(operands: &[(Shape, &[f32])]) -> Vec<f32> {
    let (shape, scores) = operands[0];
    let mask = |operand: usize, at: usize| operands.get(operand).map_or(0.0, |mask| mask.1[at]);
    let row = |start: usize| {
        let places = start..start + shape.width;
        let top =
            places.clone().filter(|&at| mask(1, at) == 0.0).map(|at| scores[at]).fold(f32::MIN, f32::max);
        places.map(move |at| match mask(2, at) {
            0.0 => (scores[at] - top).exp(),
            forced => f32::from(forced < 0.0),
        })
    };
    (0..scores.len()).step_by(shape.width).flat_map(row).collect()
}

pub fn largest(input: Shape, values: &[f32], count: usize) -> Vec<f32> {
    values
        .chunks_exact(input.width)
        .flat_map(|row| ranking(row).into_iter().take(count).map(|at| row[at]))
        .collect()
}

pub fn embed(table: &[f32], channels: usize, ids: &[f32]) -> Vec<f32> {
    let entry = |row: &[f32], id: f32| row.get((id as usize).wrapping_sub(1)).copied().unwrap_or(0.0);
    table
        .chunks_exact(table.len() / channels)
        .flat_map(|row| ids.iter().map(move |&id| entry(row, id)))
        .collect()
}
