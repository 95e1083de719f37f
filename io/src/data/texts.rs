//! Users' texts: one a line, or in a table's columns `text` and `text_pair`.

use super::show_some;
use super::table::{Cells, LABEL, Record};
use crate::Note;
use crate::text::decode_lines;
use crate::tokens::{Sequence, Tokenizer};
use anyhow::{Context, Result, ensure};
use rayon::prelude::*;

const TEXT: &str = "text";
const PAIR: &str = "text_pair";

pub struct Texts {
    /// Each text, and the second of a pair.
    pub rows: Vec<(String, Option<String>)>,
    /// The cells of the column `label`, if there is one.
    pub labels: Option<Vec<String>>,
    /// In a file, spaces around a text are seldom meant.
    is_from_file: bool,
}

impl Texts {
    pub fn in_memory(rows: impl Iterator<Item = (String, Option<String>)>) -> Self {
        Self { rows: rows.collect(), labels: None, is_from_file: false }
    }

    /// A blank line is an empty text, so that answers stay in step with lines. A first line that can only be a header makes it a table.
    pub fn of_lines(bytes: &[u8], notes: &mut Vec<Note>) -> Result<Self> {
        let text = decode_lines(bytes)?;
        let first = text.lines().next().unwrap_or_default();
        let names = Vec::from_iter(first.split([',', ';', '\t']).map(|name| name.trim_matches([' ', '"'])));
        let has = |wanted: &str| names.iter().any(|name| is_column(name, wanted));
        if has(TEXT) && (has(PAIR) || has(LABEL)) {
            notes.push(Note::info("its first line names columns, so it is read as a table"));
            return Self::of_table(bytes, notes);
        }
        if has(TEXT) && names.iter().all(|name| !name.contains(' ')) {
            notes.push(Note::warning(
                "the first line is taken as a text; if it is a header, name the file .csv",
            ));
        }
        let rows = text.trim_end().lines().map(|line| (line.into(), None)).collect();
        Ok(Self { rows, labels: None, is_from_file: true })
    }

    pub fn of_table(bytes: &[u8], notes: &mut Vec<Note>) -> Result<Self> {
        let cells = Cells::parse_prose(bytes)?;
        let (header, records) =
            (Vec::from_iter(cells.records[0].cells().map(str::trim)), &cells.records[1..]);
        let find = |wanted: &str| {
            let mut found = (0..header.len()).filter(|&column| is_column(header[column], wanted));
            let column = found.next();
            ensure!(found.next().is_none(), "two columns are called {wanted:?}; rename one");
            Ok(column)
        };
        let listed = |names: &[&str]| {
            show_some(names.iter().map(|name| format!("{:?}", &name[..name.floor_char_boundary(30)])))
        };
        let text = find(TEXT)?.with_context(|| {
            format!(
                "its first line has {}, but no column `{TEXT}`; name the columns `{TEXT}`, `{PAIR}` and `{LABEL}` \
                 there and remove any lines above, or give a .txt file with a text a line",
                listed(&header)
            )
        })?;
        let (pair, label) = (find(PAIR)?, find(LABEL)?);
        let is_unused = |column: &usize| ![Some(text), pair, label].contains(&Some(*column));
        let unused = (0..header.len()).filter(is_unused).map(|column| header[column]);
        let unused = Vec::from_iter(unused.filter(|name| !["", "Unnamed: 0"].contains(name)));
        if !unused.is_empty() {
            notes.push(Note::info(format!("the model does not take the columns {}", listed(&unused))));
        }
        // Spreadsheets write their blank rows as empty cells.
        let is_row = |record: &&Record| header.len() == 1 || record.cells().any(|cell| !cell.is_empty());
        let records = Vec::from_iter(records.iter().filter(is_row));
        let rows = records.iter().map(|record| {
            let second = pair.map(|column| record.cell(column)).filter(|second| !second.is_empty());
            (record.cell(text).into(), second.map(String::from))
        });
        let labels =
            label.map(|column| records.iter().map(|record| record.cell(column).trim().into()).collect());
        Ok(Self { rows: rows.collect(), labels, is_from_file: true })
    }

    /// A server would see a failure, so no text can cause one. What goes wrong becomes a warning.
    /// Only the tokens that `longest` leaves room for are kept.
    pub fn tokenize(
        &self,
        tokenizer: &Tokenizer,
        longest: usize,
        notes: &mut Vec<Note>,
    ) -> Result<Vec<Sequence>> {
        ensure!(!self.rows.is_empty(), "it holds no text");
        let engine = tokenizer.load()?;
        let sequence = |(first, second): &(String, Option<String>)| {
            let (first, is_partial) = engine.ids(first)?;
            let (second, is_second_partial) = second.as_ref().map_or(Some((None, false)), |second| {
                engine.ids(second).map(|(ids, is_partial)| (Some(ids), is_partial))
            })?;
            Some(within(longest, first, second, is_partial || is_second_partial))
        };
        let sequences: Vec<Option<Sequence>> = self.rows.par_iter().map(sequence).collect();
        let mut warn = |of: &dyn Fn(usize) -> bool, what: &str| {
            let rows = show_some((0..sequences.len()).filter(|&row| of(row)).map(|row| format!("row {row}")));
            notes.extend((!rows.is_empty()).then(|| Note::warning(format!("{rows}: {what}"))));
        };
        warn(&|row| self.rows[row].0.trim().is_empty(), "the text is empty; fill it in or remove it");
        warn(
            &|row| sequences[row].is_none(),
            "the plan's tokenizer fails on the text, so it is taken as empty and its answer means nothing",
        );
        let has_spaces = |text: &String| text.trim() != text && engine.ids(text.trim()) != engine.ids(text);
        warn(
            &|row| {
                self.is_from_file && [&self.rows[row].0].into_iter().chain(&self.rows[row].1).any(has_spaces)
            },
            "the text starts or ends with a space, which changes its tokens; remove it unless it is meant",
        );
        let empty = || Sequence::Text { first: Vec::new(), second: None, is_partial: false };
        Ok(sequences.into_iter().map(|sequence| sequence.unwrap_or_else(empty)).collect())
    }
}

/// Also as people write it, such as `Text Pair`.
fn is_column(name: &str, wanted: &str) -> bool {
    let letters = |name: &str| name.replace([' ', '_', '-'], "").to_ascii_lowercase();
    letters(name) == letters(wanted)
}

/// Drops the ids that no length can hold, so that no tokenizer can fill the memory with some texts.
fn within(longest: usize, first: Vec<u32>, second: Option<Vec<u32>>, is_partial: bool) -> Sequence {
    let counts = [first.len(), second.as_ref().map_or(0, Vec::len)];
    // Which of a pair is the longer still decides how it is cut.
    let first = first[..counts[0].min(longest + usize::from(counts[0] > counts[1]))].into();
    let second = second.map(|second| second[..counts[1].min(longest)].into());
    Sequence::Text { first, second, is_partial: is_partial || counts.iter().any(|&count| count > longest) }
}
