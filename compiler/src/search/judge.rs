//! Whether a plan is within `--max-drop`, judged on inputs that calibration did not use.

use crate::compare::{Accuracy, Reference};
use crate::float::{Graph, Op};
use anyhow::Result;
use ufo_ir::data::Dataset;
use ufo_ir::{Plan, Weights};

/// Held-out inputs: as many as take this many multiplications, within these limits.
const MULTIPLICATIONS: f64 = 4e11;
const FEWEST_INPUTS: usize = 200;
const MOST_INPUTS: usize = 8000;
/// One-sided, for 90% confidence.
const Z_SCORE: f64 = 1.2816;
/// Inputs are judged in growing portions, until the verdict is beyond this many standard errors.
const DECISIVE: f64 = 3.0;
const FIRST_PORTION: usize = 1000;
/// To resolve a tolerance, it must amount to at least this many inputs.
const LEAST_INPUTS_IN_TOLERANCE: f64 = 5.0;
/// Where it does not, each point of tolerance allows this much relative error of the scores, in percent.
const ERROR_PER_POINT: f64 = 10.0;

pub struct Judge<'a> {
    reference: Reference<'a>,
    /// In points of top-1; for a model without classes, in percent of relative error.
    pub tolerance: f64,
    classifies: bool,
}

pub struct Verdict {
    pub accuracy: Accuracy,
    /// The measured loss as a multiple of the one allowed; up to one passes.
    pub excess: f64,
}

impl<'a> Judge<'a> {
    pub fn new(graph: &Graph, data: &'a Dataset, rows: &'a [usize], tolerance: f64) -> Result<Self> {
        let products = graph.nodes.iter().map(|node| match &node.op {
            Op::Conv(conv) => conv.weights.len() * node.shape.area(),
            _ => 0,
        });
        let affordable = (MULTIPLICATIONS / products.sum::<usize>().max(1) as f64) as usize;
        let rows = &rows[..affordable.clamp(FEWEST_INPUTS, MOST_INPUTS).min(rows.len())];
        let classifies = graph.outputs[0].1.holds_scores();
        Ok(Self { reference: Reference::new(graph, data, rows)?, tolerance, classifies })
    }

    pub fn verdict(&self, plan: &Plan, weights: &Weights) -> Result<Verdict> {
        let mut answers = Vec::new();
        loop {
            let end = self.reference.len().min((2 * answers.len()).max(FIRST_PORTION));
            answers.extend(self.reference.answers(plan, weights, answers.len()..end)?);
            let accuracy = self.reference.accuracy(&answers);
            let clear =
                !self.classifies || (accuracy.drop - self.tolerance).abs() > DECISIVE * accuracy.drop_error;
            if clear || end == self.reference.len() {
                return Ok(Verdict { excess: self.excess(&accuracy), accuracy });
            }
        }
    }

    fn excess(&self, accuracy: &Accuracy) -> f64 {
        let (error, tolerance) = (accuracy.relative_error.unwrap_or(0.0), self.tolerance.max(1e-9));
        // The counted drop is noisier than the estimate, but it is the one that the user is shown.
        let counted =
            accuracy.float_top1.zip(accuracy.top1).map_or(accuracy.drop, |(float, plan)| float - plan);
        match (self.classifies, self.resolves()) {
            (false, _) => error / tolerance,
            (true, true) => (accuracy.drop + Z_SCORE * accuracy.drop_error).max(counted) / tolerance,
            (true, false) => (error / (ERROR_PER_POINT * tolerance))
                .max(counted / tolerance.max(100.0 / accuracy.samples as f64)),
        }
    }

    fn resolves(&self) -> bool {
        self.tolerance / 100.0 * self.reference.len() as f64 >= LEAST_INPUTS_IN_TOLERANCE
    }

    /// How sure a passing verdict is, for the user.
    pub fn describe(&self, Accuracy { samples, drop, drop_error, top1, .. }: &Accuracy) -> String {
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
                "{samples} held-out inputs cannot show a drop of {tolerance} points, so the scores' relative error was held to {}% too; more data gives a surer, cheaper plan",
                ERROR_PER_POINT * tolerance
            ),
        }
    }
}
