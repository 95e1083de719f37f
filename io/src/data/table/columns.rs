//! Which of a table's columns feeds which element of the input.

use super::cells::Cells;
use crate::data::show_some;
use crate::{InputFormat, Note, ValueType};
use anyhow::{Result, bail, ensure};
use std::collections::{HashMap, HashSet};

pub const LABEL: &str = "label";
/// What pandas calls its index, when it writes it and after it has read it again.
pub const INDEX: [&str; 2] = ["", "Unnamed: 0"];

pub struct Columns {
    pub header: Option<Vec<String>>,
    /// For each element of the input.
    pub taken: Vec<usize>,
    pub label: Option<usize>,
}

impl Columns {
    pub fn of(cells: &Cells, format: &InputFormat, notes: &mut Vec<Note>) -> Result<Self> {
        let (wanted, volume) = (wanted_names(format), format.dims.iter().product::<usize>());
        let first = Vec::from_iter(cells.records[0].cells().map(|cell| cell.trim().to_owned()));
        if cells.has_doubtful_commas() {
            notes.push(Note::warning(
                "commas are read as decimal points; if they part thousands, remove them",
            ));
        }
        if !is_header(&first, &wanted, cells, notes) {
            let takes_text = format.inputs().iter().any(|(_, part)| part.value_type == ValueType::Category);
            ensure!(!takes_text, "it needs a first line that names its columns");
            ensure!(
                first.len() == volume,
                "it has {} columns, but the model takes {volume} values; add a header, and call the classes `{LABEL}`",
                first.len()
            );
            return Ok(Self { header: None, taken: (0..volume).collect(), label: None });
        }
        let mut seen = HashSet::new();
        if let Some(twice) = first.iter().find(|name| !seen.insert(*name)) {
            ensure!(
                !twice.is_empty(),
                "its first line leaves columns unnamed; remove any lines above the header"
            );
            bail!("two columns are called {twice:?}; rename one");
        }
        let label = first.iter().position(|name| name.eq_ignore_ascii_case(LABEL) && !wanted.contains(name));
        let is_feature =
            |&column: &usize| Some(column) != label && (column > 0 || !INDEX.contains(&&*first[0]));
        let features = Vec::from_iter((0..first.len()).filter(is_feature));
        let taken = by_name(&first, &wanted, &features, notes)?.unwrap_or(features);
        ensure!(
            taken.len() == volume,
            "it has {} columns of features, but the model takes {volume} values; drop the others, and call the classes `{LABEL}`",
            taken.len()
        );
        Ok(Self { header: Some(first), taken, label })
    }

    pub fn describe(&self, column: usize) -> String {
        self.header
            .as_ref()
            .map_or(format!("column {}", column + 1), |names| format!("column {:?}", names[column]))
    }
}

/// Those of the calibration data, or of a model's inputs if each is one value.
fn wanted_names(format: &InputFormat) -> Vec<String> {
    let is_one_each = format.dims == [format.parts.len()];
    if is_one_each {
        format.parts.iter().map(|part| part.name.clone()).collect()
    } else {
        format.columns.clone()
    }
}

fn is_header(first: &[String], wanted: &[String], cells: &Cells, notes: &mut Vec<Note>) -> bool {
    if first[0] == INDEX[1] || !wanted.is_empty() && wanted.iter().all(|name| first.contains(name)) {
        return true;
    }
    let named = Vec::from_iter(first.iter().filter(|name| !INDEX.contains(&name.as_str()) && *name != LABEL));
    // What pandas writes for columns without names.
    let is_count = named.iter().zip(0usize..).all(|(name, number)| **name == number.to_string());
    let texts = first.iter().filter(|cell| cells.number(cell).is_none()).count();
    let has_fraction = first.iter().any(|cell| cells.number(cell).is_some_and(|x| x.fract().abs() > 0.0));
    if is_count && named.len() > 2 || texts > 0 && !has_fraction {
        return true;
    }
    if is_count && !named.is_empty() {
        notes.push(Note::warning(
            "the first line is taken as a row; if it is a header, give the columns names",
        ));
    }
    false
}

/// `None` if the columns are to be taken in their order.
fn by_name(
    header: &[String],
    wanted: &[String],
    features: &[usize],
    notes: &mut Vec<Note>,
) -> Result<Option<Vec<usize>>> {
    // Exporters replace what is no letter or digit in an input's name, and people change its case.
    let plain = |name: &String| name.replace(|letter: char| !letter.is_ascii_alphanumeric(), "_");
    let spelled = || header.iter().map(plain).zip(0..).chain(header.iter().cloned().zip(0..));
    let is_distinct = |names: &[String]| {
        HashSet::<_>::from_iter(names.iter().map(|name| name.to_lowercase())).len() == names.len()
    };
    let ignores_case = is_distinct(header) && is_distinct(wanted);
    let key = |name: &String| if ignores_case { name.to_lowercase() } else { name.clone() };
    let places: HashMap<String, usize> = spelled().map(|(name, place)| (key(&name), place)).collect();
    let absent = Vec::from_iter(wanted.iter().filter(|name| !places.contains_key(&key(name))));
    let listed = |names: &mut dyn Iterator<Item = &String>| show_some(names.map(|name| format!("{name:?}")));
    if absent.len() == wanted.len() {
        if wanted.len() == features.len() {
            let expected = listed(&mut wanted.iter());
            notes.push(Note::warning(format!(
                "the plan's columns are {expected}, so the table's are taken in their order"
            )));
        }
        return Ok(None);
    }
    ensure!(absent.is_empty(), "it lacks the columns {}; add them", listed(&mut absent.iter().copied()));
    let taken = Vec::from_iter(wanted.iter().map(|name| places[&key(name)]));
    let used: HashSet<&usize> = taken.iter().collect();
    let unused =
        listed(&mut features.iter().filter(|column| !used.contains(column)).map(|&column| &header[column]));
    notes.extend(
        (!unused.is_empty()).then(|| Note::info(format!("the model does not take the columns {unused}"))),
    );
    Ok(Some(taken))
}
