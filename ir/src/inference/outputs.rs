//! Answers as files, each output in the type that the model gives it.

use super::Answers;
use crate::format::{Classes, OutputFormat, Tail};
use crate::plan::{Answer, Plan};
use anyhow::Result;
use ufo_io::data::{Cell, npy_bytes_bool, npy_bytes_f32, npy_bytes_i64, npy_bytes_text, table_bytes};

/// One output's elements, for some rows.
enum Typed {
    Reals(Vec<f32>),
    Wholes(Vec<i64>),
    Booleans(Vec<bool>),
    Texts(Vec<String>),
}

impl Typed {
    fn of(rows: &[Answer], formats: &[OutputFormat], output: usize) -> Self {
        let (format, values) = (&formats[output], rows.iter().flat_map(|answer| answer.values(output)));
        let is_index = format.tail.is_index() || matches!(rows.first(), Some(Answer::Label(_)));
        match &format.classes {
            _ if format.tail == Tail::Boolean => Self::Booleans(values.map(|x| x != 0.0).collect()),
            _ if !is_index => Self::Reals(values.collect()),
            Classes::Indices => Self::Wholes(values.map(|x| x as i64).collect()),
            Classes::Numbers(numbers) => {
                Self::Wholes(values.map(|x| numbers.get(x as usize).copied().unwrap_or(-1)).collect())
            }
            Classes::Names(names) => {
                Self::Texts(values.map(|x| names.get(x as usize).cloned().unwrap_or_default()).collect())
            }
        }
    }

    fn cells(self) -> Vec<Cell> {
        fn spelled(values: Vec<impl ToString>) -> Vec<Cell> {
            values.iter().map(|value| Cell::Value(value.to_string())).collect()
        }
        match self {
            Self::Reals(values) => spelled(values),
            Self::Wholes(values) => spelled(values),
            Self::Booleans(values) => spelled(values),
            Self::Texts(texts) => texts.into_iter().map(Cell::Text).collect(),
        }
    }
}

impl Answers {
    /// For each output, a `.npy` file's contents with a row per input.
    pub fn to_npy(&self, plan: &Plan) -> Vec<Vec<u8>> {
        let formats = plan.outputs_at(self.length);
        let array = |output: usize| {
            let format = &formats[output];
            let is_label = matches!(self.rows.first(), Some(Answer::Label(_))) && !format.tail.is_index();
            let dims = [&[self.rows.len()][..], if is_label { &[] } else { &format.dims[..] }].concat();
            match Typed::of(&self.rows, formats, output) {
                Typed::Reals(values) => npy_bytes_f32(&dims, &values),
                Typed::Wholes(values) => npy_bytes_i64(&dims, &values),
                Typed::Booleans(values) => npy_bytes_bool(&dims, &values),
                Typed::Texts(texts) => npy_bytes_text(&dims, &texts),
            }
        };
        (0..plan.outputs.len()).map(array).collect()
    }

    /// A table with a line per input and a column per element of each output.
    #[doc(hidden)]
    pub fn to_table(&self, plan: &Plan, delimiter: u8) -> Result<Vec<u8>> {
        let formats = plan.outputs_at(self.length);
        let header = formats.iter().flat_map(|format| {
            let volume: usize = format.dims.iter().product();
            (0..volume).map(move |at| match plan.labels.get(at).filter(|_| plan.labels.len() == volume) {
                _ if volume == 1 => Cell::Text(format.name.clone()),
                Some(label) if format.holds_scores() => Cell::Text(format!("{}[{label}]", format.name)),
                _ => Cell::Text(format!("{}[{at}]", format.name)),
            })
        });
        let line = |row: &[Answer]| {
            (0..plan.outputs.len()).flat_map(|output| Typed::of(row, formats, output).cells()).collect()
        };
        table_bytes(delimiter, [header.collect()].into_iter().chain(self.rows.chunks(1).map(line)))
    }
}
