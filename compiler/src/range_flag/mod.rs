//! A flag, opened with each answer, for inputs far outside the calibration.
//!
//! Such an input drives activations to the ends of their ranges, where they are clamped. The plan watches
//! a public sample of them, counts on shares those that are at an end, and opens only whether there are
//! clearly more than any of the user's own inputs gave. It takes no op of its own.

mod counter;
mod watch;

use crate::backend::tune::Tuning;
use crate::options::{Options, Switch};
use crate::progress::Progress;
use crate::quantize::Job;
use anyhow::Result;
use rayon::prelude::*;
use ufo_io::Note;
use ufo_ir::clear::Interpreter;
use ufo_ir::cost::Costs;
use ufo_ir::ot::LANES;
use ufo_ir::program::Op;
use ufo_ir::{Plan, Weights};
use watch::Watch;

/// Of a plan's bytes, for more than one vector of elements.
const MOST_COST: f64 = 0.015;
const MOST_WATCHED: usize = 16 * LANES;
/// An end at which ordinary inputs leave more of the elements is the model's own, as in ReLU6 or before a tanh.
const ORDINARY_SHARE: f64 = 0.02;
/// Bound the time that it takes to see what ordinary inputs give.
const MOST_ROWS: usize = 1000;
const MULTIPLICATIONS: f64 = 5e10;
const LEAST_ROWS: usize = 48;
/// With fewer, one ordinary input in a hundred may reach an end that none of them did.
const ENOUGH_ROWS: usize = 200;

/// `plan` with the flag, if it is wanted and can have one.
pub fn add(job: Job, plan: &Plan, weights: &Weights, notes: &mut Vec<Note>) -> Result<Option<Plan>> {
    let options = job.options;
    let reveals_numbers = plan
        .program
        .outputs()
        .zip(&plan.outputs)
        .any(|(value, format)| plan.program[value].op == Op::Reveal && !format.tail.is_discrete());
    let is_wanted = options.range_flag.map_or(reveals_numbers, |switch| switch == Switch::On);
    if !is_wanted || job.samples.data.is_none() {
        return Ok(None);
    }
    let Some(watches) = affordable_watches(plan, options)? else {
        notes.push(Note::info(
            "--budget leaves no room for the range flag, so answers will not say when an input is unusual",
        ));
        return Ok(None);
    };
    let rows = ordinary_rows(job, plan)?;
    let counts = count_ends(plan, weights, &watches, &rows, &options.progress)?;
    let is_rare = |(watch, counts): &(Watch, Vec<usize>)| {
        counts.iter().sum::<usize>() as f64 <= ORDINARY_SHARE * (watch.elements.len() * rows.len()) as f64
    };
    let (watches, counts): (Vec<_>, Vec<_>) = watches.into_iter().zip(counts).filter(is_rare).unzip();
    let most =
        (0..rows.len()).map(|row| counts.iter().map(|counts| counts[row]).sum()).max().unwrap_or(0usize);
    let tolerated = 2 * most + usize::from(rows.len() < ENOUGH_ROWS);
    if watches.iter().map(|watch| watch.elements.len()).sum::<usize>() <= tolerated {
        let nothing = "no activation that can saturate is fit to watch, so the plan has no range flag";
        notes.extend(options.range_flag.map(|_| Note::info(nothing)));
        return Ok(None);
    }
    counter::append(plan, &watches, tolerated, Tuning::usual(options)).map(Some)
}

/// `None` if not even the fewest fit the budget.
fn affordable_watches(plan: &Plan, options: &Options) -> Result<Option<Vec<Watch>>> {
    let (ends, bytes) = (watch::ends(plan), |plan: &Plan| Costs::of(plan).bytes(1).total());
    let (budget, cheap) =
        (options.budget.unwrap_or(u64::MAX), (bytes(plan) as f64 * (1.0 + MOST_COST)) as u64);
    let counts = std::iter::successors(Some(MOST_WATCHED), |count| Some(count / 2))
        .take_while(|&count| count >= LANES);
    for count in counts {
        let (watches, limit) =
            (watch::sample(plan, &ends, count), if count == LANES { budget } else { budget.min(cheap) });
        if watches.is_empty() || bytes(&counter::append(plan, &watches, 0, Tuning::usual(options))?) <= limit
        {
            return Ok(Some(watches));
        }
    }
    Ok(None)
}

/// Encoded. Those that calibrated come last, since the ranges were fitted to them.
fn ordinary_rows(job: Job, plan: &Plan) -> Result<Vec<Vec<i64>>> {
    let Some((data, held_out)) = &job.samples.data else { return Ok(Vec::new()) };
    let products = plan.program.nodes.iter().map(|node| match &node.op {
        Op::OneHot => 0.0,
        Op::Linear(linear) if plan.program.operand(node).op != Op::OneHot => {
            let size = linear.algorithm.matrices(plan.program.operand(node).shape, node.shape);
            size.weights() as f64 * size.columns as f64
        }
        _ => node.shape.volume() as f64,
    });
    let count = ((MULTIPLICATIONS / products.sum::<f64>()) as usize).clamp(LEAST_ROWS, MOST_ROWS);
    let others = (0..data.len()).filter(|row| !held_out.contains(row));
    let rows: Vec<usize> = held_out.iter().copied().chain(others).take(count).collect();
    rows.into_par_iter().map(|row| Ok(plan.encode_allowing_missing(&data.row(row)?)?.0)).collect()
}

/// Per watch and row, the elements that are at the end of their range.
fn count_ends(
    plan: &Plan,
    weights: &Weights,
    watches: &[Watch],
    rows: &[Vec<i64>],
    progress: &Progress,
) -> Result<Vec<Vec<usize>>> {
    let interpreter = Interpreter::new(&plan.program, weights);
    let of_row = |row: &Vec<i64>| {
        let mut counts = vec![0; watches.len()];
        interpreter.trace(row, |value, levels| {
            let watching = watches.iter().zip(&mut counts).filter(|(watch, _)| watch.end.value == value);
            watching.for_each(|(watch, count)| *count = watch.count(levels));
        });
        progress.check().map(|()| counts)
    };
    let by_row: Vec<Vec<usize>> = rows.par_iter().map(of_row).collect::<Result<_>>()?;
    Ok((0..watches.len()).map(|watch| by_row.iter().map(|counts| counts[watch]).collect()).collect())
}
