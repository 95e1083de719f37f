//! Arrays cross as the bytes of their files, so they mean exactly what they mean in one.

use pyo3::prelude::*;
use pyo3::pybacked::PyBackedBytes;
use std::path::PathBuf;
use ufo_ir::{Answers, Data, Plan};

/// What `ufo_run._data.encode` returns.
#[derive(FromPyObject)]
pub enum Given {
    Bytes(PyBackedBytes),
    Path(PathBuf),
    Pictures(Vec<PyBackedBytes>),
}

impl From<Given> for Data {
    fn from(given: Given) -> Self {
        match given {
            Given::Bytes(bytes) => Self::Bytes(bytes[..].into()),
            Given::Path(path) => Self::Path(path),
            Given::Pictures(files) => Self::Pictures(files.iter().map(|file| file.to_vec()).collect()),
        }
    }
}

/// Each output as a `.npy` file, and the notes on the inputs.
pub type Reply = (Vec<Vec<u8>>, Vec<String>);

pub fn reply(plan: &Plan, answers: &Answers, mut notes: Vec<String>) -> Reply {
    notes.extend(answers.warning(plan));
    (answers.to_npy(plan), notes)
}
