//! A plan's shorter lengths. Each repeats the decisions of the longest, and so shares its weights.

use super::{finish, import};
use crate::calibrate::units;
use crate::frontend::onnx::{Model, Settings};
use crate::measure::compare::Accuracy;
use crate::progress::Step;
use crate::quantize::partition::Partition;
use crate::quantize::{self, Job, Quantized};
use crate::report::Report;
use crate::tokens;
use anyhow::{Context, Result, ensure};
use ufo_io::{ErrorKind, Note};
use ufo_ir::{Plan, Weights};

/// Held-out inputs behind each one's accuracy.
const REPORTED_INPUTS: usize = 200;

/// The compilation at the longest length.
pub struct Longest<'a> {
    pub source: (Model<'a>, &'a Settings),
    pub job: Job<'a>,
    pub quantized: &'a Quantized,
    /// The last held-out inputs, which its search judged by.
    pub judged: usize,
}

impl Longest<'_> {
    /// Returns the weights of all lengths, unless there are no further `lengths`.
    pub fn add_lengths(
        &self,
        lengths: &[usize],
        (plan, report): (&mut Plan, &mut Report),
        notes: &mut Vec<Note>,
    ) -> Result<Option<Weights>> {
        let mut weights = None;
        for &length in lengths.iter().rev() {
            let (so_far, mut own) = (weights.unwrap_or_else(|| self.quantized.weights.clone()), Vec::new());
            let subject = format!("at {length} tokens");
            let (shorter, extended, accuracy) =
                self.at_length(length, so_far, &mut own).context(subject.clone())?;
            own.retain(|note| !notes.contains(note));
            notes.extend(own.into_iter().map(|note| note.about(&subject)));
            report.add_length(&shorter, accuracy);
            plan.add_length(length, shorter);
            weights = Some(extended);
        }
        Ok(weights)
    }

    fn at_length(
        &self,
        length: usize,
        so_far: Weights,
        notes: &mut Vec<Note>,
    ) -> Result<(Plan, Weights, Option<Accuracy>)> {
        let Job { graph: longest, options, .. } = self.job;
        let (model, settings) = (self.source.0, &tokens::at_length(self.source.1, length));
        options.progress.begin(Step::Import, 1);
        let mut graph = import::graph(model, settings, options)?;
        graph.input.tokens.clone_from(&longest.input.tokens);
        ensure!(
            graph.input == longest.input.at_length(length) && graph.outputs.len() == longest.outputs.len(),
            ErrorKind::Model.says(
                "the model has other inputs or outputs than at its longest length; give --lengths one length"
            )
        );
        tokens::describe_outputs(&mut graph, longest.outputs.iter().map(|(_, format)| format));
        let mut samples = self.job.samples.at_length(&graph, options)?;
        notes.extend(import::check((model, settings), &graph, &samples, options)?);
        let graph = units::standardize_like(graph, &mut samples, longest)?;
        let job = Job { graph: &graph, partition: &Partition::new(&graph), samples: &samples, ..self.job };

        let quantized = quantize::at_length(job, self.quantized, so_far)?;
        let plan = finish::stages(job, &quantized, notes)?.pop().expect("there is a stage").plan;
        let accuracy =
            finish::held_out_accuracy(job, &plan, &quantized.weights, self.judged, REPORTED_INPUTS)?;
        notes.extend(
            finish::remarks(job, &plan, &quantized, accuracy.as_ref())?.into_iter().filter(Note::is_warning),
        );
        Ok((plan, quantized.weights, accuracy))
    }
}
