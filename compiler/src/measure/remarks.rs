//! What the user should be told of a plan's accuracy.

use super::compare::{Accuracy, LayerError, Reference, layer_errors};
use crate::calibrate::Task;
use crate::frontend::float::{Graph, Node, Op};
use crate::quantize::{Job, Mode, SYNTHETIC_BITS};
use anyhow::Result;
use ufo_io::Note;
use ufo_io::data::Dataset;
use ufo_ir::{Plan, Weights};

/// A plan is poor beyond any of these, in percent.
const POINTS_LOST: f64 = 3.0;
const LEAST_AGREEMENT: f64 = 80.0;
const COLUMN_ERROR: f64 = 10.0;
/// For a vector that may be class scores, which bear more.
const SCORE_ERROR: f64 = 20.0;
/// Few models are this good on inputs that they were not trained on.
const NEAR_PERFECT: f64 = 98.5;
/// Rows on which the layer at fault is looked for.
const TRACED_ROWS: usize = 32;

/// How the plan falls short, if it does.
pub fn shortfall(accuracy: &Accuracy, task: Task) -> Option<String> {
    let most = if task == Task::Unknown { SCORE_ERROR } else { COLUMN_ERROR };
    // One or two changed answers prove nothing.
    let chance = 200.0 / accuracy.samples as f64;
    let lost = accuracy.float_top1.zip(accuracy.top1).map(|(float, plan)| float - plan);
    match (accuracy.worst_column.filter(|&error| error > most), lost) {
        (Some(error), _) => Some(format!("its worst output column is {error:.0}% off")),
        (_, Some(lost))
            if task.may_classify() && lost > POINTS_LOST.max(chance) && accuracy.drop > POINTS_LOST / 2.0 =>
        {
            Some(format!("it loses {lost:.1} points of top-1"))
        }
        _ if task == Task::Unknown && accuracy.relative_error > Some(SCORE_ERROR) => {
            Some(format!("its outputs are {:.0}% off", accuracy.relative_error.unwrap_or_default()))
        }
        _ if task.may_classify() && accuracy.agreement < LEAST_AGREEMENT.min(100.0 - chance) => {
            Some(format!("it agrees with the float model on only {:.0}%", accuracy.agreement))
        }
        _ => None,
    }
}

/// Where the error grows most.
pub fn culprit(
    graph: &Graph,
    plan: &Plan,
    weights: &Weights,
    (data, rows): (&Dataset, &[usize]),
    accuracy: &Accuracy,
) -> Result<String> {
    let rows = &rows[..rows.len().min(TRACED_ROWS)];
    let mut inputs = rows.iter().map(|&row| input_error(plan, data.row(row)?)).collect::<Result<Vec<_>>>()?;
    let input = *inputs.select_nth_unstable_by(rows.len() / 2, f64::total_cmp).1;
    let mut steps = vec![("the input, whose range is too wide for its bits".to_owned(), input)];
    for LayerError { node, relative_error, saturated, .. } in
        layer_errors(graph, plan, weights, (data, rows))?
    {
        let clamped = if saturated > 1.0 {
            format!(", where {saturated:.0}% of values saturate")
        } else {
            String::new()
        };
        steps.push((format!("{node:?}{clamped}"), relative_error));
    }
    let last = &graph.nodes[graph.outputs[0].0].name;
    steps.extend(accuracy.worst_column.or(accuracy.relative_error).map(|error| (format!("{last:?}"), error)));
    let before = |at: usize| steps[..at].iter().map(|step| step.1).fold(0.0, f64::max);
    let jump = |at: &usize| steps[*at].1 - before(*at);
    let at = (0..steps.len()).max_by(|a, b| jump(a).total_cmp(&jump(b))).unwrap_or(0);
    Ok(format!("the error jumps from {:.0}% to {:.0}% at {}", before(at), steps[at].1, steps[at].0))
}

/// What encoding loses of one input, in percent.
fn input_error(plan: &Plan, mut row: Vec<f32>) -> Result<f64> {
    let (levels, range) = (plan.encode(&row)?.0, plan.program.nodes[0].range);
    let (low, high) = plan.standard_range();
    let step = (high - low) / (range.high - range.low).max(1) as f32;
    plan.input.units.standardize(&mut row);
    let error: f32 = levels.iter().zip(&row).map(|(&level, x)| (level as f32 * step - x).powi(2)).sum();
    Ok(100.0 * f64::from(error / row.iter().map(|x| x * x).sum::<f32>().max(f32::MIN_POSITIVE)).sqrt())
}

/// On a plan's `accuracy` for the held-out inputs.
pub fn on_held_out(job: Job, plan: &Plan, weights: &Weights, accuracy: &Accuracy) -> Result<Vec<Note>> {
    let mut remarks = Vec::from_iter(at_chance(accuracy, plan.classes()));
    if let Some((shortfall, rows)) = shortfall(accuracy, job.task).zip(job.samples.held_out()) {
        let culprit = culprit(job.graph, plan, weights, rows, accuracy)?;
        remarks.push(Note::warning(format!(
            "the plan is poor on held-out inputs: {shortfall}; {culprit}. {}",
            advice(job)
        )));
    }
    if let Some(top1) = accuracy.float_top1.filter(|&top1| top1 >= NEAR_PERFECT && job.task == Task::Classes)
    {
        remarks.push(Note::info(format!(
            "the float model gets {top1:.1}% of the held-out inputs right, so they look like its training data, on \
             which a drop seems smaller; validation data judges better"
        )));
    }
    Ok(remarks)
}

/// Where nothing is held out: tries the plan, which must reveal its outputs, on what inputs there are.
pub fn without_held_out(job: Job, plan: &Plan, weights: &Weights) -> Result<Option<Note>> {
    let given = job.samples.data.iter().map(|(data, _)| data);
    let (mut worst, inputs) =
        (0f64, if job.samples.data.is_some() { "its own calibration" } else { "fresh synthetic" });
    let unknown = "its accuracy on real data is unknown";
    for data in given.chain(&job.samples.unseen) {
        let rows = Vec::from_iter(0..data.len());
        let reference = Reference::new(job.graph, job.task, (data, &rows), &job.options.progress)?;
        let mut accuracy = reference.measure(plan, weights)?;
        // Synthetic inputs are of no class, so their scores nearly tie.
        accuracy.agreement = 100.0;
        // For the same reason some scores hardly move, which says nothing against a plan that is good overall.
        if job.task == Task::Unknown
            && job.graph.outputs[0].1.units.is_empty()
            && accuracy.relative_error < Some(COLUMN_ERROR)
        {
            accuracy.worst_column = None;
        }
        let error = accuracy.worst_column.or(accuracy.relative_error).unwrap_or(0.0);
        let far = (job.task.judges_scores(job.graph) && error > SCORE_ERROR)
            .then(|| format!("its scores are {error:.0}% off"));
        if let Some(shortfall) = shortfall(&accuracy, job.task).or(far) {
            let culprit = culprit(job.graph, plan, weights, (data, &rows), &accuracy)?;
            return Ok(Some(Note::warning(format!(
                "the plan is poor on {inputs} inputs: {shortfall}; {culprit}; {unknown}. {}",
                advice(job)
            ))));
        }
        worst = worst.max(error);
    }
    // A model's own quantizers need no calibration, unless they are too wide to be kept.
    let is_wide = |node: &Node| matches!(node.op, Op::Quantize { low, high, .. } if high.abs_diff(low) >> SYNTHETIC_BITS > 0);
    let calibrates = !job.graph.is_quantized() || job.graph.nodes.iter().any(is_wide);
    Ok((job.samples.data.is_none() && calibrates).then(|| {
        Note::info(format!(
            "calibrated on synthetic inputs; on fresh ones the plan is {worst:.1}% off, but {unknown}. --calib DATA \
             measures it, and gives a cheaper plan"
        ))
    }))
}

fn advice(job: Job) -> &'static str {
    match job.mode {
        _ if !job.samples.are_representative() => "Give --calib with a few hundred real inputs",
        Mode::Fixed => {
            "Raise --act-bits and --weight-bits, leave them out so that ufoc chooses, or try --finetune"
        }
        Mode::Budget(_) => "Raise --budget, or try --finetune",
        Mode::Tolerance(_) => {
            "Lower --max-drop, calibrate on more inputs, or bring all inputs to a like size"
        }
    }
}

/// A warning if the float model does little better than guessing among its `classes`.
pub fn at_chance(accuracy: &Accuracy, classes: usize) -> Option<Note> {
    let chance = 100.0 / classes as f64;
    let top1 = accuracy.float_top1.filter(|_| classes > 1)?;
    (top1 < (2.0 * chance).min(chance + (100.0 - chance) / 4.0)).then(|| {
        Note::warning(format!("even the float model gets only {top1:.1}% right; check --mean, --std, --pixels, --bgr and the labels"))
    })
}
