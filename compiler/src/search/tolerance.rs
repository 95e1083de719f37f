//! `--max-drop`: the cheapest plan that the judge passes.

use super::judge::Judge;
use super::menu::Menu;
use super::{CLOSE, Choice, MOST_TRIALS, Trial};
use crate::assemble;
use crate::job::Job;
use anyhow::Result;
use ufo_ir::cost::Costs;

/// A bit more in every weight is a fifth more bytes and a third of the loss, so the loss falls
/// with about this power of the bytes.
const STEEPNESS: f64 = 6.0;
/// The share of the tolerance that a trial aims to use, since one that uses more than all is wasted.
const AIMED_EXCESS: f64 = 0.95;

pub fn search(job: Job, judge: &Judge, notes: &mut Vec<String>) -> Result<Choice> {
    let menu = Menu::new(job)?;
    let ((least, most), mut choice) = (menu.span(), Choice::default());
    // Estimated bytes at which a plan is known to fail, and to pass.
    let (mut failed, mut passed) = (least * 0.99, None::<f64>);
    let mut aim = (failed * most).sqrt() * 0.8;
    loop {
        let order = menu.order(aim);
        let quantized = job.quantize(&order.widths)?;
        let plan = assemble::plan(job, &quantized)?;
        let verdict = judge.verdict(&plan, &quantized.weights)?;
        let (accepted, last_resort) = (verdict.excess <= 1.0, passed.is_none() && aim >= most);
        let cold_bytes = Costs::of(&plan).bytes(1).total();
        choice.trials.push(Trial { cold_bytes, accuracy: Some(verdict.accuracy.clone()), accepted });
        if accepted || last_resort {
            (choice.widths, choice.layers, choice.accuracy) =
                (order.widths, order.layers, Some(verdict.accuracy));
            (choice.quantized, passed) = (Some(quantized), Some(aim.min(most)));
        } else {
            failed = aim;
        }
        if last_resort && !accepted {
            notes.push(format!(
                "warning: even the widest plan was not shown to be within --max-drop {}",
                judge.tolerance
            ));
            return Ok(choice);
        }
        let guess = aim * (verdict.excess.clamp(0.2, 30.0) / AIMED_EXCESS).powf(STEEPNESS.recip());
        aim = match (passed, choice.trials.len() >= MOST_TRIALS) {
            (Some(passed), spent) if spent || passed <= failed * (1.0 + 2.0 * CLOSE) => break,
            (Some(passed), _) => inside(guess, failed, passed),
            (None, true) => most,
            // Each failure steps further, so that the last resort is seldom needed.
            (None, false) => guess.max(aim * (1.0 + 3.0 * CLOSE * choice.trials.len().pow(2) as f64)),
        };
    }
    notes.extend(choice.accuracy.as_ref().map(|accuracy| judge.describe(accuracy)));
    Ok(choice)
}

/// The nearest to `guess` that is far enough from both known ends to teach something.
fn inside(guess: f64, failed: f64, passed: f64) -> f64 {
    let margin = (passed / failed).powf(0.3).min(1.0 + 3.0 * CLOSE);
    guess.clamp(failed * margin, passed / margin)
}
