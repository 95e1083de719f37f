//! Keeps a run from writing over the files that it reads.

use crate::{ErrorKind, data};
use anyhow::{Result, bail};
use std::collections::HashMap;
use std::path::{Path, PathBuf};

/// The files and the folders of pictures that a run reads.
#[derive(Clone, Debug, Default)]
pub struct Sources(Vec<PathBuf>);

impl Sources {
    /// The paths keep their meaning if the working directory changes.
    pub fn new(paths: impl IntoIterator<Item = impl AsRef<Path>>) -> Self {
        Self(paths.into_iter().filter_map(|path| std::path::absolute(path).ok()).collect())
    }

    /// Fails if one of `outputs` is one of these files, under any name.
    pub fn ensure_spared(&self, outputs: impl IntoIterator<Item = impl AsRef<Path>>) -> Result<()> {
        let existing =
            outputs.into_iter().filter_map(|path| Some((identity(path.as_ref())?, path.as_ref().to_owned())));
        let existing = HashMap::<_, _>::from_iter(existing);
        // A large folder takes long to list, and holds only pictures to lose.
        let may_be_in_folder = existing.values().any(|path| data::is_picture_file(path));
        for source in &self.0 {
            let files = if may_be_in_folder && source.is_dir() {
                data::pictures_in(source)
            } else {
                vec![source.clone()]
            };
            for file in files {
                let Some(output) = identity(&file).and_then(|identity| existing.get(&identity)) else {
                    continue;
                };
                let (output, file) = (output.display(), file.display());
                bail!(ErrorKind::Input.says(format!(
                    "writing {output} would destroy the input {file}; give the output another name"
                )));
            }
        }
        Ok(())
    }
}

/// What all names of a regular file have in common.
#[cfg(unix)]
fn identity(path: &Path) -> Option<(u64, u64)> {
    use std::os::unix::fs::MetadataExt;
    path.metadata().ok().filter(|found| found.is_file()).map(|file| (file.dev(), file.ino()))
}

#[cfg(not(unix))]
fn identity(path: &Path) -> Option<PathBuf> {
    path.canonicalize().ok().filter(|path| path.is_file())
}
