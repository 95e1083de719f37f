//! Checks that a prefix is well formed, and that a client can afford it.

use super::{Operation, Prefix, Step};
use crate::geometry::checked_volume;
use anyhow::{Context, Result, ensure};

const MAX_STEPS: usize = 1 << 14;
/// Of all steps together: 270 MB.
const MAX_ELEMENTS: usize = 1 << 25;
/// In multiplications: about a second.
const MAX_WORK: usize = 1 << 30;
/// What any other element costs, in multiplications.
const ELEMENT_WORK: usize = 16;

impl Prefix {
    /// For a user's row of `row_length` elements.
    pub fn check(&self, row_length: usize) -> Result<()> {
        ensure!(self.steps.len().max(self.feeds.len()) <= MAX_STEPS, "it has more than {MAX_STEPS} steps");
        let (mut elements, mut work) = (0usize, 0usize);
        for (index, step) in self.steps.iter().enumerate() {
            ensure!(step.operands.iter().all(|&operand| operand < index), "step {index} reads a later one");
            let operands = Vec::from_iter(step.operands.iter().map(|&operand| self.steps[operand].length));
            let own = checked_work(step, &operands, row_length)
                .with_context(|| format!("step {index} is invalid"))?;
            elements += step.length;
            work = work.saturating_add(own).saturating_add(step.length.saturating_mul(ELEMENT_WORK));
            ensure!(
                elements <= MAX_ELEMENTS && work <= MAX_WORK,
                "it takes more memory or time than a client allows"
            );
        }
        ensure!(
            self.feeds.iter().all(|&step| step < self.steps.len()),
            "it feeds a step that does not exist"
        );
        Ok(())
    }
}

/// The work beyond that of making each element.
fn checked_work(step: &Step, operands: &[usize], row_length: usize) -> Result<usize> {
    let length = checked_volume(&[step.length])?;
    let spreads = operands.iter().all(|&operand| operand == length || operand == 1);
    let (fits, work) = match (&step.operation, operands) {
        (&Operation::Input { start }, []) => (start.saturating_add(length) <= row_length, 0),
        (Operation::Constant(values), []) => (values.len() == length, 0),
        (Operation::Layout(layout), &[operand]) => (layout.checked_volume(operand)? == length, operand),
        (Operation::Concat, _) => (operands.iter().copied().fold(0, usize::saturating_add) == length, 0),
        (Operation::Unary(_), &[operand]) => (operand == length, 0),
        (Operation::Binary(_), [_, _]) | (Operation::Where, [_, _, _]) => (spreads, 0),
        (&Operation::Fold { dims, is_running, .. }, &[operand]) => {
            let fits = checked_volume(&dims)? == operand
                && length == if is_running { operand } else { operand / dims[1] };
            (fits, operand.saturating_mul(ELEMENT_WORK))
        }
        (&Operation::Gather { dims }, &[table, indices]) => {
            let fits =
                checked_volume(&dims)? == table && checked_volume(&[dims[0], indices, dims[2]])? == length;
            (fits, table.saturating_mul(indices).saturating_mul(4))
        }
        (&Operation::Product { rows, inner, columns }, &[left, right]) => {
            let batch = length / checked_volume(&[rows, columns])?;
            let sizes = [[batch, rows, inner], [batch, inner, columns], [batch, rows, columns]];
            (
                sizes.map(|dims| checked_volume(&dims).ok()) == [left, right, length].map(Some),
                length.saturating_mul(inner),
            )
        }
        (&Operation::Unfold { window, input }, &[operand]) => {
            ensure!(
                checked_volume(&[input.channels, input.height, input.width])? == operand,
                "its operand has another size"
            );
            let places = window.checked_output(input, 1)?.area();
            (checked_volume(&[input.channels, window.taps(), places])? == length, 0)
        }
        _ => (false, 0),
    };
    ensure!(fits, "its operands do not fit it");
    Ok(work)
}
