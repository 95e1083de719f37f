//! Runs a search's plans on inputs that calibration did not use.

use super::standard::Standard;
use crate::backend::assemble;
use crate::measure::compare::{Accuracy, Reference};
use crate::options::{Options, Reveal};
use crate::quantize::{Job, Quantized};
use anyhow::{Context, Result};
use ufo_ir::cost::Costs;

/// Inputs are judged in growing portions, until the verdict is clear.
const FIRST_PORTION: usize = 64;
/// The held-out inputs that the search must leave alone, so that the printed accuracy is unbiased.
const RESERVED_SHARE: f64 = 1.0 / 3.0;
const FEWEST_RESERVED: usize = 8;

pub struct Judge<'a> {
    job: Job<'a>,
    reference: Reference<'a>,
    pub standard: Standard,
}

pub struct Verdict {
    /// Of a cold inference that reveals the outputs.
    pub bytes: u64,
    pub accuracy: Accuracy,
    /// See [`Standard::excess`] and [`Standard::noise`].
    pub excess: f64,
    pub noise: f64,
}

impl<'a> Judge<'a> {
    /// It takes the last held-out inputs, at `most` that many.
    pub fn new(job: Job<'a>, tolerance: f64, most: usize) -> Result<Self> {
        let (data, rows) = job.samples.held_out().context("no input is held out")?;
        let reserved =
            ((RESERVED_SHARE * rows.len() as f64) as usize).max(FEWEST_RESERVED).min(rows.len() / 2);
        let inputs = (rows.len() - reserved).min(most).min(Reference::affordable_rows(job.graph));
        let rows = &rows[rows.len() - inputs..];
        Ok(Self {
            job,
            reference: Reference::new(job.graph, job.task, (data, rows), &job.options.progress)?,
            standard: Standard { tolerance, is_explicit: job.options.max_drop.is_some(), inputs },
        })
    }

    pub fn verdict(&self, Quantized { program, weights, .. }: &Quantized) -> Result<Verdict> {
        // Scores say much more than classes do.
        let options = &Options { reveal: Reveal::Output, ..self.job.options.clone() };
        let plan = assemble::plan(Job { options, ..self.job }.trial_target(), program, weights)?;
        let (mut answers, trial) = (Vec::new(), self.reference.trial(&plan, weights));
        loop {
            let end = self.reference.len().min((answers.len() * 3 / 2).max(FIRST_PORTION));
            answers.extend(trial(answers.len()..end)?);
            let accuracy = self.reference.accuracy(&answers);
            if end == self.reference.len() || self.standard.is_decided(&accuracy) {
                let (excess, noise) = (self.standard.excess(&accuracy), self.standard.noise(&accuracy));
                return Ok(Verdict { bytes: Costs::of(&plan).bytes(1).total(), accuracy, excess, noise });
            }
        }
    }
}
