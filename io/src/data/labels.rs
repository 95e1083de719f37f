//! Files of class names, one a line.

use super::file;
use crate::text::decode_lines;
use anyhow::{Context, Result, bail, ensure};
use std::fs::File;
use std::path::Path;

const MAX_FILE_BYTES: u64 = 16_000_000;

/// The class names in a UTF-8, UTF-16 or UTF-32 text file: the first line names class 0.
pub fn read_labels(path: &Path) -> Result<Vec<String>> {
    read(path).with_context(|| format!("cannot read class names from {}", path.display()))
}

fn read(path: &Path) -> Result<Vec<String>> {
    let mut bytes = Vec::new();
    file::read_rest(File::open(path)?, &mut bytes, MAX_FILE_BYTES)?;
    file::refuse_lfs_pointer(&bytes)?;
    let text = decode_lines(&bytes)?;
    let text = text.trim_end_matches(|c: char| is_padding(c) || c == '\x1a');
    ensure!(!text.is_empty(), "the file is empty; write one class name a line");
    let bare = text.trim_start_matches(is_padding);
    let is_literal = bare.starts_with('{') && bare.ends_with('}')
        || serde_json::from_str::<Vec<serde::de::IgnoredAny>>(bare).is_ok();
    ensure!(!is_literal, "it holds JSON or a dictionary; write one class name a line");
    text.split('\n').zip(1..).map(|(line, number)| parse_line(line, number)).collect()
}

fn parse_line(line: &str, number: usize) -> Result<String> {
    let name = line.trim_matches(is_padding).replace('\t', " ");
    // Skipping it or keeping it could each give every later class the wrong name.
    ensure!(!name.is_empty(), "line {number} is blank; remove it, or give that class a name");
    if let Some(control) = name.chars().find(|c| c.is_control()) {
        bail!("line {number} holds the control character {control:?}; expected text, one class name a line");
    }
    Ok(name)
}

/// White space, byte-order marks and zero-width spaces.
fn is_padding(c: char) -> bool {
    c.is_whitespace() || matches!(c, '\u{feff}' | '\u{200b}')
}
