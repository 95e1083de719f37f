//! Where a model comes from.

use std::fmt;
use std::path::Path;

/// An ONNX model.
#[derive(Clone, Copy)]
#[non_exhaustive]
pub enum Model<'a> {
    File(&'a Path),
    /// What its file would hold. It cannot have external weights.
    Bytes(&'a [u8]),
}

impl<'a> Model<'a> {
    pub(crate) fn path(self) -> Option<&'a Path> {
        if let Self::File(path) = self { Some(path) } else { None }
    }
}

impl<'a, P: AsRef<Path> + ?Sized> From<&'a P> for Model<'a> {
    fn from(path: &'a P) -> Self {
        Self::File(path.as_ref())
    }
}

impl fmt::Display for Model<'_> {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        self.path().unwrap_or(Path::new("the model")).display().fmt(f)
    }
}
