//! Arrays cross as the bytes of their files, so they mean exactly what they mean in one.

use pyo3::prelude::*;
use pyo3::pybacked::PyBackedBytes;
use std::path::PathBuf;
use ufo_ir::{Answers, Data, ErrorKind, Inputs, Length, Note, Plan};

/// What `ufo_run._data.encode` returns.
#[derive(FromPyObject)]
pub enum Given {
    Bytes(PyBackedBytes),
    Path(PathBuf),
    Pictures(Vec<PyBackedBytes>),
    Paths(Vec<PathBuf>),
    Table {
        #[pyo3(item)]
        csv: PyBackedBytes,
    },
    Texts {
        #[pyo3(item)]
        texts: Vec<String>,
    },
    TextPairs {
        #[pyo3(item)]
        pairs: Vec<(String, String)>,
    },
}

impl Given {
    /// Reads it as the inputs of `plan`.
    pub fn inputs(self, plan: &Plan, allow_missing: bool, length: Length) -> anyhow::Result<Inputs> {
        let read = if allow_missing { Inputs::read_allowing_missing } else { Inputs::read };
        read(&self.into(), plan)?.with_length(plan, length)
    }
}

/// The keyword `length=`, if it was given.
pub fn parse_length(given: Option<String>) -> anyhow::Result<Option<Length>> {
    let parsed = given.map(|text| text.parse()).transpose();
    parsed.map_err(|cause| ErrorKind::Input.says(format!("--length is invalid: {cause}")).into())
}

impl From<Given> for Data {
    fn from(given: Given) -> Self {
        match given {
            Given::Bytes(bytes) => Self::Bytes(bytes[..].into()),
            Given::Path(path) => Self::Path(path),
            Given::Table { csv } => Self::Table(csv[..].into()),
            Given::Texts { texts } => Self::Texts(texts.into()),
            Given::TextPairs { pairs } => Self::TextPairs(pairs.into()),
            Given::Paths(paths) => Self::Paths(paths.into()),
            Given::Pictures(files) => Self::Pictures(files.iter().map(|file| file.to_vec()).collect()),
        }
    }
}

/// Each output as a `.npy` file, the notes on the inputs, and each input's range flag.
pub type Reply = (Vec<Vec<u8>>, Vec<PythonNote>, Vec<bool>);

/// A note's level, spelled as in the report's JSON, and its text.
pub type PythonNote = (&'static str, String);

pub fn for_python(notes: impl IntoIterator<Item = Note>) -> Vec<PythonNote> {
    notes.into_iter().map(|note| (if note.is_warning() { "warning" } else { "info" }, note.text)).collect()
}

pub fn reply(plan: &Plan, answers: &Answers, notes: Vec<Note>) -> Reply {
    let notes = for_python(notes.into_iter().chain(answers.notes_with_levels(plan)));
    (answers.to_npy(plan), notes, answers.out_of_range.clone())
}
