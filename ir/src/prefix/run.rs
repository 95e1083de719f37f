//! Computes a prefix that has been checked.

use super::math::{limited, select};
use super::{Binary, Operation, Prefix, Step};

impl Prefix {
    /// The network's input for a user's `row`. It may hold NaN and infinities.
    pub fn run(&self, row: &[f32]) -> Vec<f32> {
        let values = self.values(row);
        self.feeds.iter().flat_map(|&step| &values[step]).map(|&x| x as f32).collect()
    }

    /// Of every step.
    pub fn values(&self, row: &[f32]) -> Vec<Vec<f64>> {
        // Without an imputer, a missing value is zero.
        let is_filled = !self.imputes();
        let row = Vec::from_iter(row.iter().map(|&x| select(is_filled & x.is_nan(), 0.0, x.into())));
        let mut values: Vec<Vec<f64>> = Vec::new();
        for step in &self.steps {
            let operands = Vec::from_iter(step.operands.iter().map(|&operand| &values[operand][..]));
            let mut result = compute(step, &operands, &row);
            result
                .iter_mut()
                .for_each(|x| *x = if step.is_whole { limited(*x) } else { f64::from(limited(*x) as f32) });
            values.push(result);
        }
        values
    }
}

fn compute(step: &Step, operands: &[&[f64]], row: &[f64]) -> Vec<f64> {
    let element = |operand: usize, at: usize| operands[operand][at.min(operands[operand].len() - 1)];
    let places = 0..step.length;
    match &step.operation {
        Operation::Input { start } => row[*start..][..step.length].to_vec(),
        Operation::Constant(values) => values.clone(),
        Operation::Layout(layout) => layout.apply(operands[0]),
        Operation::Concat => operands.concat(),
        Operation::Unary(function) => operands[0].iter().map(|&x| function.apply(x)).collect(),
        Operation::Binary(function) => {
            places.map(|at| function.apply(element(0, at), element(1, at))).collect()
        }
        Operation::Where => {
            places.map(|at| select(element(0, at) != 0.0, element(1, at), element(2, at))).collect()
        }
        &Operation::Fold { join, dims, is_running } => fold(operands[0], dims, join, is_running),
        &Operation::Gather { dims } => gather(operands[0], dims, operands[1]),
        &Operation::Product { rows, inner, columns } => {
            product(operands[0], operands[1], [rows, inner, columns])
        }
        Operation::Unfold { window, input } => window.unfold(*input, operands[0]),
    }
}

fn fold(values: &[f64], [_, size, inner]: [usize; 3], join: Binary, is_running: bool) -> Vec<f64> {
    let mut results = Vec::new();
    for slab in values.chunks_exact(size * inner) {
        let mut partial = slab[..inner].to_vec();
        for next in slab[inner..].chunks_exact(inner) {
            if is_running {
                results.extend_from_slice(&partial);
            }
            partial.iter_mut().zip(next).for_each(|(all, &x)| *all = limited(join.apply(*all, x)));
        }
        results.extend(partial);
    }
    results
}

/// Reads the whole table for every index, since a cache would show which part is wanted.
fn gather(table: &[f64], [_, size, inner]: [usize; 3], indices: &[f64]) -> Vec<f64> {
    let mut results = Vec::new();
    for slab in table.chunks_exact(size * inner) {
        for &index in indices {
            let mut picked = vec![f64::NAN; inner];
            for (place, entry) in slab.chunks_exact(inner).enumerate() {
                picked
                    .iter_mut()
                    .zip(entry)
                    .for_each(|(kept, &x)| *kept = select(index == place as f64, x, *kept));
            }
            results.extend(picked);
        }
    }
    results
}

fn product(left: &[f64], right: &[f64], [rows, inner, columns]: [usize; 3]) -> Vec<f64> {
    let mut results = vec![0.0; left.len() / inner * columns];
    for (row, (sums, factors)) in results.chunks_exact_mut(columns).zip(left.chunks_exact(inner)).enumerate()
    {
        for (factor, others) in
            factors.iter().zip(right[row / rows * inner * columns..].chunks_exact(columns))
        {
            sums.iter_mut().zip(others).for_each(|(sum, other)| *sum += factor * other);
        }
    }
    results
}
