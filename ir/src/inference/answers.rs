//! The answers of a run.

use crate::format::OutputFormat;
use crate::plan::{Answer, Plan, Revealed};
use ufo_io::Note;
use ufo_io::data::{npy_bytes_f32, npy_bytes_i64};

/// One answer for each input.
#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct Answers {
    pub rows: Vec<Answer>,
    /// Input elements that lay outside the plan's range and were clamped into it.
    pub clamped: u64,
}

impl Answers {
    /// Adds the next answers. That takes a time that depends on them, so a client does
    /// it when no server waits for its next message.
    #[doc(hidden)]
    pub fn decode(&mut self, plan: &Plan, revealed: Vec<Revealed>, clamped: u64) {
        self.rows.extend(revealed.into_iter().map(|revealed| plan.decode(&revealed)));
        self.clamped += clamped;
    }

    /// What to tell the user, if inputs were clamped.
    pub fn warning(&self, plan: &Plan) -> Option<String> {
        self.clamping_note(plan).as_ref().map(Note::listed)
    }

    /// All that the user should know about these answers.
    pub fn notes_with_levels(&self, plan: &Plan) -> Vec<Note> {
        self.clamping_note(plan).into_iter().collect()
    }

    fn clamping_note(&self, plan: &Plan) -> Option<Note> {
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

    /// For each output, a `.npy` file's contents with a row per input.
    pub fn to_npy(&self, plan: &Plan) -> Vec<Vec<u8>> {
        let array = |(index, format): (usize, &OutputFormat)| {
            let is_label = matches!(self.rows.first(), Some(Answer::Label(_))) && !format.tail.is_index();
            let dims = [&[self.rows.len()][..], if is_label { &[] } else { &format.dims[..] }].concat();
            let values: Vec<f32> = self.rows.iter().flat_map(|answer| answer.values(index)).collect();
            match is_label || format.tail.is_index() {
                true => npy_bytes_i64(&dims, &Vec::from_iter(values.iter().map(|&x| x as i64))),
                false => npy_bytes_f32(&dims, &values),
            }
        };
        plan.outputs.iter().enumerate().map(array).collect()
    }
}
