//! Reading a file within a size limit, and telling from its first bytes what it is.

use anyhow::{Result, bail, ensure};
use std::fs::File;
use std::io::Read;
use std::path::Path;

/// The limit for an array file, and for an array once unpacked.
pub const MAX_BYTES: u64 = 4_000_000_000;
const MAX_PICTURE_BYTES: u64 = 500_000_000;
const HEAD_BYTES: u64 = 64;

const SAVE_ARRAY: &str = "save the inputs with numpy.savez(file, x=inputs, y=labels)";
pub const PICTURES: &str = "PNG, JPEG, TIFF, BMP or WebP";
pub const PICTURE_EXTENSIONS: &[&str] = &["png", "jpg", "jpeg", "jpe", "jfif", "tif", "tiff", "bmp", "webp"];
pub const TABLE_EXTENSIONS: &[&str] = &["csv", "tsv"];
pub const GIVE_TEXT: &str = "the model takes tokens; give a .txt file with a text a line, a .csv or .tsv with a column `text`, or arrays of ids";
pub const NO_TOKENIZER: &str =
    "the plan has no tokenizer, so it takes no text; give arrays, or compile with --tokenizer";
const UNPACK: &str = "unpack it first";
const CONVERT: &str = "convert it to PNG or JPEG";

/// Files that people mistake for data: offset, signature, what it is, remedy.
const MISTAKES: &[(usize, &[u8], &str, &str)] = &[
    (0, b"\x80\x02", "a Python pickle or PyTorch checkpoint", SAVE_ARRAY),
    (0, b"\x80\x03", "a Python pickle", SAVE_ARRAY),
    (0, b"\x80\x04", "a Python pickle", SAVE_ARRAY),
    (0, b"\x80\x05", "a Python pickle", SAVE_ARRAY),
    (0, b"\x89HDF", "an HDF5 file", SAVE_ARRAY),
    (0, b"MATLAB", "a MATLAB file", SAVE_ARRAY),
    (0, b"PAR1", "a Parquet file", SAVE_ARRAY),
    (0, b"\x1f\x8b", "a gzip archive", UNPACK),
    (0, b"GIF8", "a GIF picture", CONVERT),
    (4, b"ftyp", "a HEIC or AVIF picture, or a video", CONVERT),
    (0, b"<!DOCTYPE", "a web page", "download the file itself"),
];

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum FileKind {
    Npy,
    Npz,
    TensorProto,
    Picture,
    Table,
    /// A text a line.
    Lines,
}

/// A data file's kind and content. It is read once from start to end, so it may be a pipe.
pub fn read(path: &Path, identify: fn(&[u8], &Path) -> Result<FileKind>) -> Result<(FileKind, Vec<u8>)> {
    let mut file = File::open(path)?;
    let mut bytes = Vec::new();
    file.by_ref().take(HEAD_BYTES).read_to_end(&mut bytes)?;
    let kind = identify(&bytes, path)?;
    read_rest(file, &mut bytes, if kind == FileKind::Picture { MAX_PICTURE_BYTES } else { MAX_BYTES })?;
    Ok((kind, bytes))
}

/// Appends what is left of `file` to `bytes`, unless that makes more than `limit`.
pub fn read_rest(file: File, bytes: &mut Vec<u8>, limit: u64) -> Result<()> {
    let too_large = || format!("it is above the limit of {} MB for a file of its kind", limit / 1_000_000);
    ensure!(file.metadata()?.len() <= limit, too_large());
    file.take(limit + 1).read_to_end(bytes)?;
    ensure!(bytes.len() as u64 <= limit, too_large());
    Ok(())
}

/// Whether the regular file at `path` starts as a picture does.
pub fn is_picture_file(path: &Path) -> bool {
    let mut head = Vec::new();
    File::open(path).and_then(|file| file.take(HEAD_BYTES).read_to_end(&mut head)).is_ok()
        && super::picture::is_picture(&head)
}

pub fn is_lfs_pointer(head: &[u8]) -> bool {
    head.starts_with(b"version https://git-lfs")
}

pub fn refuse_lfs_pointer(head: &[u8]) -> Result<()> {
    ensure!(!is_lfs_pointer(head), "it is a Git LFS pointer, not the file itself; run `git lfs pull`");
    Ok(())
}

pub fn has_extension(path: &Path, extensions: &[&str]) -> bool {
    path.extension().is_some_and(|found| extensions.iter().any(|known| found.eq_ignore_ascii_case(known)))
}

pub fn identify(head: &[u8], path: &Path) -> Result<FileKind> {
    ensure!(!head.is_empty(), "the file is empty");
    refuse_lfs_pointer(head)?;
    match head {
        [0x93, b'N', b'U', b'M', b'P', b'Y', ..] => return Ok(FileKind::Npy),
        [b'P', b'K', 3, 4, ..]
            if has_extension(path, TABLE_EXTENSIONS) || has_extension(path, &["xlsx", "ods"]) =>
        {
            bail!("it is a spreadsheet or an archive, which is not read; save it as CSV")
        }
        [b'P', b'K', 3, 4, ..] | [b'P', b'K', 5, 6, ..] => return Ok(FileKind::Npz),
        // A header such as `BMI` starts as a BMP does.
        _ if super::picture::is_picture(head) && !has_extension(path, TABLE_EXTENSIONS) => {
            return Ok(FileKind::Picture);
        }
        _ => {}
    }
    for &(offset, signature, what, remedy) in MISTAKES {
        let matches = head.get(offset..).is_some_and(|rest| rest.starts_with(signature));
        ensure!(!matches, "it is {what}, which is not read; {remedy}");
    }
    ensure!(!has_extension(path, &["onnx"]), "it is a model; give the inputs to run it on");
    // Tables and protocol buffers have no signature.
    if has_extension(path, TABLE_EXTENSIONS) {
        return Ok(FileKind::Table);
    }
    if has_extension(path, &["pb"]) {
        return Ok(FileKind::TensorProto);
    }
    ensure!(!has_extension(path, &["txt"]), NO_TOKENIZER);
    ensure!(
        !has_extension(path, PICTURE_EXTENSIONS),
        "it is damaged, or no {PICTURES} picture; replace or remove it"
    );
    bail!(
        "expected a .npy, .npz, .csv, .tsv, ONNX tensor .pb or a {PICTURES} picture, but it starts with \"{}\"; \
         if it is not damaged, {SAVE_ARRAY}",
        head[..head.len().min(16)].escape_ascii()
    )
}

/// As [`identify`], for a model that takes tokens. A text has no signature, and may start as any.
pub fn identify_for_tokens(head: &[u8], path: &Path) -> Result<FileKind> {
    let is_text = match head {
        [] | [0x80..=0xbf | 0x1f, ..] | [b'P', b'K', ..=8, ..] | [0xff, 0xd8, ..] => false,
        _ => !is_lfs_pointer(head),
    };
    if is_text && (path.extension().is_none() || has_extension(path, &["txt", "text"])) {
        return Ok(FileKind::Lines);
    }
    let is_known = has_extension(path, &["npy", "npz", "csv", "tsv", "xlsx", "ods"]);
    ensure!(!is_text || is_known, GIVE_TEXT);
    let kind = identify(head, path)?;
    ensure!(matches!(kind, FileKind::Npy | FileKind::Npz | FileKind::Table), GIVE_TEXT);
    Ok(kind)
}
