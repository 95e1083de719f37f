//! The whole compiler.

mod finish;
mod import;
mod shorter;

use crate::backend::assemble::Stage;
use crate::calibrate::samples::Samples;
use crate::calibrate::{Task, pixels, units};
use crate::frontend::onnx::{self, Model};
use crate::measure::remarks;
use crate::options::{Options, Reveal};
use crate::progress::Step;
use crate::quantize::partition::Partition;
use crate::quantize::{self, Job, Mode};
use crate::report::Report;
use crate::search;
use crate::tokens::{self, Tokens};
use crate::train::{self, TrainingData};
use anyhow::{Result, ensure};
use shorter::Longest;
use std::path::Path;
use ufo_io::sources::Sources;
use ufo_io::{ErrorKind, Note, OrKind};
use ufo_ir::files::{self, Place};
use ufo_ir::program::Program;
use ufo_ir::{Data, Plan, Weights};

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
    let (mut graph, settings, tokens) = import::whole(model, &options, &mut notes)?;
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
    let mut labels = import::class_names(&graph, options).or_kind(ErrorKind::Input)?;
    tokens::name_classes(&mut graph.outputs[0].1, &labels);
    let mut samples = Samples::draw(&mut graph, options, &labels, &mut notes).or_kind(ErrorKind::Input)?;
    notes.extend(import::check((model, &settings), &graph, &samples, options)?);
    notes.extend(pixels::remark(&graph, &samples, options));
    let data = samples.data.as_ref().map(|(data, _)| data);
    if let Some(data) = data.filter(|_| labels.is_empty() && graph.classes().is_some()) {
        labels = data.class_names().to_vec();
    }
    notes.extend(graph.client.as_ref().map(|client| import::publication(client, &graph.input)));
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
    let stages = finish::stages(job, &quantized, &mut notes)?;
    let mut plan = stages[stages.len() - 1].plan.clone();
    let unseen = training_data.as_ref().map_or(usize::MAX, |data| data.untouched_rows);
    let accuracy = finish::held_out_accuracy(job, &plan, &quantized.weights, choice.judged, unseen)?;
    notes.extend(finish::remarks(job, &plan, &quantized, accuracy.as_ref())?);
    if accuracy.as_ref().is_some_and(remarks::is_near_perfect) {
        notes.retain(|note| *note != pixels::assumption());
    }
    heed(&notes)?;

    let mut report = Report::new(
        model.path().unwrap_or(Path::new("model")),
        &stages,
        accuracy,
        (choice.layers, choice.trials),
    );
    let longest = Longest { source: (model, &settings), job, quantized: &quantized, judged: choice.judged };
    let weights = longest.add_lengths(shorter, (&mut plan, &mut report), &mut notes)?;
    heed(&notes)?;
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
