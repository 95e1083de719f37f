//! The whole compiler.

use crate::backend::assemble::{self, Stage};
use crate::backend::tune;
use crate::calibrate::Task;
use crate::calibrate::samples::Samples;
use crate::frontend::float::Graph;
use crate::frontend::onnx;
use crate::frontend::prepare;
use crate::measure::compare::{Accuracy, Reference};
use crate::measure::normalization;
use crate::options::{Options, Reveal};
use crate::quantize::outline::Outline;
use crate::quantize::{Job, Mode};
use crate::report::Report;
use crate::search;
use crate::train::{self, Course};
use anyhow::{Result, ensure};
use std::path::Path;
use ufo_io::data;
use ufo_ir::program::Program;
use ufo_ir::{Plan, Weights};

/// Held-out inputs behind the accuracy that is reported for given widths.
const JUDGED_INPUTS: usize = 1000;

/// A plan with its weights, and what the compiler found on the way.
#[non_exhaustive]
pub struct Compiled {
    pub plan: Plan,
    pub weights: Weights,
    pub report: Report,
    #[doc(hidden)]
    pub quantized: Program,
    #[doc(hidden)]
    pub stages: Vec<Stage>,
}

impl Compiled {
    /// Writes the public plan to `path`, and the secret weights beside it.
    pub fn save(&self, path: &Path) -> Result<()> {
        self.plan.save(&self.weights, path)
    }
}

/// Compiles the ONNX file at `model`.
pub fn compile(model: &Path, options: &Options) -> Result<Compiled> {
    options.check()?;
    let options = &options.completed();
    let mut notes = Vec::new();
    let graph = prepare(onnx::import(model, options.input_shape.as_deref())?, &options.mean, &options.std)?;
    let output = &graph.outputs[0].1;
    ensure!(
        options.reveal == Reveal::Output || output.holds_scores(),
        "--reveal label needs one score per class, but the output's shape is {:?}",
        output.dims
    );
    let labels = class_names(&graph, options)?;
    let samples = Samples::draw(&graph, options, &labels, &mut notes)?;
    let outline = Outline::new(&graph);
    let mode = Mode::of(&graph, &samples, options)?;
    let task = Task::of(&graph, samples.data.as_ref().map(|(data, _)| data), &labels, options);
    let job =
        Job { graph: &graph, outline: &outline, samples: &samples, labels: &labels, options, mode, task };
    let course = Course::open(job, &mut notes)?;

    let choice = search::choose(job, &mut notes)?;
    let quantized = match &course {
        Some(course) => train::finetune(
            course,
            job.quantize_with_latents(&choice.widths)?,
            &options.training,
            &mut notes,
        )?,
        None => choice.quantized.map_or_else(|| job.quantize(&choice.widths), Ok)?,
    };
    let stages = assemble::stages(job.target(), &quantized.program, &quantized.weights)?;

    let plan = stages[stages.len() - 1].plan.clone();
    let unseen = course.as_ref().map_or(usize::MAX, Course::untouched_rows);
    let accuracy = match choice.accuracy.filter(|_| course.is_none()) {
        None => held_out_accuracy(job, &plan, &quantized.weights, unseen.min(JUDGED_INPUTS))?,
        known => known,
    };

    notes.extend(normalization::doubt(job).map(String::from));
    notes.extend(accuracy.as_ref().and_then(|accuracy| normalization::at_chance(accuracy, plan.classes())));
    notes.extend(tune::lattice_hint(&plan, job.tuning()));
    let report = Report::new(model, task, &stages, accuracy, (choice.layers, choice.trials), notes);
    Ok(Compiled { plan, weights: quantized.weights, report, quantized: quantized.program, stages })
}

fn held_out_accuracy(job: Job, plan: &Plan, weights: &Weights, most: usize) -> Result<Option<Accuracy>> {
    let Some((data, rows)) = job.samples.held_out() else {
        return Ok(None);
    };
    let reference = Reference::new(job.graph, data, &rows[..rows.len().min(most)])?;
    Ok(Some(reference.accuracy(&reference.answers(plan, weights, 0..reference.len())?)))
}

fn class_names(graph: &Graph, options: &Options) -> Result<Vec<String>> {
    let Some(path) = &options.labels else { return Ok(Vec::new()) };
    let (names, classes) = (data::read_labels(path)?, graph.nodes[graph.outputs[0].0].shape.volume());
    ensure!(
        names.len() == classes,
        "{} has {} names, but the model has {classes} classes; give one name a line",
        path.display(),
        names.len()
    );
    Ok(names)
}
