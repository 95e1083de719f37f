//! The answers of a run.

use super::inputs::Inputs;
use crate::plan::{Answer, Plan, Revealed};
use ufo_io::Note;

const NAMED_ROWS: usize = 8;

/// One answer for each input.
#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct Answers {
    pub rows: Vec<Answer>,
    /// Input elements that lay outside the plan's range and were clamped into it.
    pub clamped: u64,
    /// For each input, whether the plan's range flag says that it lies far outside the calibration.
    pub out_of_range: Vec<bool>,
    /// The number of tokens that the inputs were padded to, if the plan takes tokens.
    pub length: Option<usize>,
    /// For each input, whether it had such `clamped` elements.
    was_clamped: Vec<bool>,
}

impl Answers {
    /// Adds the next answer, with how many of its input's elements were clamped. A client does this when no server
    /// waits for its next message, in case the time that it takes should depend on the answer after all.
    #[doc(hidden)]
    pub fn decode(&mut self, plan: &Plan, (revealed, clamped): (Revealed, usize)) {
        self.was_clamped.push(clamped > 0);
        self.out_of_range.push(plan.is_flagged(&revealed));
        self.rows.push(plan.decode(&revealed));
        self.clamped += clamped as u64;
        self.length = plan.input.length();
    }

    /// Sets per-token outputs to zero on padding. `real` is what [`Inputs::real_tokens`] gives.
    #[doc(hidden)]
    pub fn clear_padding(&mut self, plan: &Plan, real: &[Vec<bool>]) {
        self.rows.iter_mut().zip(real).for_each(|(answer, real)| plan.clear_padding(answer, real));
    }

    /// What to tell the user first, if inputs were clamped or flagged.
    pub fn warning(&self, plan: &Plan) -> Option<String> {
        self.notes_with_levels(plan).first().map(Note::listed)
    }

    /// All that the user should know about these answers.
    pub fn notes_with_levels(&self, plan: &Plan) -> Vec<Note> {
        let rows = listed(marked(&self.out_of_range));
        self.clamping_note(plan).into_iter().chain(rows.map(|rows| outside(&rows, plan))).collect()
    }

    /// As [`Self::notes_with_levels`], with a note for each flagged input, by its name.
    #[doc(hidden)]
    pub fn notes_by_input(&self, plan: &Plan, inputs: &Inputs) -> Vec<Note> {
        self.clamping_note(plan)
            .into_iter()
            .chain(marked(&self.out_of_range).map(|row| outside(&inputs.name(row), plan)))
            .collect()
    }

    /// As [`Self::notes_with_levels`], for one input that is called `name`.
    #[doc(hidden)]
    pub fn notes_about(&self, plan: &Plan, name: &str) -> Vec<Note> {
        self.clamping_note(plan)
            .into_iter()
            .chain(marked(&self.out_of_range).map(|_| outside(name, plan)))
            .collect()
    }

    fn clamping_note(&self, plan: &Plan) -> Option<Note> {
        let rows = listed(marked(&self.was_clamped)).filter(|_| self.rows.len() > 1);
        let rows = rows.map_or(String::new(), |rows| format!(", in {rows}"));
        if plan.prefix.is_some() {
            return (self.clamped > 0).then(|| {
                Note::warning(format!(
                    "{} values that the client computes from its input were undefined or outside the calibration, \
                     and were clamped{rows}; check for ids beyond their table, logarithms of zero and divisions by zero",
                    self.clamped
                ))
            });
        }
        let (low, high) = plan.input_range();
        let range = if plan.input.units.is_empty() {
            format!("of {low:.4} to {high:.4}")
        } else {
            "for their column".into()
        };
        (self.clamped > 0).then(|| {
            Note::warning(format!(
                "{} input values lay outside the plan's range {range} and were clamped{rows}; check \
             the input's normalization, or compile with --input-range",
                self.clamped
            ))
        })
    }
}

/// The numbers of the rows whose flag is set.
fn marked(flags: &[bool]) -> impl Iterator<Item = usize> {
    (0..flags.len()).filter(|&row| flags[row])
}

/// The first few by their numbers.
fn listed(rows: impl Iterator<Item = usize>) -> Option<String> {
    let rows = Vec::from_iter(rows.map(|row| row.to_string()));
    match rows.len() {
        0 => None,
        1 => Some(format!("row {}", rows[0])),
        2..=NAMED_ROWS => Some(format!("rows {}", rows.join(", "))),
        count => Some(format!("rows {} and {} more", rows[..NAMED_ROWS].join(", "), count - NAMED_ROWS)),
    }
}

fn outside(inputs: &str, plan: &Plan) -> Note {
    let check = if plan.input.tokens.is_some() { "" } else { "check the input's normalization, or " };
    Note::warning(format!(
        "{inputs}: far outside the calibration, so activations were clamped and the answer may be wrong; \
         {check}compile with --calib data that has such inputs"
    ))
}
