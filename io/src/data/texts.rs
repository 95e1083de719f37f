//! Users' texts: one a line, or in a table's columns `text` and `text_pair`.

use super::show_some;
use super::table::{Cells, INDEX, LABEL, Record};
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
        let unused = Vec::from_iter(unused.filter(|name| !INDEX.contains(name)));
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
        let tokenize = |(first, second): &(String, Option<String>)| {
            let ids = [first].into_iter().chain(second).map(|text| engine.ids(text)).collect();
            Tokenized::new(ids, first.trim().is_empty(), longest)
        };
        let sequences = Tokenized::sequences(self.rows.par_iter().map(tokenize).collect(), notes);
        let has_spaces = |text: &String| text.trim() != text && engine.ids(text.trim()) != engine.ids(text);
        let rows = self
            .rows
            .iter()
            .map(|(first, second)| self.is_from_file && [first].into_iter().chain(second).any(has_spaces));
        notes.extend(warning(
            rows,
            "the text starts or ends with a space, which changes its tokens; remove it unless it is meant",
        ));
        Ok(sequences)
    }
}

/// What a tokenizer made of a text, or of a pair.
pub struct Tokenized {
    /// `None` if it failed.
    sequence: Option<Sequence>,
    is_blank: bool,
}

impl Tokenized {
    /// `ids` has what the engine gave for each text. Only those that `longest` leaves room for are kept.
    pub fn new(ids: Option<Vec<(Vec<u32>, bool)>>, is_blank: bool, longest: usize) -> Self {
        let sequence = ids.and_then(|ids| {
            let is_partial = ids.iter().any(|(_, is_partial)| *is_partial);
            let mut texts = ids.into_iter().map(|(ids, _)| ids);
            Some(within(longest, texts.next()?, texts.next(), is_partial))
        });
        Self { sequence, is_blank }
    }

    pub(super) fn sequences(texts: Vec<Self>, notes: &mut Vec<Note>) -> Vec<Sequence> {
        notes.extend(warning(
            texts.iter().map(|text| text.is_blank),
            "the text is empty; fill it in or remove it",
        ));
        notes.extend(warning(
            texts.iter().map(|text| text.sequence.is_none()),
            "the plan's tokenizer fails on the text, so it is taken as empty and its answer means nothing",
        ));
        let empty = || Sequence::Text { first: Vec::new(), second: None, is_partial: false };
        texts.into_iter().map(|text| text.sequence.unwrap_or_else(empty)).collect()
    }
}

/// For the rows that it is true of, if there are any.
fn warning(rows: impl Iterator<Item = bool>, what: &str) -> Option<Note> {
    let rows =
        show_some(rows.enumerate().filter(|(_, is_true)| *is_true).map(|(row, _)| format!("row {row}")));
    (!rows.is_empty()).then(|| Note::warning(format!("{rows}: {what}")))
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
