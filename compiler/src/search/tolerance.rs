//! `--max-drop`: the cheapest plan that the judge passes.

use super::bracket::Bracket;
use super::candidates::{Allocation, Candidates};
use super::judge::{Judge, Verdict};
use super::{Choice, Trial};
use crate::measure::remarks;
use crate::quantize::{Job, Quantized, quantize};
use anyhow::Result;
use ufo_io::Note;

/// Nobody notices the size of a plan below this, much of which is keys, nor a saving below that.
const SMALL_PLAN: u64 = 1_000_000;
const SMALL_SAVING: u64 = 100_000;
/// The share of the tolerance that a trial aims to use, since one that uses more than all is wasted.
const AIMED_EXCESS: f64 = 0.95;
/// Where no plan passes, those within this factor of the best one's excess are as good as it.
const AS_GOOD: f64 = 1.1;
const MUCH_LARGER: f64 = 1.5;

struct Measured {
    allocation: Allocation,
    quantized: Quantized,
    verdict: Verdict,
}

pub fn search(job: Job, tolerance: f64, notes: &mut Vec<Note>) -> Result<Choice> {
    let judge = Judge::new(job, tolerance, usize::MAX)?;
    let candidates = Candidates::new(job)?;
    let measure = |allocation: Allocation| -> Result<Measured> {
        let quantized = quantize(job, &allocation.widths)?;
        let verdict = judge.verdict(&quantized)?;
        Ok(Measured { verdict, allocation, quantized })
    };
    // The estimated loss is a variance, and the excess grows with its root.
    let guess = |Measured { allocation, verdict, .. }: &Measured| {
        candidates.bytes_for(allocation.loss * (AIMED_EXCESS / verdict.excess.clamp(0.1, 10.0)).powi(2))
    };

    let baseline = measure(candidates.baseline())?;
    let (least, most) = candidates.span();
    let small = baseline.allocation.bytes + SMALL_PLAN as f64 - baseline.verdict.bytes as f64;
    let passed = (baseline.verdict.excess <= 1.0).then_some(baseline.allocation.bytes);
    let mut bracket = Bracket::new((small.clamp(least, most), most), passed, guess(&baseline));
    let mut plans = vec![baseline];
    loop {
        let allocation = candidates.allocate(bracket.aim);
        let known = plans.iter().position(|plan| plan.allocation.widths == allocation.widths);
        if known.is_none() {
            plans.push(measure(allocation)?);
        }
        let plan = &plans[known.unwrap_or(plans.len() - 1)];
        if !bracket.advance(plan.verdict.excess <= 1.0, guess(plan)) {
            break;
        }
    }

    let chosen = best(&Vec::from_iter(
        plans.iter().map(|plan| (plan.verdict.bytes, plan.verdict.excess, plan.verdict.noise)),
    ));
    let trial = |(index, Measured { verdict, .. }): (usize, &Measured)| Trial {
        cold_bytes: verdict.bytes,
        accuracy: Some(verdict.accuracy.clone()),
        accepted: verdict.excess <= 1.0,
        chosen: index == chosen,
    };
    let trials = plans.iter().enumerate().map(trial).collect();
    notes.extend(price_of_passing(&judge, &plans[0].verdict, &plans[chosen].verdict));
    let Measured { allocation: Allocation { widths, layers, .. }, quantized, verdict } =
        plans.swap_remove(chosen);
    notes.push(remark(&judge, &verdict));
    Ok(Choice { widths, layers, trials, quantized: Some(quantized), judged: judge.standard.inputs })
}

/// The index of the plan to take, from each one's bytes, excess and noise. Of those that passed, or
/// else came closest, it is the most accurate that is not noticeably larger than the smallest.
fn best(plans: &[(u64, f64, f64)]) -> usize {
    let least = plans.iter().map(|plan| plan.1).fold(f64::INFINITY, f64::min);
    let good = || {
        plans.iter().enumerate().filter(|(_, plan)| plan.1 <= if least > 1.0 { AS_GOOD * least } else { 1.0 })
    };
    let smallest = good().map(|(_, plan)| plan.0).min().unwrap_or(0);
    let small = good().filter(|(_, plan)| plan.0 <= smallest.max(SMALL_PLAN) + SMALL_SAVING);
    // Where the judge sees no difference, more bits are the safer guess.
    small.min_by(|(_, a), (_, b)| a.2.total_cmp(&b.2).then(b.0.cmp(&a.0))).map_or(0, |(index, _)| index)
}

/// Says why the plan is much larger than the `baseline`.
fn price_of_passing(judge: &Judge, baseline: &Verdict, chosen: &Verdict) -> Option<Note> {
    (chosen.bytes as f64 > MUCH_LARGER * baseline.bytes.max(SMALL_PLAN) as f64).then(|| {
        Note::info(format!(
            "with 8-bit weights and activations the plan would send about {:.1} MB, but {}. If that will do, give --weight-bits 8 --act-bits 8",
            baseline.bytes as f64 / 1e6,
            judge.standard.worst_check(&baseline.accuracy)
        ))
    })
}

fn remark(Judge { standard, .. }: &Judge, verdict: &Verdict) -> Note {
    if verdict.excess <= 1.0 {
        let if_small =
            if verdict.bytes < SMALL_PLAN { ". A plan under 1 MB gives up no bits to save more" } else { "" };
        return Note::info(standard.describe(&verdict.accuracy) + if_small);
    }
    let shortfall = remarks::shortfall(&verdict.accuracy, standard.tolerance);
    let cause = match &shortfall {
        None if verdict.noise <= 1.0 => {
            format!("{} held-out inputs leave too much doubt; give --calib more", standard.inputs)
        }
        _ => "`ufoc eval` shows the layer where the error arises".into(),
    };
    let text = format!(
        "no plan, not even the widest, was shown to be within --max-drop {}, so the closest was taken{}. {cause}",
        standard.tolerance,
        shortfall.as_ref().map_or(String::new(), |shortfall| format!(": {shortfall}"))
    );
    // The default tolerance is only an aim, and a plan that misses it may still be sound.
    if standard.is_explicit || shortfall.is_some() { Note::warning(text) } else { Note::info(text) }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_plan_taken_is_never_both_costlier_and_worse() {
        let best = |plans: &[(f64, f64)]| {
            best(&Vec::from_iter(
                plans.iter().map(|&(megabytes, excess)| ((1e6 * megabytes) as u64, excess, excess)),
            ))
        };
        assert_eq!(best(&[(9.0, 0.4), (6.0, 1.2), (7.0, 0.9)]), 2, "the cheapest that passed");
        assert_eq!(best(&[(313.0, 1.5), (350.0, 4.0), (398.0, 3.0)]), 0, "the best, and not the last");
        assert_eq!(best(&[(157.0, 1.25), (518.0, 1.2)]), 0, "bits that do not help");
        assert_eq!(best(&[(157.0, f64::INFINITY), (518.0, 1.2)]), 1);
        assert_eq!(best(&[(0.3, 0.9), (0.9, 0.1), (1.5, 0.01)]), 1, "a small plan");
        assert_eq!(best(&[(3.0, 0.9), (3.05, 0.2)]), 1, "a small saving");
    }
}
