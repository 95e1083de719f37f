//! Chooses the bit widths, for `--budget` or `--max-drop`.
//!
//! The integer program works on estimates. Each of its answers is then really quantized, costed
//! exactly and, for a tolerance, run, and the estimate's budget is moved until the real plan is right.

mod bracket;
mod budget;
mod judge;
mod knapsack;
mod menu;
mod offers;
mod profile;
mod sensitivity;
mod tolerance;

pub use offers::LayerOptions;

use crate::compare::Accuracy;
use crate::float::Op;
use crate::job::Job;
use crate::options::{Options, Reveal};
use crate::quantize::Quantized;
use crate::widths::{self, Width};
use anyhow::{Result, bail};
use judge::Judge;
use serde::Serialize;

const DEFAULT_TOLERANCE: f64 = 0.5;
/// Plans that a search builds, unless none is acceptable yet or the answer is still far off.
const MOST_TRIALS: usize = 5;
/// A plan this close below its budget, or to the cheapest within its tolerance, is good enough.
const CLOSE: f64 = 0.015;
/// Whoever asks for the cheapest plan gets digits about a bit wider than the quick ones.
const FRUGAL_TIME_SLACK: f64 = 2.5;

/// A plan that the search built.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Trial {
    pub cold_bytes: u64,
    pub accuracy: Option<Accuracy>,
    pub accepted: bool,
}

/// The widths, and how they were found.
#[derive(Default)]
pub struct Choice {
    pub widths: Vec<Width>,
    pub layers: Vec<LayerOptions>,
    pub trials: Vec<Trial>,
    /// These two are of the chosen widths, if the search made them.
    pub quantized: Option<Quantized>,
    pub accuracy: Option<Accuracy>,
    /// What the protocols must be tuned with to cost what the search found, if not the options' own.
    pub time_slack: Option<f64>,
}

pub fn choose(job: Job, notes: &mut Vec<String>) -> Result<Choice> {
    let options = job.options;
    let fixed = options.weight_bits.or(options.act_bits).or(options.residual_bits).is_some()
        || job.graph.nodes.iter().any(|node| matches!(node.op, Op::Quantize { .. }));
    let held_out = job.samples.data.as_ref().filter(|(_, rows)| !rows.is_empty());
    match (options.budget, held_out) {
        (Some(budget), _) => budget::search(
            Job { options: &Options { time_slack: f64::INFINITY, ..options.clone() }, ..job },
            budget,
        ),
        (None, Some((data, rows))) if options.max_drop.is_some() || !fixed => {
            let judge = Judge::new(job.graph, data, rows, options.max_drop.unwrap_or(DEFAULT_TOLERANCE))?;
            let options =
                &Options { reveal: Reveal::Output, time_slack: FRUGAL_TIME_SLACK, ..options.clone() };
            let choice = tolerance::search(Job { options, ..job }, &judge, notes)?;
            Ok(Choice { time_slack: Some(FRUGAL_TIME_SLACK), ..choice })
        }
        _ if options.max_drop.is_some() => {
            bail!("--max-drop is judged on held-out inputs; give --calib with a few thousand of them")
        }
        _ => Ok(Choice {
            widths: widths::uniform(job.graph, job.outline, options, job.samples.are_representative()),
            ..Choice::default()
        }),
    }
}
