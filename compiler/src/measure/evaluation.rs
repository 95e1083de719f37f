//! `ufoc eval`: a finished plan beside the model that it came from.

use crate::calibrate::{Task, samples};
use crate::frontend::float::Graph;
use crate::frontend::{onnx, units};
use crate::measure::compare::{Accuracy, LayerError, Reference, layer_errors};
use crate::measure::remarks;
use crate::options::Reveal;
use crate::progress::{Progress, Step};
use crate::quantize::DEFAULT_TOLERANCE;
use crate::tokens;
use anyhow::{Result, ensure};
use std::path::Path;
use ufo_io::{ErrorKind, Note, OrKind};
use ufo_io::{InputFormat, Units};
use ufo_ir::format::OutputFormat;
use ufo_ir::program::Op;
use ufo_ir::{Data, Plan, Weights, verify};

/// Rows on which each layer is compared.
const TRACED_ROWS: usize = 256;

/// A plan beside the float model, on some data.
#[derive(Clone, Debug, serde::Serialize)]
#[non_exhaustive]
pub struct Evaluation {
    pub accuracy: Accuracy,
    pub layers: Vec<LayerError>,
    /// Remarks for the user; a warning starts with `warning:`.
    pub notes: Vec<String>,
    notes_with_levels: Vec<Note>,
}

impl Evaluation {
    /// The same remarks as `notes`, each with its level.
    pub fn notes_with_levels(&self) -> &[Note] {
        &self.notes_with_levels
    }
}

/// Compares `plan` with the ONNX file that it was compiled from, on `data`.
pub fn evaluate(plan: &Plan, weights: &Weights, model: &Path, data: &Path) -> Result<Evaluation> {
    evaluate_with(plan, weights, model.into(), &data.into(), &Progress::default())
}

/// As [`evaluate`], also from memory, and for a caller that follows its `progress`.
pub fn evaluate_with(
    plan: &Plan,
    weights: &Weights,
    model: onnx::Model,
    data: &Data,
    progress: &Progress,
) -> Result<Evaluation> {
    verify::plan_and_weights(plan, weights)?;
    progress.expect(&[Step::Import, Step::Float, Step::Judge]);
    progress.begin(Step::Import, 1);
    let mut graph = import_as_planned(model, plan).or_kind(ErrorKind::Model)?;
    graph.expose_scores(plan.outputs.len() == 1);
    tokens::describe_outputs(&mut graph, plan.outputs.iter());
    let (node, first) = &graph.outputs[0];
    let same = graph.input.dims == plan.input.dims
        && graph.nodes[0].shape.volume() == plan.program.nodes[0].shape.volume()
        && (first.tail.is_index() || graph.nodes[*node].shape.volume() == plan.classes());
    let fits = |(ours, theirs): (&(usize, OutputFormat), &OutputFormat)| ours.1.dims == theirs.dims;
    let is_label = plan.outputs[0].dims != first.dims;
    let same = same
        && (is_label
            || graph.outputs.len() == plan.outputs.len()
                && graph.outputs.iter().zip(&plan.outputs).all(fits));
    ensure!(
        same,
        ErrorKind::Mismatch.says(
            "this model is not the one that the plan was compiled from: their inputs or outputs differ"
        )
    );
    graph.input = InputFormat { units: Units::default(), ..plan.input.clone() };
    graph.clamp_before_pooling();
    let concatenations = || plan.program.nodes.iter().filter(|node| node.op == Op::Concat);
    graph.join_shortcuts(|name, shape| {
        concatenations().any(|node| node.origin == name && node.shape == shape)
    });
    let outputs: Vec<Units> = plan.outputs.iter().map(|format| format.units.clone()).collect();
    let (graph, mut notes) =
        (units::on_outputs(units::on_input(&graph, &plan.input.units)?, &outputs)?, Vec::new());
    let data = samples::open(data, &graph, &plan.labels, &mut notes)?;
    let task =
        Task::of(&graph, Some(&data), &plan.labels, if is_label { Reveal::Label } else { Reveal::Output });
    let rows: Vec<usize> = (0..data.len()).collect();
    let layers = layer_errors(&graph, plan, weights, (&data, &rows[..rows.len().min(TRACED_ROWS)]))?;
    let reference = Reference::new(&graph, task, (&data, &rows), progress)?;
    let accuracy = reference.measure(plan, weights)?;
    notes.extend(remarks::at_chance(&accuracy, plan));
    if let Some(shortfall) = remarks::shortfall(&accuracy, DEFAULT_TOLERANCE) {
        let culprit = remarks::culprit(&graph, plan, weights, (&data, &rows), &accuracy)?;
        let advice = culprit
            .with_advice("Compile with more bits, or with a lower --max-drop and such data in --calib");
        notes.push(Note::warning(format!("the plan is poor on this data: {shortfall}; {advice}")));
    }
    Ok(Evaluation {
        accuracy,
        layers,
        notes: notes.iter().map(Note::listed).collect(),
        notes_with_levels: notes,
    })
}

/// The model may need to be told its symbolic dimensions again.
fn import_as_planned(model: onnx::Model, plan: &Plan) -> Result<Graph> {
    let settings = onnx::Settings {
        without_client: plan.prefix.is_none(),
        public_until: plan.prefix.iter().flat_map(|prefix| prefix.public_until.clone()).collect(),
        ..Default::default()
    };
    if let Some(length) = plan.input.length()
        && onnx::has_open_shape(model, &settings)?
    {
        return onnx::import_with(model, &tokens::at_length(&settings, length));
    }
    let with_batch = |batch: &[usize]| {
        let shape = |dims: &[usize]| [batch, dims].concat();
        let named_shapes =
            plan.input.parts.iter().map(|part| (part.name.clone(), shape(&part.dims))).collect();
        let settings =
            onnx::Settings { input_shape: Some(shape(&plan.input.dims)), named_shapes, ..settings.clone() };
        onnx::import_with(model, &settings).ok().filter(|graph| graph.input.dims == plan.input.dims)
    };
    onnx::import_with(model, &settings)
        .or_else(|error| [&[1][..], &[]].into_iter().find_map(with_batch).ok_or(error))
}
