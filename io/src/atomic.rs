//! Writing files so that each is either the earlier version or the whole new one.

pub use crate::interrupt::finish_writes_before_signals;

use crate::interrupt::uninterrupted;
use anyhow::{Context, Result, bail, ensure};
use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use tempfile::NamedTempFile;

/// As many symbolic links as Linux follows.
const MAX_LINKS: usize = 40;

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

/// Writes files that belong together: none is replaced until all are safely on disk.
pub fn write_all(files: &[(&Path, &[u8], Access)]) -> Result<()> {
    // A stream may block for good, and leaves nothing to clean up.
    let only_streams = files.iter().all(|file| matches!(Target::of(file.0), Ok(Target::Stream(_))));
    if only_streams { replace_all(files) } else { uninterrupted(|| replace_all(files)) }
}

fn replace_all(files: &[(&Path, &[u8], Access)]) -> Result<()> {
    let mut staged: Vec<(&Path, NamedTempFile, PathBuf)> = Vec::new();
    let mut streams = Vec::new();
    for &(path, bytes, access) in files {
        match Target::of(path).with_context(|| cannot_write(path))? {
            Target::Stream(stream) => streams.push((path, bytes, stream)),
            Target::File(target) => {
                let taken = staged.iter().any(|(_, _, other)| *other == target);
                ensure!(!taken, "{} is named for two outputs; give each its own name", path.display());
                let file = stage(&target, bytes, access).with_context(|| cannot_write(path))?;
                staged.push((path, file, target));
            }
        }
    }
    for (path, bytes, stream) in streams {
        stream.write(bytes).with_context(|| cannot_write(path))?;
    }
    for (path, file, target) in staged {
        file.persist(target).map_err(|failure| failure.error).with_context(|| cannot_write(path))?;
    }
    Ok(())
}

/// Fails now if writing `path` later is bound to fail. Leaves nothing behind.
pub fn check_writable(path: &Path) -> Result<()> {
    if let Target::File(target) = Target::of(path).with_context(|| cannot_write(path))? {
        uninterrupted(|| stage(&target, &[], Access::Private).map(drop))
            .with_context(|| cannot_write(path))?;
    }
    Ok(())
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
    let mut file = tempfile::Builder::new().prefix(".ufo-").make_in(folder, |path| create(path, access))?;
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
