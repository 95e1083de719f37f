//! A folder of pictures, which are decoded when they are asked for.

use super::file::{self, FileKind, PICTURE_EXTENSIONS, PICTURES};
use super::{picture, show_some};
use crate::Note;
use crate::input::Fitting;
use anyhow::{Context, Result, ensure};
use rayon::prelude::*;
use std::fs;
use std::path::{Path, PathBuf};

const MAX_ENTRIES: usize = 5_000_000;
const MAX_DEPTH: usize = 16;
/// Opening stays quick on a whole training set by looking into this many pictures at most.
const MAX_INSPECTED: usize = 2_000;

pub struct Folder {
    root: PathBuf,
    target: Fitting,
    /// Relative to `root`, sorted.
    pub files: Vec<PathBuf>,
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
        let folder = Self { root: root.into(), target, files };
        notes.extend(folder.inspect()?);
        Ok(folder)
    }

    pub fn pixels(&self, index: usize) -> Result<Vec<f32>> {
        self.with_bytes(&self.files[index], |bytes| picture::decode(bytes, self.target))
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
        let path = self.root.join(name);
        let outcome = file::read(&path).and_then(|(kind, bytes)| {
            ensure!(kind == FileKind::Picture, "it is not a {PICTURES} picture; rename or remove it");
            action(&bytes)
        });
        outcome.with_context(|| format!("cannot read {}", path.display()))
    }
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
