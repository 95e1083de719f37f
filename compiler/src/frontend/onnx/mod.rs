//! The ONNX frontend: a file in, a float graph out. Opset and exporter quirks stop here.
//!
//! Each operator, attribute and operand is either understood or refused by name.

mod builder;
mod call;
mod check;
mod constant;
mod convention;
mod decode;
mod external;
mod file;
mod lower;
mod ops;
mod portable;
mod qoperator;
mod rearrange;
mod reference;
mod schedule;
mod signature;
mod simplify;
mod value;
mod view;

pub use check::check;
pub use reference::reference;

pub(crate) use builder::per_channel;
pub(crate) use convention::depth_for;
pub(crate) use simplify::simplify;

use crate::frontend::float::Graph;
use anyhow::{Context, Result};
use std::path::Path;

/// Reads the model at `path`. `input_shape`, with its batch axis, fixes symbolic dimensions.
pub fn import(path: &Path, input_shape: Option<&[usize]>) -> Result<Graph> {
    let import = || {
        let graph = lower::lower(&file::read(path)?, input_shape)?.graph;
        simplify::simplify(graph)
    };
    import().with_context(|| format!("cannot import {}", path.display()))
}
