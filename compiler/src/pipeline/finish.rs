//! From a quantized graph to its finished plan, and how good that is.

use crate::backend::assemble::{self, Stage};
use crate::measure::compare::{Accuracy, Reference};
use crate::measure::remarks;
use crate::options::{Options, Reveal};
use crate::progress::Step;
use crate::quantize::{Job, Quantized};
use crate::range_flag;
use anyhow::Result;
use ufo_io::Note;
use ufo_ir::{Plan, Weights};

/// Held-out inputs behind the accuracy that is reported.
const REPORTED_INPUTS: usize = 1000;

/// The last stage is the finished plan.
pub fn stages(job: Job, quantized: &Quantized, notes: &mut Vec<Note>) -> Result<Vec<Stage>> {
    job.options.progress.begin(Step::Assemble, 1);
    let mut stages = assemble::stages(job.target(), &quantized.program, &quantized.weights)?;
    let flagged = range_flag::add(job, &stages[stages.len() - 1].plan, &quantized.weights, notes)?;
    stages.extend(flagged.map(|plan| Stage { name: "flag".into(), plan }));
    Ok(stages)
}

pub fn remarks(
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
/// and `at_most` so many of the first ones, as fine-tuning saw the others.
pub fn held_out_accuracy(
    job: Job,
    plan: &Plan,
    weights: &Weights,
    judged: usize,
    at_most: usize,
) -> Result<Option<Accuracy>> {
    let Some((data, rows)) = job.samples.held_out() else {
        return Ok(None);
    };
    let most = Reference::affordable_rows(job.graph);
    let rows = &rows[..(rows.len() - judged).min(at_most).min(most).min(REPORTED_INPUTS)];
    let reference = Reference::new(job.graph, job.task, (data, rows), &job.options.progress)?;
    reference.measure(plan, weights).map(Some)
}
