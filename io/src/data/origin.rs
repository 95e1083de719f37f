//! Where data comes from.

use std::fmt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

/// Inputs for a model, on disk or in memory.
#[derive(Clone)]
#[non_exhaustive]
pub enum Data {
    /// A file, or a folder of pictures.
    Path(PathBuf),
    /// What a `.npy`, `.npz` or picture file would hold.
    Bytes(Arc<[u8]>),
    /// What each of several picture files would hold.
    Pictures(Arc<[Vec<u8>]>),
    /// Files whose rows follow one another.
    Paths(Arc<[PathBuf]>),
    /// What a `.csv` or `.tsv` file would hold.
    Table(Arc<[u8]>),
    /// For a plan with a tokenizer, a text for each inference.
    Texts(Arc<[String]>),
    /// The same with two texts for each, such as a question and a passage.
    TextPairs(Arc<[(String, String)]>),
}

impl Data {
    /// The files or the folder that it is read from.
    #[doc(hidden)]
    pub fn paths(&self) -> &[PathBuf] {
        match self {
            Self::Path(path) => std::slice::from_ref(path),
            Self::Paths(paths) => paths,
            Self::Bytes(_) | Self::Pictures(_) | Self::Table(_) | Self::Texts(_) | Self::TextPairs(_) => &[],
        }
    }

    /// Whether both hold the same rows, as far as that shows without opening a file.
    pub fn is_same(&self, other: &Self) -> bool {
        let real = |path: &Path| path.canonicalize().ok();
        match (self, other) {
            (Self::Path(a), Self::Path(b)) => a == b || real(a).is_some() && real(a) == real(b),
            (Self::Bytes(a), Self::Bytes(b)) => a == b,
            (Self::Pictures(a), Self::Pictures(b)) => a == b,
            (Self::Paths(a), Self::Paths(b)) => a == b,
            (Self::Table(a), Self::Table(b)) => a == b,
            (Self::Texts(a), Self::Texts(b)) => a == b,
            (Self::TextPairs(a), Self::TextPairs(b)) => a == b,
            _ => false,
        }
    }
}

impl<P: AsRef<Path> + ?Sized> From<&P> for Data {
    fn from(path: &P) -> Self {
        Self::Path(path.as_ref().into())
    }
}

impl fmt::Display for Data {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Path(path) => path.display().fmt(f),
            Self::Bytes(_) | Self::Pictures(_) | Self::Paths(_) | Self::Table(_) => f.write_str("the data"),
            Self::Texts(_) | Self::TextPairs(_) => f.write_str("the text"),
        }
    }
}

/// The inputs are a secret, so they are not shown.
impl fmt::Debug for Data {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "Data({self})")
    }
}
