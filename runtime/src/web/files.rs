//! Static files from one folder.

use crate::net::Socket;
use crate::net::http::{Request, TEXT};
use anyhow::{Context, Result, ensure};
use percent_encoding::percent_decode_str;
use std::fs::File;
use std::path::{Path, PathBuf};

/// Files of other kinds, such as weights and keys, are never served.
const MEDIA_TYPES: [(&str, &str); 16] = [
    ("html", "text/html; charset=utf-8"),
    ("js", "text/javascript; charset=utf-8"),
    ("mjs", "text/javascript; charset=utf-8"),
    ("css", "text/css; charset=utf-8"),
    ("wasm", "application/wasm"),
    ("json", "application/json"),
    ("map", "application/json"),
    ("txt", TEXT),
    ("csv", "text/csv; charset=utf-8"),
    ("bin", "application/octet-stream"),
    ("svg", "image/svg+xml"),
    ("png", "image/png"),
    ("jpg", "image/jpeg"),
    ("webp", "image/webp"),
    ("ico", "image/x-icon"),
    ("woff2", "font/woff2"),
];

/// A folder whose files anyone who reaches the server may read.
#[derive(Clone, Debug)]
pub struct Site(PathBuf);

impl Site {
    pub fn open(folder: &Path) -> Result<Self> {
        let root =
            folder.canonicalize().with_context(|| format!("cannot open the folder {}", folder.display()))?;
        ensure!(root.is_dir(), "{} is a file; give the folder that holds the page", folder.display());
        Ok(Self(root))
    }

    pub(crate) fn holds(&self, path: &Path) -> bool {
        // A key may not have been made yet.
        let whole = std::path::absolute(path).unwrap_or_default();
        whole
            .ancestors()
            .find_map(|part| part.canonicalize().ok())
            .is_some_and(|path| path.starts_with(&self.0))
    }

    pub(super) fn serve(&self, request: &Request, socket: &mut Socket) -> Result<()> {
        match self
            .find(&request.path)
            .and_then(|(path, media_type)| Some((File::open(path).ok()?, media_type)))
        {
            Some((file, media_type)) => {
                request.stream(socket, "200 OK", media_type, &file, file.metadata()?.len())
            }
            None => request.answer(socket, "404 Not Found", TEXT, "There is no such file.\n"),
        }
    }

    /// No hidden file, and none that a link leads out of the folder to.
    fn find(&self, target: &str) -> Option<(PathBuf, &'static str)> {
        let (decoded, mut path) =
            (percent_decode_str(target.strip_prefix('/')?).decode_utf8().ok()?, self.0.clone());
        for name in decoded.split('/') {
            (!name.starts_with('.') && !name.contains(['\\', ':'])).then(|| path.push(name))?;
        }
        let path = if path.is_dir() { path.join("index.html") } else { path }.canonicalize().ok()?;
        let extension = path.extension()?.to_ascii_lowercase();
        let (_, media_type) = MEDIA_TYPES.into_iter().find(|(known, _)| extension == *known)?;
        (path.starts_with(&self.0) && path.is_file()).then_some((path, media_type))
    }
}

#[cfg(all(test, unix))]
mod tests {
    use super::*;

    #[test]
    fn nothing_outside_hidden_or_secret_is_found() {
        let folder = tempfile::tempdir().unwrap();
        let (root, outside) = (folder.path().join("site"), folder.path().join("outside.txt"));
        std::fs::create_dir_all(root.join("sub")).unwrap();
        for name in ["index.html", "sub/a b.js", ".hidden.txt", "plan.weights", "../outside.txt"] {
            std::fs::write(root.join(name), "").unwrap();
        }
        std::os::unix::fs::symlink(&outside, root.join("link.txt")).unwrap();
        let site = Site::open(&root).unwrap();
        assert_eq!(
            ["/", "/sub/a%20b.js"].map(|path| site.find(path).unwrap().1),
            [MEDIA_TYPES[0].1, MEDIA_TYPES[1].1]
        );
        let absolute = format!("/{}", outside.display());
        for path in [
            "/../outside.txt",
            "/%2e%2e/outside.txt",
            "/sub%2f..%2f..%2foutside.txt",
            "/link.txt",
            "/.hidden.txt",
            "/plan.weights",
            "/index.html%00",
            "/sub",
            "index.html",
            &absolute,
        ] {
            assert!(site.find(path).is_none(), "{path}");
        }
    }
}
