//! Chooses the bit widths, for `--budget` or `--max-drop`.
//!
//! The integer program works on estimates. Each of its answers is then really quantized, costed
//! exactly and, for a tolerance, run, and the estimate's budget is moved until the real plan is right.
//! Since estimates can be wrong, plain 8-bit widths are measured too, as the baseline to beat.

mod bracket;
mod budget;
mod candidates;
mod judge;
mod knapsack;
mod layer_options;
mod profile;
mod sensitivity;
mod standard;
mod table_price;
mod tolerance;

pub use layer_options::LayerOptions;
pub use standard::HELD;

use crate::measure::compare::Accuracy;
use crate::quantize::widths::Width;
use crate::quantize::{Job, Mode, Quantized, TrialCache};
use anyhow::Result;
use serde::Serialize;
use ufo_io::Note;

/// Plans that a search builds, unless none is acceptable yet or the answer is still far off.
pub const MOST_TRIALS: usize = 5;
/// A plan this close below its budget, or to the cheapest within its tolerance, is good enough.
const CLOSE: f64 = 0.015;

/// A plan that the search built.
#[derive(Clone, Debug, Serialize)]
pub struct Trial {
    pub cold_bytes: u64,
    pub accuracy: Option<Accuracy>,
    pub accepted: bool,
    pub chosen: bool,
}

/// The widths, and how they were found.
#[derive(Default)]
pub struct Choice {
    pub widths: Vec<Width>,
    pub layers: Vec<LayerOptions>,
    pub trials: Vec<Trial>,
    /// At the chosen widths, if the search made it.
    pub quantized: Option<Quantized>,
    /// How many held-out inputs, counted from the last, helped to choose. They would flatter the plan.
    pub judged: usize,
}

pub fn choose(job: Job, notes: &mut Vec<Note>) -> Result<Choice> {
    let cache = TrialCache::new();
    let job = Job { cache: Some(&cache), ..job };
    match job.mode {
        Mode::Fixed => Ok(Choice { widths: crate::quantize::uniform(job), ..Choice::default() }),
        Mode::Budget(bytes) => budget::search(job, bytes),
        Mode::Tolerance(points) => tolerance::search(job, points, notes),
    }
}
