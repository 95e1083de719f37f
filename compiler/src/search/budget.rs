//! `--budget`: the plan with the least estimated loss that really fits.

use super::candidates::{Allocation, Candidates};
use super::{CLOSE, Choice, MOST_TRIALS, Trial};
use crate::backend::assemble;
use crate::quantize::Quantized;
use crate::quantize::{Job, quantize};
use anyhow::{Result, bail};
use ufo_ir::cost::Costs;

pub fn search(job: Job, budget: u64) -> Result<Choice> {
    let (candidates, mut trials, mut best) =
        (Candidates::new(job)?, Vec::new(), None::<(Allocation, Quantized)>);
    let ((least, most), mut seen) = (candidates.span(), Vec::new());
    let mut aim = budget as f64 * (1.0 - CLOSE);
    while best.is_none() || trials.len() < MOST_TRIALS {
        let allocation = candidates.allocate(aim);
        if seen.contains(&allocation.widths) && best.is_some() {
            break;
        }
        seen.push(allocation.widths.clone());
        let quantized = quantize(job, &allocation.widths)?;
        let bytes = Costs::of(&assemble::plan(job.trial_target(), &quantized.program, &quantized.weights)?)
            .bytes(1)
            .total();
        let (accepted, estimate) = (bytes <= budget, allocation.bytes);
        trials.push(Trial { cold_bytes: bytes, accuracy: None, accepted });
        if !accepted && aim <= least && best.is_none() {
            let smallest = (bytes as f64 / 1e3).ceil() / 1e3;
            bail!(
                "no plan fits {} MB; with these options the smallest budget is {smallest}MB",
                budget as f64 / 1e6
            );
        }
        if accepted && best.as_ref().is_none_or(|(best, _)| allocation.loss < best.loss) {
            best = Some((allocation, quantized));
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
    let Some((Allocation { widths, layers, .. }, quantized)) = best else {
        unreachable!("the loop ends with a plan")
    };
    Ok(Choice { widths, layers, trials, quantized: Some(quantized), ..Choice::default() })
}
