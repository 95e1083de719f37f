//! CSV and TSV files, with a row per inference and a column per element of the input.

mod cells;
mod columns;
mod write;

pub use cells::{Cells, Record};
pub use columns::{INDEX, LABEL};
pub use write::{Cell, table_bytes};

use super::array::Array;
use super::rows::Rows;
use super::show_some;
use crate::{InputFormat, Note, ValueType};
use anyhow::{Context, Result};
use columns::Columns;
use std::collections::HashMap;

pub struct Table {
    /// For each of the model's inputs.
    pub inputs: Vec<Rows>,
    /// Each element's column; empty without a header.
    pub names: Vec<String>,
    /// The cells of the column `label`, if there is one.
    pub labels: Option<Vec<String>>,
    /// Where the first empty cell is.
    pub missing: Option<String>,
}

pub fn read(bytes: &[u8], format: &InputFormat, notes: &mut Vec<Note>) -> Result<Table> {
    let cells = Cells::parse(bytes)?;
    let columns = Columns::of(&cells, format, notes)?;
    let records = &cells.records[usize::from(columns.header.is_some())..];
    anyhow::ensure!(!records.is_empty(), "it has a header and no rows");
    let categories: HashMap<&str, usize> = format.categories.iter().map(String::as_str).zip(0..).collect();
    let (mut inputs, mut missing, mut unknown) = (Vec::new(), None, Vec::new());
    for (places, part) in format.inputs() {
        let mut values = Vec::new();
        for (record, &column) in records
            .iter()
            .flat_map(|record| columns.taken[places.clone()].iter().map(move |column| (record, column)))
        {
            let (cell, place) =
                (record.cell(column), || format!("line {}, {}", record.line, columns.describe(column)));
            let value = match (part.value_type, categories.get(cell).or_else(|| categories.get(cell.trim())))
            {
                (ValueType::Category, Some(&index)) => index as f64,
                (ValueType::Category, None) => {
                    unknown.push(cell);
                    -1.0
                }
                _ => cells.number(cell).with_context(|| {
                    let shown = String::from_iter(cell.chars().take(40));
                    format!(
                        "{} holds {shown:?}, which is no finite number; correct it, or drop the column",
                        place()
                    )
                })?,
            };
            if value.is_nan() {
                missing.get_or_insert_with(|| format!("{} is empty or NaN", place()));
            }
            values.push(value);
        }
        let array = Array::of_doubles([&[records.len()], &part.dims[..]].concat(), values.into_iter());
        let value_type =
            if part.value_type == ValueType::Category { ValueType::Real } else { part.value_type };
        inputs.push(Rows::new(
            array,
            &InputFormat { value_type, ..InputFormat::plain(part.dims, false) },
            notes,
        )?);
    }
    if !unknown.is_empty() {
        let (count, examples) = (unknown.len(), show_some(unknown.iter().map(|cell| format!("{cell:?}"))));
        notes.push(Note::warning(format!(
            "text that the model does not know is in {count} of the cells: {examples}"
        )));
    }
    let names =
        columns.header.iter().flat_map(|header| columns.taken.iter().map(|&column| header[column].clone()));
    let labels = columns
        .label
        .map(|column| records.iter().map(|record| record.cell(column).trim().to_owned()).collect());
    Ok(Table { inputs, names: names.collect(), labels, missing })
}
