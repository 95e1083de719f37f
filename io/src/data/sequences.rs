//! Data for a model that takes tokens: texts, or arrays of ids of any width.

use super::array::Array;
use super::classes::Classes;
use super::file::{self, FileKind};
use super::origin::Data;
use super::rows::Rows;
use super::texts::Texts;
use super::{npy, npz};
use crate::shape::show_dims;
use crate::tokens::Sequence;
use crate::{InputFormat, Note, Pixels, ValueType};
use anyhow::{Context, Result, bail, ensure};
use std::path::Path;
use std::sync::Arc;

pub struct Sequences {
    pub rows: Arc<[Sequence]>,
    /// The cells of a table's column `label`.
    pub labels: Option<Vec<String>>,
    /// The first rows as the model takes them, if they were made ahead.
    pub padded: Vec<Vec<f32>>,
}

impl Sequences {
    pub fn new(rows: Arc<[Sequence]>, labels: Option<Vec<String>>) -> Self {
        Self { rows, labels, padded: Vec::new() }
    }
}

pub fn read(data: &Data, format: &InputFormat, notes: &mut Vec<Note>) -> Result<(Sequences, Classes)> {
    let from_disk;
    let (kind, bytes): (_, &[u8]) = match data {
        Data::Texts(texts) => {
            return of_texts(Texts::in_memory(texts.iter().map(|text| (text.clone(), None))), format, notes);
        }
        Data::TextPairs(pairs) => {
            let rows = pairs.iter().cloned().map(|(first, second)| (first, Some(second)));
            return of_texts(Texts::in_memory(rows), format, notes);
        }
        Data::Path(path) if !path.is_dir() => {
            from_disk = file::read(path, file::identify_for_tokens)?;
            (from_disk.0, &from_disk.1)
        }
        Data::Bytes(bytes) => (file::identify_for_tokens(bytes, Path::new(""))?, bytes),
        Data::Table(bytes) => (FileKind::Table, bytes),
        Data::Path(_) | Data::Pictures(_) | Data::Paths(_) => bail!("{}", file::GIVE_TEXT),
    };
    let (arrays, labels) = match kind {
        FileKind::Table => return of_texts(Texts::of_table(bytes, notes)?, format, notes),
        FileKind::Lines => return of_texts(Texts::of_lines(bytes, notes)?, format, notes),
        FileKind::Npz if !format.parts.is_empty() => npz::read_parts(bytes, &format.parts)?,
        FileKind::Npz => npz::read(bytes, notes).map(|(ids, labels)| (vec![ids], labels))?,
        _ if !format.parts.is_empty() => bail!(npz::advice(&format.parts)),
        _ => (vec![npy::read(bytes)?], None),
    };
    let rows = of_arrays(arrays, notes)?;
    let classes = labels.map(|labels| Classes::of_array(&labels, rows.len())).transpose()?;
    Ok((Sequences::new(rows, None), classes.unwrap_or_default()))
}

fn of_texts(texts: Texts, format: &InputFormat, notes: &mut Vec<Note>) -> Result<(Sequences, Classes)> {
    let (tokenizer, longest) = format.tokenizer().zip(format.length()).context(file::NO_TOKENIZER)?;
    let rows = texts.tokenize(tokenizer, longest, notes)?.into();
    let classes = texts.labels.as_ref().map(|cells| Classes::of_cells(cells, &[])).unwrap_or_default();
    Ok((Sequences::new(rows, texts.labels), classes))
}

/// One array for each of the model's inputs.
fn of_arrays(arrays: Vec<Array>, notes: &mut Vec<Note>) -> Result<Arc<[Sequence]>> {
    let dims = arrays[0].dims.clone();
    ensure!(
        (1..=2).contains(&dims.len()) && !dims.contains(&0) && arrays.iter().all(|array| array.dims == dims),
        "expected arrays of one shape, rows x tokens, but found {}",
        Vec::from_iter(arrays.iter().map(|array| show_dims(&array.dims))).join(", ")
    );
    let plain = InputFormat::plain(vec![dims[dims.len() - 1]], false);
    let format = InputFormat { pixels: Pixels::None, value_type: ValueType::Whole, ..plain };
    let inputs =
        arrays.into_iter().map(|array| Rows::new(array, &format, notes)).collect::<Result<Vec<_>>>()?;
    if let Some(missing) = inputs.iter().find_map(|rows| rows.missing.as_ref()) {
        bail!("{missing}; fix or remove that row");
    }
    let row = |index| Sequence::Arrays(inputs.iter().flat_map(|rows| rows.row(index, &format)).collect());
    Ok((0..inputs[0].count).map(row).collect())
}
