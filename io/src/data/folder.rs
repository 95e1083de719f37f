//! A folder or a list of picture files, which are decoded when they are asked for.

use super::classes::Classes;
use super::file::{self, FileKind, PICTURE_EXTENSIONS, PICTURES};
use super::{picture, show_some};
use crate::input::Fitting;
use crate::{ErrorKind, Note, OrKind, memory};
use anyhow::{Context, Result, ensure};
use rayon::prelude::*;
use std::fs;
use std::path::{Path, PathBuf};

const MAX_ENTRIES: usize = 5_000_000;
const MAX_DEPTH: usize = 16;
/// Opening stays quick on a whole training set by looking into this many pictures at most.
const MAX_INSPECTED: usize = 2_000;
/// The most memory that decoded pictures are kept in, if a quarter of what is free is no less.
const MAX_KEPT_BYTES: u64 = 512_000_000;
const DECODED_AT_ONCE: usize = 32;

pub struct Folder {
    /// `None` for a list of files.
    root: Option<PathBuf>,
    target: Fitting,
    /// Relative to `root` and sorted, or as they were listed.
    pub files: Vec<PathBuf>,
    /// The pixels of the first files.
    decoded: Vec<Vec<f32>>,
}

impl Folder {
    pub fn open(root: &Path, target: Fitting, notes: &mut Vec<Note>) -> Result<Self> {
        let mut walk = Walk { root: root.into(), ..Walk::default() };
        walk.visit(Path::new(""))?;
        let Walk { pictures: files, skipped, .. } = walk;
        let listed = show_some(skipped.iter().map(|path| path.display()));
        ensure!(
            !files.is_empty() || !skipped.is_empty(),
            "the folder is empty; expected {PICTURES} pictures"
        );
        ensure!(
            !files.is_empty(),
            "the folder holds no {PICTURES} picture, only {listed}; to use an array, name its file"
        );
        if !skipped.is_empty() {
            notes.push(Note::info(format!(
                "skipped {} item(s) with no {PICTURES} picture: {listed}",
                skipped.len()
            )));
        }
        let folder = Self { root: Some(root.into()), target, files, decoded: Vec::new() };
        notes.extend(folder.inspect()?);
        Ok(folder)
    }

    /// At least one file.
    pub fn of_files(files: Vec<PathBuf>, target: Fitting, notes: &mut Vec<Note>) -> Result<Self> {
        let list = Self { root: None, target, files, decoded: Vec::new() };
        notes.extend(list.inspect()?);
        Ok(list)
    }

    /// By the subfolders. `count` and `names` are the model's classes, if known.
    pub fn classes(&self, count: Option<usize>, names: &[String]) -> Classes {
        if self.root.is_some() { Classes::of_files(&self.files, count, names) } else { Classes::default() }
    }

    pub fn pixels(&self, index: usize) -> Result<Vec<f32>> {
        match self.decoded.get(index) {
            Some(pixels) => Ok(pixels.clone()),
            None => self.with_bytes(&self.files[index], |bytes| picture::decode(bytes, self.target)),
        }
    }

    /// See [`super::Dataset::decode_ahead`].
    pub fn decode_ahead(&mut self, advance: impl Fn(usize) -> Result<()>) -> Result<()> {
        let room = memory::available().map_or(MAX_KEPT_BYTES, |free| MAX_KEPT_BYTES.min(free / 4));
        for first in (self.decoded.len()..self.files.len()).step_by(DECODED_AT_ONCE) {
            let indices = first..self.files.len().min(first + DECODED_AT_ONCE);
            let outcomes: Vec<_> = indices.clone().into_par_iter().map(|index| self.pixels(index)).collect();
            for (index, outcome) in indices.zip(outcomes) {
                let pixels =
                    outcome.inspect_err(|_| self.files.truncate(index.max(1))).or_kind(ErrorKind::Input)?;
                if (index as u64 + 1) * size_of_val(&pixels[..]) as u64 <= room {
                    self.decoded.push(pixels);
                }
                advance(1)?;
            }
        }
        Ok(())
    }

    /// Finds damaged headers before any long work, and says how the pictures will be changed.
    fn inspect(&self) -> Result<Vec<Note>> {
        let sample = self.files.par_iter().step_by(self.files.len().div_ceil(MAX_INSPECTED));
        let headers: Vec<_> = sample.map(|name| self.with_bytes(name, picture::inspect)).collect();
        let headers = headers.into_iter().collect::<Result<Vec<_>>>()?;
        let mut notes = picture::notes(&headers, self.target);
        if headers.len() < self.files.len() {
            let (seen, all, target) = (headers.len(), self.files.len(), self.target.picture);
            notes.push(Note::info(format!(
                "looked at {seen} of {all} pictures; the others are also fitted to {target}"
            )));
        }
        Ok(notes)
    }

    fn with_bytes<T>(&self, name: &Path, action: impl Fn(&[u8]) -> Result<T>) -> Result<T> {
        let path = self.root.as_ref().map_or_else(|| name.into(), |root| root.join(name));
        let outcome = file::read(&path, file::identify).and_then(|(kind, bytes)| {
            ensure!(kind == FileKind::Picture, "it is not a {PICTURES} picture; rename or remove it");
            action(&bytes)
        });
        outcome.with_context(|| format!("cannot read {}", path.display()))
    }
}

/// The pictures that reading `root` takes, as far as it can be listed.
pub fn pictures_in(root: &Path) -> Vec<PathBuf> {
    let mut walk = Walk { root: root.into(), ..Walk::default() };
    walk.visit(Path::new("")).ok();
    walk.pictures.iter().map(|name| root.join(name)).collect()
}

#[derive(Default)]
struct Walk {
    root: PathBuf,
    /// The real paths of the folders being visited, to notice a link back into one of them.
    ancestors: Vec<PathBuf>,
    entries: usize,
    pictures: Vec<PathBuf>,
    skipped: Vec<PathBuf>,
}

impl Walk {
    fn visit(&mut self, folder: &Path) -> Result<()> {
        let real = self.root.join(folder).canonicalize()?;
        if self.ancestors.contains(&real) {
            return Ok(());
        }
        ensure!(self.ancestors.len() < MAX_DEPTH, "its folders are nested more than {MAX_DEPTH} deep");
        let names = self.list(&real).with_context(|| format!("cannot list {}", real.display()))?;
        self.ancestors.push(real);
        for name in names {
            self.visit_entry(folder.join(name))?;
        }
        self.ancestors.pop();
        Ok(())
    }

    fn visit_entry(&mut self, entry: PathBuf) -> Result<()> {
        let before = (self.pictures.len(), self.skipped.len());
        // A broken link with a picture's name counts as a picture, so that reading it fails aloud.
        match fs::metadata(self.root.join(&entry)) {
            Ok(found) if found.is_dir() => self.visit(&entry)?,
            Ok(found) if !found.is_file() => {}
            _ if file::has_extension(&entry, PICTURE_EXTENSIONS) => self.pictures.push(entry.clone()),
            _ => {}
        }
        if before == (self.pictures.len(), self.skipped.len()) {
            self.skipped.push(entry);
        }
        Ok(())
    }

    /// The sorted names in a folder, without the hidden ones that operating systems and tools leave.
    fn list(&mut self, folder: &Path) -> Result<Vec<PathBuf>> {
        let mut names = Vec::new();
        for entry in fs::read_dir(folder)? {
            self.entries += 1;
            ensure!(self.entries <= MAX_ENTRIES, "there are more than {MAX_ENTRIES} files; give a subset");
            let name = entry?.file_name();
            if !name.as_encoded_bytes().starts_with(b".") && name != "__MACOSX" {
                names.push(PathBuf::from(name));
            }
        }
        names.sort_unstable();
        Ok(names)
    }
}
