//! Builders of small files, and checks that several modules share.

use anyhow::Result;
use image::{DynamicImage, GrayImage, ImageFormat};
use std::fmt::Debug;
use std::fs;
use std::io::{Cursor, Write};
use std::path::PathBuf;
use tempfile::TempDir;
use ufo_io::InputFormat;
use ufo_io::data::Dataset;

/// A format under which a pixel keeps its value from 0 to 255.
pub fn channels_first(dims: &[usize]) -> InputFormat {
    InputFormat { std: vec![1.0 / 255.0], ..InputFormat::plain(dims.to_vec(), false) }
}

pub fn channels_last(dims: &[usize]) -> InputFormat {
    InputFormat { channels_last: true, ..channels_first(dims) }
}

pub fn put(folder: &TempDir, name: &str, bytes: &[u8]) -> PathBuf {
    let path = folder.path().join(name);
    fs::create_dir_all(path.parent().unwrap()).unwrap();
    fs::write(&path, bytes).unwrap();
    path
}

pub fn open(name: &str, bytes: &[u8], format: &InputFormat) -> Result<Dataset> {
    Dataset::read(&put(&TempDir::new()?, name, bytes).as_path().into(), format)
}

/// All rows, one after another, rounded to whole numbers.
pub fn rounded(data: &Dataset) -> Vec<i32> {
    (0..data.len()).flat_map(|index| data.row(index).unwrap()).map(|x| x.round() as i32).collect()
}

#[track_caller]
pub fn assert_fails<T: Debug>(outcome: Result<T>, expected: &[&str]) {
    let message = format!("{:#}", outcome.unwrap_err());
    assert!(expected.iter().all(|part| message.contains(part)), "{expected:?} is not in: {message}");
}

#[track_caller]
pub fn assert_notes(data: &Dataset, expected: &[&str]) {
    let notes = data.notes();
    let agree = notes.iter().zip(expected).all(|(note, part)| note.to_string().contains(part));
    assert!(agree && notes.len() == expected.len(), "expected {expected:?}, found {notes:?}");
}

pub fn npy_with_header(header: &str, payload: &[u8]) -> Vec<u8> {
    [b"\x93NUMPY\x01\x00", &(header.len() as u16).to_le_bytes()[..], header.as_bytes(), payload].concat()
}

pub fn npy(descr: &str, shape: &str, payload: &[u8]) -> Vec<u8> {
    npy_with_header(
        &format!("{{'descr': '{descr}', 'fortran_order': False, 'shape': ({shape}), }}\n"),
        payload,
    )
}

pub fn zip(entries: &[(&str, &[u8])]) -> Vec<u8> {
    let mut archive = zip::ZipWriter::new(Cursor::new(Vec::new()));
    for (name, bytes) in entries {
        archive.start_file(*name, zip::write::SimpleFileOptions::default()).unwrap();
        archive.write_all(bytes).unwrap();
    }
    archive.finish().unwrap().into_inner()
}

/// An ONNX tensor whose packed `field` holds `payload`. Every number must be below 128.
pub fn tensor_proto(dims: &[u8], data_type: u8, field: u8, payload: &[u8]) -> Vec<u8> {
    let dims: Vec<u8> = dims.iter().flat_map(|&dim| [0x08, dim]).collect();
    [&dims, &[0x10, data_type, field << 3 | 2, payload.len() as u8][..], payload].concat()
}

pub fn encode(image: impl Into<DynamicImage>, format: ImageFormat) -> Vec<u8> {
    let mut bytes = Cursor::new(Vec::new());
    image.into().write_to(&mut bytes, format).unwrap();
    bytes.into_inner()
}

pub fn grey(width: u32, height: u32, shade: impl Fn(u32, u32) -> u8) -> GrayImage {
    GrayImage::from_fn(width, height, |x, y| [shade(x, y)].into())
}

pub fn png(image: impl Into<DynamicImage>) -> Vec<u8> {
    encode(image, ImageFormat::Png)
}
