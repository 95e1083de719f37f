//! What the user should be told of a plan's accuracy.

use super::compare::{Accuracy, LayerError, Measure, Reference, layer_errors};
use super::limits::Limit;
use crate::calibrate::{Task, is_long_vector};
use crate::frontend::float::{Graph, Node, Op};
use crate::quantize::widths::WIDEST;
use crate::quantize::{DEFAULT_TOLERANCE, Job, Mode, SYNTHETIC_BITS};
use anyhow::{Result, ensure};
use ufo_io::Note;
use ufo_io::data::Dataset;
use ufo_ir::format::Tail;
use ufo_ir::{Plan, Weights};

/// A plan is poor if it loses this many times its tolerance in top-1.
const TOLERANCES_LOST: f64 = 4.0;
/// On inputs that are not like real ones, a plan is poor beyond these errors in percent. The second
/// is for a vector that may be class scores, which bear more.
const ROUGH_ERROR: f64 = 10.0;
const ROUGH_SCORE_ERROR: f64 = 20.0;
/// In percent. A layer where more values sit at an end of their range is probably clamping them.
const MUCH_SATURATION: f64 = 1.0;
/// Few models are this good on inputs that they were not trained on.
const NEAR_PERFECT: f64 = 98.5;
/// On fewer, a near-perfect score is no surprise, and nobody would rely on the drop.
const TELLING_SAMPLES: usize = 500;
/// Rows on which the layer at fault is looked for.
const TRACED_ROWS: usize = 32;

/// How the plan falls short on real inputs, if it does, for a user who accepts a loss of `tolerance` points.
pub fn shortfall(accuracy: &Accuracy, tolerance: f64) -> Option<String> {
    let most = TOLERANCES_LOST * tolerance.max(DEFAULT_TOLERANCE);
    // One or two changed answers prove nothing.
    let chance = 200.0 / accuracy.samples as f64;
    let lost = accuracy.float_top1.zip(accuracy.top1).map(|(float, plan)| float - plan);
    if let Some(lost) = lost.filter(|&lost| lost > most.max(chance) && accuracy.drop > most / 2.0) {
        return Some(format!("it loses {lost:.1} points of top-1"));
    }
    accuracy.outputs.iter().find_map(|output| {
        let mut measures = output.measures.iter();
        let (measure, figure) =
            measures.find(|(measure, figure)| Limit::new(**measure, output, tolerance).is_poor(**figure))?;
        let of = if accuracy.outputs.len() > 1 { format!(" of {:?}", output.name) } else { String::new() };
        Some(format!("{}{of} {}", measure.name(), measure.spell_figure(*figure)))
    })
}

/// The same on synthetic inputs, or a handful of real ones. Synthetic inputs are of no class, so
/// their scores nearly tie, and only the size of the error means something.
fn rough_shortfall(job: Job, accuracy: &Accuracy) -> (f64, Option<String>) {
    let may_be_scores = job.task == Task::Unknown || job.task.judges_scores(job.graph);
    let overall = accuracy.relative_error.unwrap_or(0.0);
    // Some scores hardly move, which says nothing against a plan that is good overall.
    let is_good =
        job.task == Task::Unknown && job.graph.outputs[0].1.units.is_empty() && overall < ROUGH_ERROR;
    let column = accuracy.worst_column.filter(|_| !is_good);
    let most = if job.task == Task::Unknown { ROUGH_SCORE_ERROR } else { ROUGH_ERROR };
    let shortfall = match column {
        Some(error) if error > most => Some(format!("its worst output column is {error:.0}% off")),
        _ => (may_be_scores && overall > ROUGH_SCORE_ERROR)
            .then(|| format!("its outputs are {overall:.0}% off")),
    };
    (column.unwrap_or(overall), shortfall)
}

/// Where a plan's error grows most.
pub struct Culprit {
    text: String,
    cause: Cause,
}

#[derive(Clone, Copy)]
enum Cause {
    InputRange,
    Saturation,
    Rounding,
}

impl Culprit {
    /// The place and its remedy. `more_bits` is the advice for too coarse a rounding.
    pub fn with_advice(&self, more_bits: &str) -> String {
        let advice = match self.cause {
            Cause::InputRange => {
                "Bring all inputs to a like size, or give an --input-range that fits the usual ones"
            }
            Cause::Saturation => {
                &format!("Calibrate on more inputs like these. If that does not help: {more_bits}")
            }
            Cause::Rounding => more_bits,
        };
        format!("{}. {advice}", self.text)
    }
}

pub fn culprit(
    graph: &Graph,
    plan: &Plan,
    weights: &Weights,
    (data, rows): (&Dataset, &[usize]),
    accuracy: &Accuracy,
) -> Result<Culprit> {
    let rows = &rows[..rows.len().min(TRACED_ROWS)];
    let mut inputs = rows.iter().map(|&row| input_error(plan, data.row(row)?)).collect::<Result<Vec<_>>>()?;
    let input = *inputs.select_nth_unstable_by(rows.len() / 2, f64::total_cmp).1;
    let mut steps =
        vec![("the input, whose range is too wide for its bits".to_owned(), input, Cause::InputRange)];
    for LayerError { node, relative_error, saturated, .. } in
        layer_errors(graph, plan, weights, (data, rows))?
    {
        steps.push(if saturated > MUCH_SATURATION {
            (format!("{node:?}, where {saturated:.0}% of values saturate"), relative_error, Cause::Saturation)
        } else {
            (format!("{node:?}"), relative_error, Cause::Rounding)
        });
    }
    let worst_column =
        |at: &usize| accuracy.outputs[*at].measures.get(&Measure::WorstColumn).map_or(0.0, |it| it.value);
    let worst = (0..accuracy.outputs.len()).rev().max_by(|a, b| worst_column(a).total_cmp(&worst_column(b)));
    let last = &graph.nodes[graph.outputs[worst.unwrap_or(0)].0].name;
    steps.extend(
        accuracy
            .worst_column
            .or(accuracy.relative_error)
            .map(|error| (format!("{last:?}"), error, Cause::Rounding)),
    );
    let before = |at: usize| steps[..at].iter().map(|step| step.1).fold(0.0, f64::max);
    let jump = |at: &usize| steps[*at].1 - before(*at);
    let at = (0..steps.len()).max_by(|a, b| jump(a).total_cmp(&jump(b))).unwrap_or(0);
    let text = format!("the error jumps from {:.0}% to {:.0}% at {}", before(at), steps[at].1, steps[at].0);
    Ok(Culprit { text, cause: steps[at].2 })
}

/// What encoding loses of one input, in percent.
fn input_error(plan: &Plan, mut row: Vec<f32>) -> Result<f64> {
    if plan.prefix.is_some() {
        return Ok(0.0);
    }
    let (levels, range) = (plan.encode(&row)?.0, plan.program.nodes[0].range);
    let (low, high) = plan.standard_range();
    let step = (high - low) / (range.high - range.low).max(1) as f32;
    plan.input.units.standardize(&mut row);
    let error: f32 = levels.iter().zip(&row).map(|(&level, x)| (level as f32 * step - x).powi(2)).sum();
    Ok(100.0 * f64::from(error / row.iter().map(|x| x * x).sum::<f32>().max(f32::MIN_POSITIVE)).sqrt())
}

/// Whether the float model gets nearly all labels right.
pub fn is_near_perfect(accuracy: &Accuracy) -> bool {
    accuracy.float_top1.is_some_and(|top1| top1 >= NEAR_PERFECT)
}

/// On a plan's `accuracy` for the held-out inputs.
pub fn on_held_out(job: Job, plan: &Plan, weights: &Weights, accuracy: &Accuracy) -> Result<Vec<Note>> {
    let mut remarks = Vec::from_iter(at_chance(accuracy, plan));
    if let Some((shortfall, rows)) = shortfall(accuracy, job.mode.tolerance()).zip(job.samples.held_out()) {
        let culprit = culprit(job.graph, plan, weights, rows, accuracy)?;
        remarks.push(Note::warning(format!(
            "the plan is poor on held-out inputs: {shortfall}; {}",
            culprit.with_advice(&more_bits(job))
        )));
    }
    let is_relied_on = job.task == Task::Classes && accuracy.samples >= TELLING_SAMPLES;
    if let Some(top1) = accuracy.float_top1.filter(|_| is_near_perfect(accuracy) && is_relied_on) {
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
        let accuracy = reference.measure(plan, weights)?;
        let (error, shortfall) = rough_shortfall(job, &accuracy);
        if let Some(shortfall) = shortfall {
            let culprit = culprit(job.graph, plan, weights, (data, &rows), &accuracy)?;
            return Ok(Some(Note::warning(format!(
                "the plan is poor on {inputs} inputs: {shortfall}; {}; {unknown}. Give --calib with a few hundred real inputs",
                culprit.text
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

fn more_bits(job: Job) -> String {
    let is_widest = |bits: Option<u32>| bits == Some(WIDEST);
    let can_train = job.options.training.finetune_data.is_none() && job.graph.input.tokens.is_none();
    let or_train = |advice: &str| format!("{advice}{}", if can_train { "; or try --finetune" } else { "" });
    match job.mode {
        _ if !job.samples.are_representative() => "Give --calib with a few hundred real inputs".into(),
        _ if is_widest(job.options.act_bits) && is_widest(job.options.weight_bits) => {
            or_train("No more bits are to be had, so give --calib more inputs")
        }
        Mode::Fixed => or_train("Raise --act-bits and --weight-bits, or leave them out so that ufoc chooses"),
        Mode::Budget(_) => or_train("Raise --budget"),
        Mode::Tolerance(_) if job.options.fixes_widths() => {
            "Leave out the widths that you fixed, so that ufoc chooses them".into()
        }
        Mode::Tolerance(_) => or_train("Give --calib more inputs, so that the search sees the rare ones"),
    }
}

/// A warning if the float model does little better than guessing among the classes of `plan`.
pub fn at_chance(accuracy: &Accuracy, plan: &Plan) -> Option<Note> {
    let (classes, takes_tokens) = (plan.classes(), plan.input.tokens.is_some());
    let suspects = if takes_tokens { "--tokenizer, --lengths" } else { "--mean, --std, --pixels, --bgr" };
    let chance = 100.0 / classes as f64;
    let top1 = accuracy.float_top1.filter(|_| classes > 1)?;
    let first = &plan.outputs[0];
    let or_embeds = match is_long_vector(first) && first.tail == Tail::None {
        true => ". If its output is an embedding, give data without labels",
        false => "",
    };
    (top1 < (2.0 * chance).min(chance + (100.0 - chance) / 4.0)).then(|| {
        Note::warning(format!(
            "even the float model gets only {top1:.1}% right; check {suspects} and the labels{or_embeds}"
        ))
    })
}

/// For `--strict`: fails with the warnings among `notes`, if there are any.
pub fn forbid_warnings(notes: &[Note]) -> Result<()> {
    let warnings = Vec::from_iter(notes.iter().filter(|note| note.is_warning()).map(Note::to_string));
    ensure!(warnings.is_empty(), "--strict makes a warning a failure:\n{}", warnings.join("\n"));
    Ok(())
}
