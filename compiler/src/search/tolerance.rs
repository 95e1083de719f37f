//! `--max-drop`: the cheapest plan that the judge passes.

use super::bracket::Bracket;
use super::candidates::Candidates;
use super::judge::Judge;
use super::{Choice, Trial};
use crate::backend::assemble;
use crate::quantize::widths::Width;
use crate::quantize::{Job, quantize};
use anyhow::Result;
use ufo_io::Note;
use ufo_ir::cost::Costs;

pub fn search(job: Job, judge: &Judge, notes: &mut Vec<Note>) -> Result<Choice> {
    let candidates = Candidates::new(job)?;
    let (mut bracket, mut choice) = (Bracket::new(candidates.span()), Choice::default());
    let (mut judged, mut cheapest) = (Vec::<(Vec<Width>, f64)>::new(), None);
    loop {
        let allocation = candidates.allocate(bracket.aim);
        let known = judged.iter().find(|(widths, _)| *widths == allocation.widths).map(|&(_, excess)| excess);
        let excess = match known {
            Some(excess) => excess,
            None => {
                let quantized = quantize(job, &allocation.widths)?;
                let plan = assemble::plan(job.trial_target(), &quantized.program, &quantized.weights)?;
                let verdict = judge.verdict(&plan, &quantized.weights)?;
                let (accepted, cold_bytes) = (verdict.excess <= 1.0, Costs::of(&plan).bytes(1).total());
                choice.trials.push(Trial { cold_bytes, accuracy: Some(verdict.accuracy.clone()), accepted });
                judged.push((allocation.widths.clone(), verdict.excess));
                // Until one passes, each plan is wider than the last, and the best so far.
                if cheapest.is_none_or(|cheapest| accepted && cold_bytes < cheapest) {
                    (choice.widths, choice.layers) = (allocation.widths, allocation.layers);
                    (choice.quantized, choice.accuracy) = (Some(quantized), Some(verdict.accuracy));
                    cheapest = accepted.then_some(cold_bytes);
                }
                verdict.excess
            }
        };
        if !bracket.advance(excess) {
            break;
        }
    }
    notes.push(match choice.accuracy.as_ref().filter(|_| cheapest.is_some()) {
        Some(accuracy) => Note::info(judge.standard.describe(accuracy)),
        None => Note::warning(format!(
            "even the widest plan was not shown to be within --max-drop {}",
            judge.standard.tolerance
        )),
    });
    Ok(choice)
}
