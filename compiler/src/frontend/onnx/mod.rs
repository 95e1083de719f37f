//! The ONNX frontend: a file in, a float graph out. Opset and exporter quirks stop here.
//!
//! Each operator, attribute and operand is either understood or refused by name.

mod attribute;
mod builder;
mod call;
mod check;
mod client;
mod composite;
mod constant;
mod convention;
mod decode;
mod element;
mod emit;
mod exclusion;
mod external;
mod file;
mod for_tract;
mod lower;
mod masks;
mod ml;
mod node;
mod ops;
mod origin;
mod qoperator;
mod rearrange;
mod reference;
mod schedule;
mod settings;
mod signature;
mod simplify;
mod spelled;
mod value;
mod view;
mod walk;

pub use check::check;
pub use origin::Model;
pub use reference::reference;
pub use settings::Settings;

pub(crate) use builder::per_channel;
pub(crate) use convention::depth_for;
pub(crate) use file::files;
pub(crate) use simplify::simplify;

use crate::frontend::float::Graph;
use anyhow::{Context, Result, ensure};
use std::collections::HashMap;

/// `input_shape`, with its batch axis, fixes symbolic dimensions.
pub fn import<'a>(model: impl Into<Model<'a>>, input_shape: Option<&[usize]>) -> Result<Graph> {
    import_with(model.into(), &input_shape.into())
}

pub fn import_with(model: Model, settings: &Settings) -> Result<Graph> {
    let import = || {
        let graph = simplify::simplify(lower::lower(&file::read(model)?, settings)?.graph)?;
        if let Some(client) = &graph.client {
            let remedy = "the client's part of the model is too large; give --disable prefix, or an earlier node to --public-until";
            client.prefix.check(graph.input.dims.iter().product()).context(remedy)?;
        }
        anyhow::Ok(graph)
    };
    import().with_context(|| format!("cannot import {model}"))
}

/// Whether `settings` leave the shape of some input open.
pub fn has_open_shape(model: Model, settings: &Settings) -> Result<bool> {
    let file = file::read(model).with_context(|| format!("cannot import {model}"))?;
    Ok(signature::Signature::all(&file, settings).is_err())
}

/// The imported model's outputs for each inference. An inference has flat inputs by name, of which the
/// model may leave some unused.
pub fn run_imported(
    model: Model,
    settings: &Settings,
    inferences: &[HashMap<String, Vec<f32>>],
) -> Result<Vec<Vec<Vec<f32>>>> {
    let lower::Lowered { graph, inputs, .. } = lower::lower(&file::read(model)?, settings)?;
    let run = |given: &HashMap<String, Vec<f32>>| {
        let row = Vec::from_iter(inputs.iter().filter_map(|input| given.get(&input.name)).flatten().copied());
        ensure!(
            row.len() == graph.input.dims.iter().product::<usize>(),
            "the inputs are not those of the model"
        );
        Ok(graph.infer(&row))
    };
    inferences.iter().map(run).collect()
}
