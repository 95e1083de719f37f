//! `ufoc eval`: a finished plan beside the model that it came from.

use crate::calibrate::samples;
use crate::frontend::onnx;
use crate::frontend::prepare;
use crate::measure::compare::{Accuracy, LayerError, Reference, layer_errors};
use crate::measure::normalization;
use anyhow::{Result, ensure};
use std::path::Path;
use ufo_ir::{Plan, Weights};

/// A plan beside the float model, on some data.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Evaluation {
    pub accuracy: Accuracy,
    pub layers: Vec<LayerError>,
    pub notes: Vec<String>,
}

/// Compares `plan` with the ONNX file that it was compiled from, on `data`.
pub fn evaluate(plan: &Plan, weights: &Weights, model: &Path, data: &Path) -> Result<Evaluation> {
    // The model may need to be told its symbolic dimensions again.
    let graph = onnx::import(model, None).or_else(|error| {
        onnx::import(model, Some(&[&[1], plan.input_shape()].concat())).map_err(|_| error)
    })?;
    let same = graph.input.dims == plan.input.dims
        && graph.nodes[graph.outputs[0].0].shape.volume() == plan.classes();
    ensure!(
        same,
        "this model is not the one that the plan was compiled from: their inputs or outputs differ"
    );
    let (graph, mut notes) = (prepare(graph, &plan.input.mean, &plan.input.std)?, Vec::new());
    let data = samples::open(data, &graph, &plan.labels, &mut notes)?;
    let layers = layer_errors(&graph, plan, weights, &data)?;
    let rows: Vec<usize> = (0..data.len()).collect();
    let reference = Reference::new(&graph, &data, &rows)?;
    let accuracy = reference.accuracy(&reference.answers(plan, weights, 0..rows.len())?);
    notes.extend(normalization::at_chance(&accuracy, plan.classes()));
    Ok(Evaluation { accuracy, layers, notes })
}
