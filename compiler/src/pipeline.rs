//! The whole compiler.

use crate::backend::assemble::{self, Stage};

use crate::calibrate::samples::Samples;
use crate::calibrate::{Task, pixels, units};
use crate::frontend::float::{ClientPart, Graph};
use crate::frontend::onnx::Model;
use crate::frontend::{self, onnx};
use crate::measure::compare::{Accuracy, Reference};
use crate::measure::remarks;
use crate::options::{Options, Pass, Reveal};
use crate::progress::Step;
use crate::quantize::partition::Partition;
use crate::quantize::{self, Job, Mode, Quantized};
use crate::range_flag;
use crate::report::Report;
use crate::search;
use crate::tokens::{self, Tokens};
use crate::train::{self, TrainingData};
use anyhow::{Context, Result, ensure};
use std::path::Path;
use ufo_io::sources::Sources;
use ufo_io::{ErrorKind, InputFormat, Note, OrKind, data};
use ufo_ir::files::{self, Place};
use ufo_ir::format::Tail;
use ufo_ir::program::Program;
use ufo_ir::{Data, Plan, Weights};

/// Held-out inputs behind the accuracy that is reported.
const REPORTED_INPUTS: usize = 1000;
const REPORTED_AT_SHORTER_LENGTHS: usize = 200;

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
    pub(crate) sources: Sources,
}

impl Compiled {
    /// Writes the public plan to `path`, and the secret weights beside it. Neither may replace a file
    /// that the compilation read.
    pub fn save(&self, path: &Path) -> Result<()> {
        self.save_pair(path).map(drop)
    }

    /// As [`Self::save`], and says where the weights went.
    #[doc(hidden)]
    pub fn save_pair(&self, path: &Path) -> Result<Place> {
        self.sources.ensure_spared([path, &Place::beside(path)?.weights])?;
        files::save_pair(&self.plan, &self.weights, path)
    }
}

/// The files that a compilation reads.
pub fn sources(model: Model, options: &Options) -> Sources {
    let options = options.completed();
    let data = [&options.calib_data, &options.training.finetune_data].into_iter().flatten();
    let (tokenizer, model) = (tokens::tokenizer_file(&options), onnx::files(model));
    Sources::new(data.flat_map(Data::paths).chain(&options.labels).chain(&tokenizer).chain(&model))
}

/// Compiles the ONNX file at `model`.
pub fn compile(model: &Path, options: &Options) -> Result<Compiled> {
    compile_model(model.into(), options)
}

/// As [`compile`], also for a model in memory.
pub fn compile_model(model: Model, options: &Options) -> Result<Compiled> {
    options.check().or_kind(ErrorKind::Input)?;
    let (mut options, mut notes) = (options.completed(), Vec::new());
    options.progress.expect(&[Step::Import, Step::Quantize, Step::Assemble, Step::Float, Step::Judge]);
    options.progress.begin(Step::Import, 1);
    let mut settings = import_settings(&options);
    let tokens = Tokens::of(model, &settings, &options)?;
    let mut graph = match &tokens {
        Some(tokens) => {
            settings = tokens.settings(settings);
            let mut graph = import(model, &settings, &options).with_context(|| tokens.import_context())?;
            tokens.describe(&mut graph, (model, &settings), &mut notes).or_kind(ErrorKind::Input)?;
            graph
        }
        None => import(model, &settings, &options)?,
    };
    if graph.label.is_some() {
        options.reveal = Reveal::Label;
    }
    let options = &options;
    let output = &graph.outputs[0].1;
    ensure!(
        options.reveal == Reveal::Output || output.holds_scores(),
        ErrorKind::Input.says(format!(
            "--reveal label needs one score per class, but the output's shape is {:?}",
            output.dims
        ))
    );
    let mut labels = class_names(&graph, options).or_kind(ErrorKind::Input)?;
    tokens::name_classes(&mut graph.outputs[0].1, &labels);
    let mut samples = Samples::draw(&mut graph, options, &labels, &mut notes).or_kind(ErrorKind::Input)?;
    notes.extend(check_import((model, &settings), &graph, &samples, options)?);
    notes.extend(pixels::remark(&graph, &samples, options));
    let data = samples.data.as_ref().map(|(data, _)| data);
    if let Some(data) = data.filter(|_| labels.is_empty() && graph.classes().is_some()) {
        labels = data.class_names().to_vec();
    }
    notes.extend(graph.client.as_ref().map(|client| publication(client, &graph.input)));
    let task = Task::of(&graph, data, &labels, options.reveal);
    let graph = units::standardize(graph, &mut samples, task, options, &mut notes)?;

    let partition = Partition::new(&graph);
    let mode = Mode::of(&graph, &samples, options).or_kind(ErrorKind::Input)?;

    let job = Job {
        graph: &graph,
        partition: &partition,
        samples: &samples,
        labels: &labels,
        options,
        mode,
        task,
        cache: None,
    };

    let shorter = tokens.as_ref().map_or(&[][..], Tokens::shorter_lengths);
    options.progress.expect(&steps(job, shorter.len()));
    let training_data = TrainingData::open(job, &mut notes).or_kind(ErrorKind::Input)?;

    let heed = |notes: &[Note]| if options.strict { remarks::forbid_warnings(notes) } else { Ok(()) };
    heed(&notes)?;

    let choice = search::choose(job, &mut notes)?;
    let quantized = match &training_data {
        Some(training_data) => train::finetune(
            training_data,
            quantize::quantize_with_latents(job, &choice.widths)?,
            &options.training,
            &mut notes,
        )?,
        None => choice.quantized.map_or_else(|| quantize::quantize(job, &choice.widths), Ok)?,
    };
    let stages = assemble_with_flag(job, &quantized, &mut notes)?;
    let mut plan = stages[stages.len() - 1].plan.clone();
    let unseen = training_data.as_ref().map_or(usize::MAX, TrainingData::untouched_rows);
    let accuracy = held_out_accuracy(job, &plan, &quantized.weights, choice.judged, unseen)?;
    notes.extend(remarks(job, &plan, &quantized, accuracy.as_ref())?);
    heed(&notes)?;

    let mut report = Report::new(
        model.path().unwrap_or(Path::new("model")),
        &stages,
        accuracy,
        (choice.layers, choice.trials),
    );
    let mut weights = None;
    for &length in shorter.iter().rev() {
        let so_far = weights.take().unwrap_or_else(|| quantized.weights.clone());
        let source = (model, &tokens::at_length(&settings, length));
        let done = at_shorter_length(source, length, (job, &quantized, choice.judged), so_far)
            .with_context(|| format!("at {length} tokens"))?;
        let is_new = |note: &Note| !notes.contains(note);
        let own = Vec::from_iter(done.notes.into_iter().filter(is_new));
        notes.extend(own.into_iter().map(|note| note.about(&format!("at {length} tokens"))));
        heed(&notes)?;
        report.add_length(&done.plan, done.accuracy);
        plan.add_length(length, done.plan);
        weights = Some(done.weights);
    }
    report.set_notes(notes);
    Ok(Compiled {
        plan,
        weights: weights.unwrap_or(quantized.weights),
        report,
        quantized: quantized.program,
        stages,
        sources: sources(model, options),
    })
}

/// The plan at one of its shorter lengths.
struct Shorter {
    plan: Plan,
    /// Those of all lengths so far.
    weights: Weights,
    accuracy: Option<Accuracy>,
    notes: Vec<Note>,
}

/// Repeats the decisions that `job` led to at the longest length, where a search `judged` by some inputs.
fn at_shorter_length(
    source @ (model, settings): (Model, &onnx::Settings),
    length: usize,
    (job, longest, judged): (Job, &Quantized, usize),
    weights: Weights,
) -> Result<Shorter> {
    let options = job.options;
    options.progress.begin(Step::Import, 1);
    let mut graph = import(model, settings, options)?;
    graph.input.tokens.clone_from(&job.graph.input.tokens);
    ensure!(
        graph.input == job.graph.input.at_length(length) && graph.outputs.len() == job.graph.outputs.len(),
        ErrorKind::Model.says("the model has other inputs or outputs than at its longest length")
    );
    tokens::describe_outputs(&mut graph, job.graph.outputs.iter().map(|(_, format)| format));
    let mut samples = job.samples.at_length(&graph, options)?;
    let mut notes = Vec::from_iter(check_import(source, &graph, &samples, options)?);
    let graph = units::standardize_like(graph, &mut samples, job.graph)?;
    let job = Job { graph: &graph, partition: &Partition::new(&graph), samples: &samples, ..job };

    let quantized = quantize::at_length(job, longest, weights)?;
    let plan = assemble_with_flag(job, &quantized, &mut notes)?.pop().expect("there is a stage").plan;
    let accuracy = held_out_accuracy(job, &plan, &quantized.weights, judged, REPORTED_AT_SHORTER_LENGTHS)?;
    notes.extend(remarks(job, &plan, &quantized, accuracy.as_ref())?.into_iter().filter(Note::is_warning));
    Ok(Shorter { plan, weights: quantized.weights, accuracy, notes })
}

fn import(model: Model, settings: &onnx::Settings, options: &Options) -> Result<Graph> {
    let mut graph = onnx::import_with(model, settings).or_kind(ErrorKind::Model)?;
    graph.input = frontend::pixels::format(&graph, options).or_kind(ErrorKind::Input)?;
    options.progress.check()?;
    graph.clamp_before_pooling();
    graph.expose_scores();
    Ok(graph)
}

/// Compares the graph with tract's run of the model. The note says why that could not be done.
fn check_import(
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

/// The last stage is the finished plan.
fn assemble_with_flag(job: Job, quantized: &Quantized, notes: &mut Vec<Note>) -> Result<Vec<Stage>> {
    job.options.progress.begin(Step::Assemble, 1);
    let mut stages = assemble::stages(job.target(), &quantized.program, &quantized.weights)?;
    let flagged = range_flag::add(job, &stages[stages.len() - 1].plan, &quantized.weights, notes)?;
    stages.extend(flagged.map(|plan| Stage { name: "flag".into(), plan }));
    Ok(stages)
}

fn import_settings(options: &Options) -> onnx::Settings {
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
fn publication(client: &ClientPart, input: &InputFormat) -> Note {
    let mut shown = Vec::new();
    for (_, description) in &client.published {
        shown.extend((!shown.contains(description)).then(|| description.clone()));
    }
    shown.extend(
        (!input.categories.is_empty()).then(|| format!("the names of {} categories", input.categories.len())),
    );
    let constants = if shown.is_empty() { "none of the model's constants".into() } else { shown.join(", ") };
    Note::info(format!(
        "the client computes the steps that need no weight itself, so the plan shows them, with {constants}"
    ))
}

/// The steps that are likely to follow the import.
fn steps(job: Job, shorter_lengths: usize) -> Vec<Step> {
    use Step::{Assemble, Data, Epoch, Float, Import, Judge, Profile, Quantize, Sensitivity};
    let (profiling, training) = (vec![Quantize, Sensitivity, Profile], &job.options.training);
    let search = match job.mode {
        Mode::Fixed => Vec::from_iter(training.finetune_data.is_none().then_some(Quantize)),
        Mode::Budget(_) => [profiling, vec![Quantize; search::MOST_TRIALS]].concat(),
        Mode::Tolerance(_) => {
            [vec![Float], profiling, [Quantize, Judge].repeat(search::MOST_TRIALS)].concat()
        }
    };
    let last = match &training.finetune_data {
        Some(_) => {
            [vec![Quantize, Data], vec![Epoch; training.epochs as usize], vec![Assemble, Float, Judge]]
                .concat()
        }
        None => vec![Assemble, Float, Judge],
    };
    [search, last, [Import, Quantize, Assemble, Float, Judge].repeat(shorter_lengths)].concat()
}

fn remarks(
    job: Job,
    plan: &Plan,
    Quantized { program, weights, .. }: &Quantized,
    accuracy: Option<&Accuracy>,
) -> Result<Vec<Note>> {
    if let Some(accuracy) = accuracy {
        return remarks::on_held_out(job, plan, weights, accuracy);
    }
    let options = &Options { reveal: Reveal::Output, ..job.options.clone() };
    let scored = (job.options.reveal != Reveal::Output)
        .then(|| assemble::plan(Job { options, ..job }.trial_target(), program, weights));
    remarks::without_held_out(job, scored.transpose()?.as_ref().unwrap_or(plan), weights).map(Vec::from_iter)
}

/// On inputs that took no part in the compilation: not the last ones, which the search `judged` by,
/// and only the first ones, which fine-tuning left `unseen`.
fn held_out_accuracy(
    job: Job,
    plan: &Plan,
    weights: &Weights,
    judged: usize,
    unseen: usize,
) -> Result<Option<Accuracy>> {
    let Some((data, rows)) = job.samples.held_out() else {
        return Ok(None);
    };
    let most = Reference::affordable_rows(job.graph);
    let rows = &rows[..(rows.len() - judged).min(unseen).min(most).min(REPORTED_INPUTS)];
    let reference = Reference::new(job.graph, job.task, (data, rows), &job.options.progress)?;
    reference.measure(plan, weights).map(Some)
}

fn class_names(graph: &Graph, options: &Options) -> Result<Vec<String>> {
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
