//! How much of each measure a plan may lose.

use super::compare::{Figure, Kind, Measure, OutputAccuracy};
use crate::quantize::DEFAULT_TOLERANCE;

/// One measure's limits at one tolerance, as losses: an exact plan has a loss of zero.
#[derive(Clone, Copy)]
pub struct Limit {
    measure: Measure,
    /// What a search holds a plan to.
    allowed: f64,
    /// Beyond this a plan gets a warning, however its widths were found.
    poor: f64,
}

impl Limit {
    /// `tolerance` is in points of top-1.
    pub fn new(measure: Measure, output: &OutputAccuracy, tolerance: f64) -> Self {
        let (allowed, poor) = match measure {
            Measure::Agreement | Measure::SameReading | Measure::ExpectedDisagreement => (3.0, 6.0),
            // Among many classes the best two lie closer together. But most of the error is in scores that
            // never matter, so a plan is not poor as soon.
            Measure::ScoreError if output.is_long => (7.0, 15.0),
            Measure::ScoreError => (10.0, 12.0),
            Measure::ProbabilityError => (0.15, 0.25),
            Measure::Iou => (0.02, 0.05),
            Measure::Cosine => (0.001, 0.005),
            Measure::VariationError => (7.5, 15.0),
            Measure::WorstColumn if output.kind == Kind::Values => (5.0, 10.0),
            Measure::WorstColumn => (7.5, 10.0),
            Measure::RelativeError if output.kind == Kind::Values => (2.0, 10.0),
            Measure::RelativeError => (5.0, 10.0),
        };
        let ratio = tolerance / DEFAULT_TOLERANCE;
        // The first answers to change are toss-ups, so top-1 falls with the square of the noise.
        let is_of_classes =
            matches!(measure, Measure::Agreement | Measure::ExpectedDisagreement | Measure::ScoreError);
        let factor = if is_of_classes { ratio.sqrt() } else { ratio };
        Self { measure, allowed: allowed * factor, poor: poor * factor.max(1.0) }
    }

    /// With `loss` in place of what a search would allow.
    pub fn allowing(self, loss: f64) -> Self {
        Self { allowed: loss, ..self }
    }

    /// The loss as a multiple of the one allowed, in proportion to the noise that causes it.
    pub fn excess(self, figure: Figure) -> Figure {
        let power = if self.measure == Measure::Cosine { 0.5 } else { 1.0 };
        figure.map(|value| (self.measure.mirror(value) / self.allowed).powf(power))
    }

    pub fn is_poor(self, figure: Figure) -> bool {
        let loss = figure.map(|value| self.measure.mirror(value));
        // A few changed answers prove nothing.
        let is_of_answers =
            self.measure.is_counted() || matches!(self.measure, Measure::ExpectedDisagreement | Measure::Iou);
        let loss = if is_of_answers { loss.low } else { loss.value };
        loss > self.poor || loss.is_nan()
    }

    /// The worst value that is allowed, as the user sees the measure.
    pub fn spell(self) -> String {
        self.measure.spell(self.measure.mirror(self.allowed).max(0.0))
    }
}
