//! Files of class names, one a line.

use super::file;
use anyhow::{Context, Result, anyhow, bail, ensure};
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
    // Converting line ends twice leaves two carriage returns.
    let text = decode(&bytes)?.replace("\r\r\n", "\n").replace("\r\n", "\n");
    // DOS tools end a file with Ctrl-Z.
    let text = text.trim_end_matches(|c: char| is_padding(c) || c == '\x1a');
    ensure!(!text.is_empty(), "the file is empty; write one class name a line");
    let bare = text.trim_start_matches(is_padding);
    let is_literal = bare.starts_with('{') && bare.ends_with('}')
        || serde_json::from_str::<Vec<serde::de::IgnoredAny>>(bare).is_ok();
    ensure!(!is_literal, "it holds JSON or a dictionary; write one class name a line");
    text.split(['\n', '\r']).zip(1..).map(|(line, number)| parse_line(line, number)).collect()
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

/// Without a byte-order mark, UTF-16 shows by the zero byte of its first character.
fn decode(bytes: &[u8]) -> Result<String> {
    match bytes {
        [0xff, 0xfe, 0, 0, ..] => decode_utf32(bytes, u32::from_le_bytes),
        [0, 0, 0xfe, 0xff, ..] => decode_utf32(bytes, u32::from_be_bytes),
        [0xff, 0xfe, ..] | [_, 0, ..] => decode_utf16(bytes, u16::from_le_bytes),
        [0xfe, 0xff, ..] | [0, _, ..] => decode_utf16(bytes, u16::from_be_bytes),
        _ => str::from_utf8(bytes).map(String::from).map_err(|error| {
            let line = 1 + bytes[..error.valid_up_to()].iter().filter(|&&byte| byte == b'\n').count();
            anyhow!(
                "line {line} is not UTF-8 (byte {:#04x}); save the file as UTF-8",
                bytes[error.valid_up_to()]
            )
        }),
    }
}

fn decode_utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Result<String> {
    let (units, rest) = bytes.as_chunks();
    let text: Result<String, _> = char::decode_utf16(units.iter().copied().map(unit)).collect();
    text.ok().filter(|_| rest.is_empty()).context("its UTF-16 is truncated or corrupt; save it as UTF-8")
}

fn decode_utf32(bytes: &[u8], unit: fn([u8; 4]) -> u32) -> Result<String> {
    let (units, rest) = bytes.as_chunks();
    let text: Option<String> = units.iter().map(|&bytes| char::from_u32(unit(bytes))).collect();
    text.filter(|_| rest.is_empty()).context("its UTF-32 is truncated or corrupt; save it as UTF-8")
}
