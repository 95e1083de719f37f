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
}

impl Answers {
    /// Adds the next answers. A client does this when no server waits for its next message, in case
    /// the time that it takes should depend on them after all.
    #[doc(hidden)]
    pub fn decode(&mut self, plan: &Plan, revealed: Vec<Revealed>, clamped: u64) {
        self.out_of_range.extend(revealed.iter().map(|revealed| plan.is_flagged(revealed)));
        self.rows.extend(revealed.into_iter().map(|revealed| plan.decode(&revealed)));
        self.clamped += clamped;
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
        let flagged: Vec<String> = self.flagged().map(|row| row.to_string()).collect();
        let rows = match flagged.len() {
            0 => None,
            1 => Some(format!("row {}", flagged[0])),
            2..=NAMED_ROWS => Some(format!("rows {}", flagged.join(", "))),
            count => {
                Some(format!("rows {} and {} more", flagged[..NAMED_ROWS].join(", "), count - NAMED_ROWS))
            }
        };
        self.clamping_note(plan).into_iter().chain(rows.map(|rows| outside(&rows, plan))).collect()
    }

    /// As [`Self::notes_with_levels`], with a note for each flagged input, by its name.
    #[doc(hidden)]
    pub fn notes_by_input(&self, plan: &Plan, inputs: &Inputs) -> Vec<Note> {
        self.clamping_note(plan)
            .into_iter()
            .chain(self.flagged().map(|row| outside(&inputs.name(row), plan)))
            .collect()
    }

    /// As [`Self::notes_with_levels`], for one input that is called `name`.
    #[doc(hidden)]
    pub fn notes_about(&self, plan: &Plan, name: &str) -> Vec<Note> {
        self.clamping_note(plan).into_iter().chain(self.flagged().map(|_| outside(name, plan))).collect()
    }

    fn flagged(&self) -> impl Iterator<Item = usize> {
        (0..self.out_of_range.len()).filter(|&row| self.out_of_range[row])
    }

    fn clamping_note(&self, plan: &Plan) -> Option<Note> {
        if plan.prefix.is_some() {
            return (self.clamped > 0).then(|| {
                Note::warning(format!(
                    "{} values that the client computes from its input were undefined or outside the calibration, \
                     and were clamped; check for ids beyond their table, logarithms of zero and divisions by zero",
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
                "{} input values lay outside the plan's range {range} and were clamped; check \
             the input's normalization, or compile with --input-range",
                self.clamped
            ))
        })
    }
}

fn outside(inputs: &str, plan: &Plan) -> Note {
    let check = if plan.input.tokens.is_some() { "" } else { "check the input's normalization, or " };
    Note::warning(format!(
        "{inputs}: far outside the calibration, so activations were clamped and the answer may be wrong; \
         {check}compile with --calib data that has such inputs"
    ))
}
