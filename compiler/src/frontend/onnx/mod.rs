//! The ONNX frontend: a file in, a float graph out. Opset and exporter quirks stop here.
//!
//! Each operator, attribute and operand is either understood or refused by name.

mod attribute;
mod builder;
mod call;
mod check;
mod constant;
mod convention;
mod decode;
mod element;
mod external;
mod file;
mod for_tract;
mod lower;
mod ops;
mod origin;
mod qoperator;
mod rearrange;
mod reference;
mod schedule;
mod signature;
mod simplify;
mod value;
mod view;

pub use check::check;
pub use origin::Model;
pub use reference::reference;

pub(crate) use builder::per_channel;
pub(crate) use convention::depth_for;
pub(crate) use simplify::simplify;

use crate::frontend::float::Graph;
use anyhow::{Context, Result};

/// `input_shape`, with its batch axis, fixes symbolic dimensions.
pub fn import<'a>(model: impl Into<Model<'a>>, input_shape: Option<&[usize]>) -> Result<Graph> {
    let model = model.into();
    let import = || simplify::simplify(lower::lower(&file::read(model)?, input_shape)?.graph);
    import().with_context(|| format!("cannot import {model}"))
}
