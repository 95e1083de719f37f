//! The model as the options describe it: its graph, its tokens and its classes.

use crate::calibrate::samples::Samples;
use crate::frontend::float::{ClientPart, Graph};
use crate::frontend::onnx::Model;
use crate::frontend::{self, onnx};
use crate::options::{Backend, Options, Pass, Reveal};
use crate::tokens::Tokens;
use anyhow::{Context, Result, ensure};
use ufo_io::{ErrorKind, InputFormat, Note, OrKind, data};
use ufo_ir::format::Tail;

/// With the settings that it took. A model that takes tokens is imported at its longest length.
pub fn whole(
    model: Model,
    options: &Options,
    notes: &mut Vec<Note>,
) -> Result<(Graph, onnx::Settings, Option<Tokens>)> {
    let settings = settings(options);
    let Some(tokens) = Tokens::of(model, &settings, options)? else {
        return Ok((graph(model, &settings, options)?, settings, None));
    };
    let settings = tokens.settings(settings);
    let mut graph = graph(model, &settings, options).with_context(|| tokens.import_context())?;
    tokens.describe(&mut graph, (model, &settings), notes).or_kind(ErrorKind::Input)?;
    Ok((graph, settings, Some(tokens)))
}

pub fn graph(model: Model, settings: &onnx::Settings, options: &Options) -> Result<Graph> {
    let mut graph = onnx::import_with(model, settings).or_kind(ErrorKind::Model)?;
    graph.input = frontend::pixels::format(&graph, options).or_kind(ErrorKind::Input)?;
    options.progress.check()?;
    graph.clamp_before_pooling();
    graph.join_shortcuts(|_, _| options.linear != Backend::Ot);
    graph.expose_scores(options.reveal == Reveal::Label);
    Ok(graph)
}

/// Compares the graph with tract's run of the model. The note says why that could not be done.
pub fn check(
    (model, settings): (Model, &onnx::Settings),
    graph: &Graph,
    samples: &Samples,
    options: &Options,
) -> Result<Option<Note>> {
    if options.no_import_check {
        return Ok(None);
    }
    Ok(onnx::check(model, settings, graph, &samples.calibration[0])
        .or_kind(ErrorKind::Model)?
        .map(Note::info))
}

fn settings(options: &Options) -> onnx::Settings {
    let shapes = options.input_shapes.iter().cloned();
    let unnamed = shapes
        .clone()
        .filter(|(name, _)| name.is_none())
        .map(|(_, sizes)| sizes)
        .reduce(|all, more| [all, more].concat());
    onnx::Settings {
        input_shape: options.input_shape.clone().or(unnamed),
        named_shapes: shapes.filter_map(|(name, sizes)| Some((name?, sizes))).collect(),
        // Training works on the network alone.
        without_client: !options.runs(Pass::Prefix) || options.training.finetune_data.is_some(),
        public_until: options.public_until.clone(),
    }
}

/// Tells the owner all that the client's part shows of the model.
pub fn publication(client: &ClientPart, input: &InputFormat) -> Note {
    let mut shown = Vec::new();
    for (_, description) in &client.published {
        shown.extend((!shown.contains(description)).then(|| description.clone()));
    }
    shown.extend(
        (!input.categories.is_empty()).then(|| format!("the names of {} categories", input.categories.len())),
    );
    let constants = if shown.is_empty() {
        "none of the model's constants".into()
    } else {
        format!("these constants: {}", shown.join(", "))
    };
    Note::info(format!(
        "steps that need no weight run on the client, so they are public, along with {constants}"
    ))
}

pub fn class_names(graph: &Graph, options: &Options) -> Result<Vec<String>> {
    let (names, source) = match &options.labels {
        _ if !options.label_names.is_empty() => (options.label_names.clone(), "the list of labels".into()),
        Some(path) => (data::read_labels(path)?, path.display().to_string()),
        None => return Ok(graph.label.as_ref().unwrap_or(&graph.outputs[0].1).classes.names()),
    };
    let (node, format) = &graph.outputs[0];
    let classes = if let Tail::ArgMax { size, .. } | Tail::TopK { size, .. } = format.tail {
        size
    } else if format.is_per_token {
        format.of_token().dims.iter().product()
    } else {
        graph.nodes[*node].shape.volume()
    };
    ensure!(
        names.len() == classes,
        "{source} has {} names, but the model has {classes} classes; give one name a line",
        names.len()
    );
    Ok(names)
}
