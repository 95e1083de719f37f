//! Whether a plan is within `--max-drop`, judged on inputs that calibration did not use.

use crate::frontend::float::Op;
use crate::measure::compare::{Accuracy, Reference};
use crate::quantize::Job;
use anyhow::{Context, Result};
use ufo_ir::{Plan, Weights};

/// Held-out inputs: as many as take this many multiplications, within these limits.
const MULTIPLICATIONS: f64 = 2.5e11;
const FEWEST_INPUTS: usize = 200;
const MOST_INPUTS: usize = 8000;
/// One-sided, for 90% confidence.
const Z_SCORE: f64 = 1.2816;
/// Inputs are judged in growing portions, until the verdict is beyond this many standard errors.
const DECISIVE: f64 = 3.0;
/// A plan that is failed wrongly costs only a few bytes, so that takes fewer.
const FAILING: f64 = 2.0;
const FIRST_PORTION: usize = 64;
/// Fewer inputs can fail a plan, but not pass it.
const FEWEST_TO_PASS: usize = 1000;
/// An error that is this many times its limit will not come within it on more inputs.
const HOPELESS: f64 = 1.3;
/// To resolve a tolerance, it must amount to at least this many inputs.
const LEAST_INPUTS_IN_TOLERANCE: f64 = 5.0;
/// Where it does not, or there are no labels, each point of tolerance allows this much relative error of the scores, in percent.
const ERROR_PER_POINT: f64 = 10.0;

/// The same for the worst column; a vector that may be class scores bears more.
const COLUMN_ERROR_PER_POINT: f64 = 10.0;
const SCORE_COLUMN_ERROR_PER_POINT: f64 = 15.0;

pub struct Judge<'a> {
    reference: Reference<'a>,
    pub standard: Standard,
}

/// What a plan must show.
pub struct Standard {
    /// In points of top-1; for a model without classes, in percent of relative error.
    pub tolerance: f64,
    classifies: bool,
    inputs: usize,
}

pub struct Verdict {
    pub accuracy: Accuracy,
    /// The measured loss as a multiple of the one allowed; up to one passes.
    pub excess: f64,
}

impl<'a> Judge<'a> {
    pub fn new(job: Job<'a>, tolerance: f64) -> Result<Self> {
        let (graph, (data, rows)) = (job.graph, job.samples.held_out().context("no input is held out")?);
        let products = graph.nodes.iter().map(|node| match &node.op {
            Op::Conv(conv) => conv.weights.len() * node.shape.area(),
            _ => 0,
        });
        let affordable = (MULTIPLICATIONS / products.sum::<usize>().max(1) as f64) as usize;
        let rows = &rows
            [..affordable.clamp(FEWEST_INPUTS, MOST_INPUTS).min(rows.len()).min(Reference::most_rows(graph))];
        let classifies = job.task.may_classify();
        let standard = Standard { tolerance, classifies, inputs: rows.len() };
        Ok(Self {
            reference: Reference::new(graph, job.task, (data, rows), &job.options.progress)?,
            standard,
        })
    }

    pub fn verdict(&self, plan: &Plan, weights: &Weights) -> Result<Verdict> {
        let (mut answers, trial) = (Vec::new(), self.reference.trial(plan, weights));
        loop {
            let end = self.reference.len().min((answers.len() * 3 / 2).max(FIRST_PORTION));
            answers.extend(trial(answers.len()..end)?);
            let accuracy = self.reference.accuracy(&answers);
            if self.standard.is_decided(&accuracy) || end == self.reference.len() {
                return Ok(Verdict { excess: self.standard.excess(&accuracy), accuracy });
            }
        }
    }
}

impl Standard {
    /// Whether more inputs could hardly change the verdict.
    fn is_decided(&self, accuracy: &Accuracy) -> bool {
        let lossless = Accuracy {
            top1: accuracy.float_top1,
            drop: 0.0,
            drop_error: 0.0,
            worst_column: None,
            ..accuracy.clone()
        };
        let sure = (accuracy.drop - self.tolerance).abs() > DECISIVE * accuracy.drop_error;
        let agreed = (accuracy.drop <= self.tolerance) == (counted_drop(accuracy) <= self.tolerance);
        // The bound that all the inputs would give, and how far the others could still move it.
        let seen = accuracy.samples as f64 / self.inputs as f64;
        let least =
            accuracy.drop + (Z_SCORE * seen.sqrt() - FAILING * (1.0 - seen).sqrt()) * accuracy.drop_error;
        match accuracy.samples {
            _ if self.excess(&lossless) > HOPELESS => true,
            _ if self.classifies && least > self.tolerance && self.excess(accuracy) > 1.0 => true,
            ..FEWEST_TO_PASS => false,
            _ => !self.classifies || sure && agreed,
        }
    }

    fn excess(&self, accuracy: &Accuracy) -> f64 {
        self.overall_excess(accuracy).max(accuracy.worst_column.unwrap_or(0.0) / self.column_limit())
    }

    fn column_limit(&self) -> f64 {
        self.tolerance * if self.classifies { SCORE_COLUMN_ERROR_PER_POINT } else { COLUMN_ERROR_PER_POINT }
    }

    fn overall_excess(&self, accuracy: &Accuracy) -> f64 {
        let (error, tolerance) = (accuracy.relative_error.unwrap_or(0.0), self.tolerance.max(1e-9));
        let (counted, error_excess) = (counted_drop(accuracy), error / (ERROR_PER_POINT * tolerance));
        let drop_excess = (accuracy.drop + Z_SCORE * accuracy.drop_error).max(counted) / tolerance;
        match (self.classifies, self.resolves()) {
            (false, _) => error / tolerance,
            (true, true) if accuracy.top1.is_some() => drop_excess,
            // Without labels the vector may be no scores at all, but a box or some other regression.
            (true, true) => drop_excess.max(error_excess),
            (true, false) => error_excess.max(counted / tolerance.max(100.0 / accuracy.samples as f64)),
        }
    }

    fn resolves(&self) -> bool {
        self.tolerance / 100.0 * self.inputs as f64 >= LEAST_INPUTS_IN_TOLERANCE
    }

    /// How sure a passing verdict is, for the user.
    pub fn describe(&self, accuracy: &Accuracy) -> String {
        let columns = accuracy
            .worst_column
            .map(|_| format!("; each column was held to {}% of its variation", self.column_limit()));
        self.describe_overall(accuracy) + &columns.unwrap_or_default()
    }

    fn describe_overall(&self, Accuracy { samples, drop, drop_error, top1, .. }: &Accuracy) -> String {
        let (tolerance, bound) = (self.tolerance, drop + Z_SCORE * drop_error);
        let lost = if top1.is_some() {
            "top-1 drops by an estimated"
        } else {
            "without labels, disagreement bounds the drop by"
        };
        match (self.classifies, self.resolves()) {
            (false, _) => format!(
                "the model has no classes, so the outputs' relative error was held to {tolerance}% on {samples} held-out inputs"
            ),
            (true, true) => format!(
                "on {samples} held-out inputs {lost} {drop:.2} points, and by at most {bound:.2} with 90% confidence"
            ),
            (true, false) => format!(
                "{samples} held-out inputs are too few to show a {tolerance}-point drop; the output error was held to {}%",
                ERROR_PER_POINT * tolerance
            ),
        }
    }
}

/// Noisier than the estimate, but it is what the user is shown. A hair less, so that a count right
/// at a limit passes however the percentages were rounded.
fn counted_drop(accuracy: &Accuracy) -> f64 {
    accuracy.float_top1.zip(accuracy.top1).map_or(accuracy.drop, |(float, plan)| float - plan) - 1e-9
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_bad_column_fails_a_plan_whose_norm_is_good() {
        let excess = |column| {
            let (top1, relative_error, worst_column) = (None, Some(0.2), Some(column));
            let accuracy = Accuracy {
                samples: 64,
                top1,
                float_top1: top1,
                agreement: 100.0,
                drop: 0.0,
                drop_error: 0.0,
                relative_error,
                worst_column,
            };
            Standard { tolerance: 0.5, classifies: false, inputs: 64 }.excess(&accuracy)
        };
        assert_eq!([excess(1.0), excess(100.0)], [0.4, 20.0]);
    }

    #[test]
    fn each_kind_of_evidence_can_fail_a_plan() {
        let passes = |samples: usize, counts: Option<[f64; 2]>, drop: f64, error: f64| {
            let [float_top1, top1] =
                [0, 1].map(|side| counts.map(|counts| 100.0 * counts[side] / samples as f64));
            let relative_error = Some(error);
            let accuracy = Accuracy {
                samples,
                top1,
                float_top1,
                agreement: 0.0,
                drop,
                drop_error: 0.1,
                relative_error,
                worst_column: None,
            };
            Standard { tolerance: 0.5, classifies: true, inputs: samples }.excess(&accuracy) <= 1.0
        };
        assert!(passes(2000, Some([1800.0, 1790.0]), 0.3, 20.0));
        assert!(!passes(2000, Some([1800.0, 1789.0]), 0.3, 1.0), "counted");
        assert!(!passes(2000, Some([1800.0, 1800.0]), 0.4, 1.0), "estimated");
        assert!(passes(2000, None, 0.0, 4.0) && !passes(2000, None, 0.0, 6.0), "a regression");
        for right in (100..150).map(f64::from) {
            assert!(passes(150, Some([right, right - 1.0]), 0.0, 4.0));
            assert!(!passes(150, Some([right, right - 2.0]), 0.0, 4.0));
        }
    }
}
