//! NumPy's `.npy` format, versions 1 to 3. Memory grows with the bytes that arrive, never with
//! the lengths that the header claims.

use super::array::{Array, Element};
use crate::shape::show_dims;
use anyhow::{Context, Result, bail, ensure};
use std::io::Read;

const MAGIC: &[u8] = b"\x93NUMPY";
const MAX_HEADER_BYTES: usize = 65_535;
const ALIGNMENT: usize = 64;

/// A float32 `.npy` file. `values` fills `dims` in C order.
pub fn npy_bytes_f32(dims: &[usize], values: &[f32]) -> Vec<u8> {
    encode("<f4", dims, values.iter().map(|value| value.to_le_bytes()))
}

/// An int64 `.npy` file. `values` fills `dims` in C order.
pub fn npy_bytes_i64(dims: &[usize], values: &[i64]) -> Vec<u8> {
    encode("<i8", dims, values.iter().map(|value| value.to_le_bytes()))
}

pub fn npy_bytes_bool(dims: &[usize], values: &[bool]) -> Vec<u8> {
    encode("|b1", dims, values.iter().map(|&value| [value.into()]))
}

pub fn npy_bytes_text(dims: &[usize], texts: &[String]) -> Vec<u8> {
    let length = texts.iter().map(|text| text.chars().count()).fold(1, usize::max);
    let padded = |text: &String| {
        let letters = text.chars().map(u32::from).chain(std::iter::repeat(0)).take(length);
        Vec::from_iter(letters.flat_map(u32::to_le_bytes))
    };
    encode(&format!("<U{length}"), dims, texts.iter().map(padded))
}

fn encode(
    descr: &str,
    dims: &[usize],
    values: impl ExactSizeIterator<Item = impl IntoIterator<Item = u8>>,
) -> Vec<u8> {
    debug_assert_eq!(dims.iter().product::<usize>(), values.len());
    let shape: String = dims.iter().map(|dim| format!("{dim},")).collect();
    let header = format!("{{'descr': '{descr}', 'fortran_order': False, 'shape': ({shape}), }}");
    let preamble = MAGIC.len() + 4;
    let length = (preamble + header.len() + 1).next_multiple_of(ALIGNMENT) - preamble;
    let padded = format!("{header:<0$}\n", length - 1);
    let mut bytes = [MAGIC, &[1, 0], &(length as u16).to_le_bytes(), padded.as_bytes()].concat();
    bytes.extend(values.flatten());
    bytes
}

pub fn read(mut reader: impl Read) -> Result<Array> {
    let header = read_header(&mut reader)?;
    let corrupt = || {
        let shown: String = header.trim().chars().take(120).collect();
        format!("the array's header is corrupt ({shown:?}); save it again with numpy.save")
    };
    let descr = field(&header, "descr").with_context(corrupt)?;
    ensure!(!descr.starts_with('['), "the array has named fields; save the one field that holds the numbers");
    let (element, big_endian) = parse_type(quoted(descr).with_context(corrupt)?)?;
    let fortran_order = field(&header, "fortran_order").and_then(parse_bool).with_context(corrupt)?;
    let dims = field(&header, "shape").and_then(parse_shape).with_context(corrupt)?;
    let what = format!("a {element} array of shape {}", show_dims(&dims));
    let bytes = read_exactly(&mut reader, element.checked_bytes(&dims)?, &what)?;
    // Reaching the end also makes an archive verify its checksum.
    ensure!(
        read_up_to(&mut reader, 1)?.is_empty(),
        "more bytes follow {what}; the file is corrupt or holds several arrays; save one array per file"
    );
    Ok(Array { dims, element, big_endian, fortran_order, bytes })
}

fn read_header(reader: &mut impl Read) -> Result<String> {
    let start = read_exactly(reader, MAGIC.len() + 2, "the header")?;
    let length_bytes = match start.strip_prefix(MAGIC) {
        Some([1, 0]) => 2,
        Some([2 | 3, 0]) => 4,
        _ => bail!("it is not an array in .npy format 1, 2 or 3; save it again with numpy.save"),
    };
    let length = read_exactly(reader, length_bytes, "the header")?;
    let length = length.iter().rfold(0, |length, &byte| length << 8 | usize::from(byte));
    ensure!(length <= MAX_HEADER_BYTES, "the array's header is corrupt: it claims {length} bytes");
    Ok(String::from_utf8_lossy(&read_exactly(reader, length, "the header")?).into_owned())
}

fn read_up_to(reader: &mut impl Read, count: usize) -> Result<Vec<u8>> {
    let mut bytes = Vec::new();
    let outcome = reader.take(count as u64).read_to_end(&mut bytes);
    outcome.context("the array is corrupt or does not fit in memory")?;
    Ok(bytes)
}

fn read_exactly(reader: &mut impl Read, count: usize, what: &str) -> Result<Vec<u8>> {
    let bytes = read_up_to(reader, count)?;
    ensure!(
        bytes.len() == count,
        "the file is truncated: {what} needs {count} bytes and only {} are there; copy or save it again",
        bytes.len()
    );
    Ok(bytes)
}

/// The header is a Python dictionary; this is the text from the value of `key` onwards.
fn field<'a>(header: &'a str, key: &str) -> Option<&'a str> {
    let (_, rest) = header.split_once(key)?;
    Some(rest.strip_prefix(['\'', '"'])?.trim_start().strip_prefix(':')?.trim_start())
}

fn quoted(text: &str) -> Option<&str> {
    Some(text.strip_prefix(['\'', '"'])?.split_once(['\'', '"'])?.0)
}

fn parse_bool(text: &str) -> Option<bool> {
    [("True", true), ("False", false)].into_iter().find(|(word, _)| text.starts_with(word)).map(|pair| pair.1)
}

fn parse_shape(text: &str) -> Option<Vec<usize>> {
    let (inside, _) = text.strip_prefix('(')?.split_once(')')?;
    // Python 2 wrote long integers as `3L`.
    inside.trim().split_terminator(',').map(|dim| dim.trim().trim_end_matches('L').parse().ok()).collect()
}

/// The element type, and whether it is big-endian.
fn parse_type(descr: &str) -> Result<(Element, bool)> {
    let element = match descr.trim_start_matches(['<', '>', '|', '=']).as_bytes() {
        b"b1" => Element::Bool,
        b"f2" => Element::Float16,
        b"f4" => Element::Float32,
        b"f8" => Element::Float64,
        [b'u', size @ (b'1' | b'2' | b'4' | b'8')] => Element::Unsigned(usize::from(size - b'0')),
        [b'i', size @ (b'1' | b'2' | b'4' | b'8')] => Element::Signed(usize::from(size - b'0')),
        [b'O', ..] => bail!(
            "the array holds pickled Python objects, which are not read; \
             make one array of numbers with numpy.stack"
        ),
        [b'U' | b'S', ..] => {
            bail!("the array holds text; save numbers (class indices, for labels), or give a .csv table")
        }
        _ => bail!(
            "the array's type is {descr:?}; expected integers or real floats of up to 64 bits; \
             convert it with astype('float32')"
        ),
    };
    Ok((element, descr.starts_with('>')))
}
