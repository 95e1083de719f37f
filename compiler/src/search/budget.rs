//! `--budget`: the plan with the least estimated loss that really fits.

use super::candidates::{Allocation, Candidates};
use super::judge::Judge;
use super::{CLOSE, Choice, MOST_TRIALS, Trial};
use crate::backend::assemble;
use crate::quantize::{DEFAULT_TOLERANCE, Job, Quantized, quantize};
use anyhow::{Result, bail};
use ufo_ir::cost::Costs;

/// Held-out inputs on which the plan is compared with the baseline.
const COMPARED_INPUTS: usize = 48;

/// A plan within the budget, and its place among the trials.
struct Fitting {
    allocation: Allocation,
    quantized: Quantized,
    trial: usize,
}

pub fn search(job: Job, budget: u64) -> Result<Choice> {
    let (candidates, mut trials, mut best) = (Candidates::new(job)?, Vec::new(), None::<Fitting>);
    let ((least, most), mut seen) = (candidates.span(), Vec::new());
    let mut aim = budget as f64 * (1.0 - CLOSE);
    while best.is_none() || trials.len() < MOST_TRIALS {
        let allocation = candidates.allocate(aim);
        if seen.contains(&allocation.widths) && best.is_some() {
            break;
        }
        seen.push(allocation.widths.clone());
        let quantized = quantize(job, &allocation.widths)?;
        let bytes = cold_bytes(job, &quantized)?;
        let (accepted, estimate) = (bytes <= budget, allocation.bytes);
        trials.push(Trial { cold_bytes: bytes, accuracy: None, accepted, chosen: false });
        if !accepted && aim <= least && best.is_none() {
            let smallest = (bytes as f64 / 1e3).ceil() / 1e3;
            bail!(
                "no plan fits {} MB; with these options the smallest budget is {smallest}MB",
                budget as f64 / 1e6
            );
        }
        if accepted && best.as_ref().is_none_or(|best| allocation.loss < best.allocation.loss) {
            best = Some(Fitting { allocation, quantized, trial: trials.len() - 1 });
        }
        if accepted && (aim >= most || bytes as f64 >= budget as f64 * (1.0 - CLOSE)) {
            break;
        }
        // Each miss aims a little lower, so the loop ends.
        let misses = trials.iter().filter(|trial| !trial.accepted).count() as f64;
        let corrected =
            estimate * budget as f64 / bytes as f64 * (1.0 - CLOSE / 3.0 * misses.max(1.0).powi(2));
        aim = if accepted { corrected } else { corrected.min(aim * (1.0 - CLOSE / 3.0)) };
    }
    let (mut best, mut judged) = (best.expect("the loop ends with a plan"), 0);

    // The estimates may have misled. That can be found out if the baseline fits too, and there are real inputs.
    let baseline = candidates.baseline();
    let may_fit = baseline.bytes * (1.0 - CLOSE)
        <= best.allocation.bytes * budget as f64 / trials[best.trial].cold_bytes as f64;
    if may_fit && job.samples.are_representative() && !seen.contains(&baseline.widths) {
        let quantized = quantize(job, &baseline.widths)?;
        let bytes = cold_bytes(job, &quantized)?;
        trials.push(Trial { cold_bytes: bytes, accuracy: None, accepted: bytes <= budget, chosen: false });
        if bytes <= budget {
            let baseline = Fitting { allocation: baseline, quantized, trial: trials.len() - 1 };
            let judge = Judge::new(job, DEFAULT_TOLERANCE, COMPARED_INPUTS)?;
            let mut noise = |plan: &Fitting| -> Result<f64> {
                let verdict = judge.verdict(&plan.quantized)?;
                trials[plan.trial].accuracy = Some(verdict.accuracy);
                Ok(verdict.noise)
            };
            if noise(&baseline)? < noise(&best)? {
                best = baseline;
            }
            judged = judge.standard.inputs;
        }
    }
    let Fitting { allocation: Allocation { widths, layers, .. }, quantized, trial } = best;
    trials[trial].chosen = true;
    Ok(Choice { widths, layers, trials, quantized: Some(quantized), judged })
}

fn cold_bytes(job: Job, Quantized { program, weights, .. }: &Quantized) -> Result<u64> {
    Ok(Costs::of(&assemble::plan(job.trial_target(), program, weights)?).bytes(1).total())
}
