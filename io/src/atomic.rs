//! Writing files so that each is either the earlier version or the whole new one.

pub use crate::interrupt::{ensure_uninterrupted, finish_writes_before_signals, hold_signals};

use crate::interrupt::uninterrupted;
use anyhow::{Context, Result, bail, ensure};
use std::collections::HashSet;
use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use tempfile::{NamedTempFile, TempPath};

/// As many symbolic links as Linux follows.
const MAX_LINKS: usize = 40;
/// Of temporary files.
const PREFIX: &str = ".ufo-";

/// Who may read a new file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    /// Whoever the umask allows.
    Public,
    /// The owner alone (mode 0600), from the moment the file exists.
    Private,
}

/// Writes one public file.
pub fn write(path: &Path, bytes: &[u8]) -> Result<()> {
    write_all(&[(path, bytes, Access::Public)])
}

/// Writes files that belong together: none is replaced until all are safely on disk, and if one cannot
/// be replaced, those before it are put back.
pub fn write_all(files: &[(&Path, &[u8], Access)]) -> Result<()> {
    write_all_with_backup(files, None)
}

/// Where a file's earlier contents lie while a group of files is being replaced.
#[derive(Clone, Copy)]
pub struct Backup<'a> {
    pub of: &'a Path,
    pub at: &'a Path,
}

/// As [`write_all`]. If the process is killed between two replacements, a reader still finds `backup`.
pub fn write_all_with_backup(files: &[(&Path, &[u8], Access)], backup: Option<Backup>) -> Result<()> {
    // A stream may block for good, and leaves nothing to clean up.
    let only_streams = files.iter().all(|file| matches!(Target::of(file.0), Ok(Target::Stream(_))));
    if only_streams { replace_all(files, backup) } else { uninterrupted(|| replace_all(files, backup)) }
}

fn replace_all(files: &[(&Path, &[u8], Access)], backup: Option<Backup>) -> Result<()> {
    let mut staged: Vec<(&Path, TempPath, PathBuf)> = Vec::new();
    let (mut streams, mut targets) = (Vec::new(), HashSet::new());
    for &(path, bytes, access) in files {
        match Target::of(path).with_context(|| cannot_write(path))? {
            Target::Stream(stream) => streams.push((path, bytes, stream)),
            Target::File(target) => {
                ensure!(targets.insert(target.clone()), named_twice(path));
                let file = stage(&target, bytes, access).with_context(|| cannot_write(path))?;
                staged.push((path, file.into_temp_path(), target));
            }
        }
    }
    for (path, bytes, stream) in streams {
        stream.write(bytes).with_context(|| cannot_write(path))?;
    }
    let (count, mut replaced) = (staged.len(), Vec::new());
    for (index, (path, file, target)) in staged.into_iter().enumerate() {
        let replace = || {
            let place = backup.filter(|backup| backup.of == path).map(|backup| backup.at);
            // Nothing can fail after the last.
            let earlier = (index + 1 < count && target.exists()).then(|| keep(&target, place)).transpose()?;
            file.persist(&target).map_err(|failure| failure.error)?;
            anyhow::Ok(earlier)
        };
        match replace() {
            Ok(earlier) => replaced.push((target, earlier)),
            Err(error) => {
                replaced.into_iter().rev().for_each(|(target, earlier)| put_back(&target, earlier));
                return Err(error.context(cannot_write(path)));
            }
        }
    }
    Ok(())
}

/// Gives the file `target` a second name, `place` or a temporary one, which is removed when dropped.
fn keep(target: &Path, place: Option<&Path>) -> Result<TempPath> {
    let folder = place.unwrap_or(target).with_file_name(".");
    let kept = match tempfile::Builder::new()
        .prefix(PREFIX)
        .make_in(folder, |name| fs::hard_link(target, name))
    {
        Ok(link) => link.into_temp_path(),
        // Not every file system has hard links.
        Err(_) => stage(&std::path::absolute(place.unwrap_or(target))?, &fs::read(target)?, Access::Private)?
            .into_temp_path(),
    };
    let Some(place) = place else { return Ok(kept) };
    // Renaming does nothing if an earlier attempt left a link to the same file there.
    fs::remove_file(place).ok();
    kept.persist(place).map_err(|failure| failure.error)?;
    Ok(TempPath::try_from_path(place)?)
}

/// If even this fails, the earlier contents stay under their second name.
fn put_back(target: &Path, earlier: Option<TempPath>) {
    match earlier.map(|earlier| earlier.persist(target)) {
        None => drop(fs::remove_file(target)),
        Some(Err(failure)) => drop(failure.path.keep()),
        Some(Ok(())) => {}
    }
}

/// Fails now if writing `path` later is bound to fail. Leaves nothing behind.
pub fn check_writable(path: &Path) -> Result<()> {
    check_all_writable(&[path])
}

/// As [`check_writable`], and no two may be the same file.
pub fn check_all_writable(paths: &[&Path]) -> Result<()> {
    let mut targets = HashSet::new();
    for path in paths {
        if let Target::File(target) = Target::of(path).with_context(|| cannot_write(path))? {
            uninterrupted(|| stage(&target, &[], Access::Private).map(drop))
                .with_context(|| cannot_write(path))?;
            ensure!(targets.insert(target), named_twice(path));
        }
    }
    Ok(())
}

fn named_twice(path: &Path) -> String {
    format!("{} is named for two outputs; give each its own name", path.display())
}

fn cannot_write(path: &Path) -> String {
    format!("cannot write {}", path.display())
}

enum Target {
    /// A regular file, present or not, with symbolic links resolved so that they survive.
    File(PathBuf),
    Stream(Stream),
}

/// Something that is written to and never replaced.
enum Stream {
    Stdout,
    Stderr,
    Other(PathBuf),
}

impl Target {
    fn of(path: &Path) -> Result<Self> {
        let names_folder = path.is_dir() || path.to_string_lossy().ends_with(std::path::is_separator);
        ensure!(!names_folder, "it is a folder; give a file name");
        let mut path = path.to_path_buf();
        for _ in 0..MAX_LINKS {
            let name = path.file_name().context("it has no file name")?;
            let folder = real_folder(&path)?;
            let target = folder.join(name);
            // A descriptor such as /dev/stdout may lead to a regular file that the shell holds open.
            if folder.ends_with("fd") && (folder.starts_with("/proc") || folder.starts_with("/dev")) {
                return Ok(Self::Stream(match name.to_str() {
                    Some("1") => Stream::Stdout,
                    Some("2") => Stream::Stderr,
                    _ => Stream::Other(target),
                }));
            }
            match fs::symlink_metadata(&target) {
                Ok(found) if found.is_symlink() => path = folder.join(fs::read_link(&target)?),
                Ok(found) if !found.is_file() => return Ok(Self::Stream(Stream::Other(target))),
                Ok(found) if found.permissions().readonly() => {
                    bail!("it is read-only; remove it or choose another name")
                }
                Err(error) if error.kind() != io::ErrorKind::NotFound => return Err(error.into()),
                _ => return Ok(Self::File(target)),
            }
        }
        bail!("its symbolic links form a loop")
    }
}

impl Stream {
    fn write(self, bytes: &[u8]) -> io::Result<()> {
        let mut sink: Box<dyn Write> = match self {
            Self::Stdout => Box::new(io::stdout()),
            Self::Stderr => Box::new(io::stderr()),
            Self::Other(path) => Box::new(File::options().append(true).open(path)?),
        };
        sink.write_all(bytes)?;
        sink.flush()
    }
}

fn real_folder(path: &Path) -> Result<PathBuf> {
    let folder = path.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."));
    match folder.canonicalize() {
        Err(error) if error.kind() == io::ErrorKind::NotFound => {
            bail!("the folder {} does not exist; create it first", folder.display())
        }
        found => Ok(found?),
    }
}

/// Puts `bytes` on disk beside `target`, in a file that is removed when dropped.
fn stage(target: &Path, bytes: &[u8], access: Access) -> Result<NamedTempFile> {
    let folder = target.parent().context("it has no folder")?;
    let mut file = tempfile::Builder::new().prefix(PREFIX).make_in(folder, |path| create(path, access))?;
    file.as_file_mut().write_all(bytes)?;
    file.as_file().sync_all()?;
    Ok(file)
}

#[cfg(unix)]
fn create(path: &Path, access: Access) -> io::Result<File> {
    use std::os::unix::fs::OpenOptionsExt;
    let mode = match access {
        Access::Public => 0o666,
        Access::Private => 0o600,
    };
    File::options().write(true).create_new(true).mode(mode).open(path)
}

/// Without modes, a file has the access rights of its folder.
#[cfg(not(unix))]
fn create(path: &Path, _: Access) -> io::Result<File> {
    File::create_new(path)
}
