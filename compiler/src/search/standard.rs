//! What a plan must show on held-out inputs to be within `--max-drop`.
//!
//! Every output is held to the limits of its measures, which need no labels. Labels add a check of
//! the drop in top-1. Each limit must hold at the bad end of its figure's interval, so the fewer
//! inputs there are, the wider the plan becomes.

use crate::measure::compare::{Accuracy, Figure, Kind, Measure, OutputAccuracy};
use crate::measure::limits::Limit;

/// Marks the note that says what a plan was held to. The program shows that one among its results.
pub const HELD: &str = "widths were chosen";
/// One-sided, for 90% confidence.
const Z_SCORE: f64 = 1.2816;
/// A drop is certain on one side of the tolerance once it is this many standard errors from it.
const DECISIVE: f64 = 3.0;
/// A plan that is failed wrongly costs only a few bytes, so that takes fewer.
const FAILING: f64 = 2.0;
/// Some of the inputs can fail a plan, but fewer than this cannot pass it.
const FEWEST_TO_PASS: usize = 1000;
/// A loss that is surely this many times its limit, or measured at that many, will not come within it on more inputs,
/// since the end of its interval must.
const HOPELESS: [f64; 2] = [1.1, 1.2];
/// Labels show a tolerance only if it amounts to at least this many inputs.
const LEAST_INPUTS_IN_TOLERANCE: f64 = 5.0;

pub struct Standard {
    /// In points of top-1.
    pub tolerance: f64,
    /// Whether the user gave it. For a model without classes it is then a relative error in percent.
    pub is_explicit: bool,
    /// How many inputs there are to judge by.
    pub inputs: usize,
}

impl Standard {
    /// The worst loss as a multiple of the one allowed; up to one passes. It grows about in
    /// proportion to the rounding noise. On some of the inputs, it is what all would likely give.
    pub fn excess(&self, accuracy: &Accuracy) -> f64 {
        let narrowing = self.share_seen(accuracy).sqrt();
        let bounds =
            self.excesses(accuracy).map(|excess| excess.value + (excess.high - excess.value) * narrowing);
        bounds.fold(self.counted_excess(accuracy).max(0.0).sqrt(), worse)
    }

    /// As [`Self::excess`], without margins for doubt and without counts, which are mostly chance.
    /// It ranks plans that were run on the same inputs.
    pub fn noise(&self, accuracy: &Accuracy) -> f64 {
        self.excesses(accuracy).map(|excess| excess.value).fold(0.0, worse)
    }

    /// Whether more inputs could hardly change the verdict.
    pub fn is_decided(&self, accuracy: &Accuracy) -> bool {
        if self.excesses(accuracy).any(|excess| excess.low > HOPELESS[0] || excess.value > HOPELESS[1]) {
            return true;
        }
        let is_within =
            accuracy.samples >= FEWEST_TO_PASS && self.excesses(accuracy).all(|excess| excess.high <= 1.0);
        if !self.shows_drop(accuracy) {
            return is_within;
        }
        let Accuracy { drop, drop_error, .. } = accuracy;
        // The bound that all the inputs would give, less how far the others could still move it.
        let seen = self.share_seen(accuracy);
        let least = drop + (Z_SCORE * seen.sqrt() - FAILING * (1.0 - seen).sqrt()) * drop_error;
        least > self.tolerance
            || is_within
                && drop + DECISIVE * drop_error < self.tolerance
                && counted_drop(accuracy) <= self.tolerance
    }

    fn share_seen(&self, accuracy: &Accuracy) -> f64 {
        accuracy.samples as f64 / self.inputs as f64
    }

    fn shows_drop(&self, accuracy: &Accuracy) -> bool {
        accuracy.top1.is_some() && self.tolerance / 100.0 * self.inputs as f64 >= LEAST_INPUTS_IN_TOLERANCE
    }

    fn limit(&self, output: &OutputAccuracy, measure: Measure) -> Limit {
        let limit = Limit::new(measure, output, self.tolerance);
        let is_the_tolerance =
            self.is_explicit && (output.kind, measure) == (Kind::Values, Measure::RelativeError);
        if is_the_tolerance { limit.allowing(self.tolerance) } else { limit }
    }

    /// Each figure that is checked, with its measure and its limit.
    fn checks<'a>(&'a self, accuracy: &'a Accuracy) -> impl Iterator<Item = (Measure, Figure, Limit)> + 'a {
        accuracy.outputs.iter().enumerate().flat_map(move |(index, output)| {
            // Labels that show the drop also prove that the first output is nothing but class scores.
            let precautions =
                output.precautions.iter().filter(move |_| index > 0 || !self.shows_drop(accuracy));
            let figures = output.measures.iter().chain(precautions);
            figures.map(move |(&measure, &figure)| (measure, figure, self.limit(output, measure)))
        })
    }

    /// A count of changed answers is unsteady, and left out where something else can take its place.
    fn steady_checks<'a>(
        &'a self,
        accuracy: &'a Accuracy,
    ) -> impl Iterator<Item = (Measure, Figure, Limit)> + 'a {
        let has_scores = self.checks(accuracy).any(|check| check.0 == Measure::ExpectedDisagreement);
        self.checks(accuracy).filter(move |check| match check.0 {
            Measure::Agreement => !has_scores,
            measure => !measure.is_counted(),
        })
    }

    fn excesses<'a>(&'a self, accuracy: &'a Accuracy) -> impl Iterator<Item = Figure> + 'a {
        self.steady_checks(accuracy).map(|(_, figure, limit)| limit.excess(figure))
    }

    /// For the checks that count changed answers. Where the inputs are too few for a count to pass a
    /// plan, one that is clearly over its limit still fails it.
    fn counted_excess(&self, accuracy: &Accuracy) -> f64 {
        let Accuracy { drop, drop_error, .. } = accuracy;
        let points = match accuracy.top1 {
            Some(_) if self.shows_drop(accuracy) => {
                (drop + Z_SCORE * drop_error * self.share_seen(accuracy).sqrt()).max(counted_drop(accuracy))
            }
            Some(_) => drop - FAILING * drop_error,
            None => 0.0,
        };
        let agreements = self.checks(accuracy).filter(|check| check.0.is_counted());
        agreements.map(|(_, figure, limit)| limit.excess(figure).low).fold(points / self.tolerance, worse)
    }

    /// What a plan that passed with this `accuracy` was held to, for the user.
    pub fn describe(&self, accuracy: &Accuracy) -> String {
        let (Self { tolerance, inputs, .. }, mut limits) = (self, Vec::new());
        for (measure, _, limit) in self.steady_checks(accuracy) {
            let limit = format!("{} {}", measure.name(), limit.spell());
            if !limits.contains(&limit) {
                limits.push(limit);
            }
        }
        let chosen = format!("{HELD} on {inputs} other inputs");
        let held = format!("{chosen}, with these limits: {}", limits.join(", "));
        match accuracy.top1 {
            _ if self.shows_drop(accuracy) => {
                format!("{chosen}, to hold the drop in top-1 to {tolerance} points, with 90% confidence")
            }
            _ if accuracy.outputs[0].kind != Kind::Classes => held,
            Some(_) => format!("{held}. They are too few to show a drop of {tolerance} points"),
            None => format!("{held}. Only labels can show a drop of {tolerance} points"),
        }
    }

    /// The check that a plan with this `accuracy` fails by the most, for the user.
    pub fn worst_check(&self, accuracy: &Accuracy) -> String {
        let excess = |(_, figure, limit): &(Measure, Figure, Limit)| limit.excess(*figure).high;
        let worst = self.steady_checks(accuracy).max_by(|a, b| excess(a).total_cmp(&excess(b)));
        match worst.filter(|check| excess(check) > 1.0) {
            Some((measure, figure, limit)) => {
                format!(
                    "its {} is {}, against a limit of {}",
                    measure.name(),
                    measure.spell_figure(figure),
                    limit.spell()
                )
            }
            None => "it changes too many answers".into(),
        }
    }
}

/// The greater loss. Unlike `max`, it does not take a NaN for the better one.
fn worse(a: f64, b: f64) -> f64 {
    if a.is_nan() || b.is_nan() { f64::INFINITY } else { a.max(b) }
}

/// A hair less than the count, so that one right at a limit passes however the percentages were rounded.
fn counted_drop(accuracy: &Accuracy) -> f64 {
    accuracy.float_top1.zip(accuracy.top1).map_or(0.0, |(float, plan)| float - plan) - 1e-9
}

#[cfg(test)]
mod tests {
    use super::*;

    /// `drops` are the counted one and the estimated one, for labelled inputs.
    fn passes(samples: usize, kind: Kind, measures: &[(Measure, Figure)], drops: Option<[f64; 2]>) -> bool {
        let measures = measures.iter().copied().collect();
        let accuracy = Accuracy {
            samples,
            top1: drops.map(|drops| 90.0 - drops[0]),
            float_top1: drops.map(|_| 90.0),
            agreement: 0.0,
            drop: drops.map_or(0.0, |drops| drops[1]),
            drop_error: 200.0 / samples as f64,
            relative_error: None,
            worst_column: None,
            outputs: vec![OutputAccuracy {
                name: String::new(),
                kind,
                is_long: false,
                measures,
                precautions: [].into(),
            }],
        };
        Standard { tolerance: 0.5, is_explicit: false, inputs: samples }.excess(&accuracy) <= 1.0
    }

    #[test]
    fn a_bad_or_unknown_column_fails_a_plan_whose_norm_is_good() {
        let verdicts = [1.0, 100.0, f64::NAN].map(|column| {
            let measures = [(Measure::RelativeError, 0.2), (Measure::WorstColumn, column)];
            passes(64, Kind::Values, &measures.map(|(measure, x)| (measure, Figure::observed(x))), None)
        });
        assert_eq!(verdicts, [true, false, false]);
    }

    #[test]
    fn doubt_fails_a_plan_and_good_labels_do_not_save_it() {
        let noise = |error| [(Measure::ExpectedDisagreement, Figure::with_relative_error(2.5, error))];
        for drops in [None, Some([-1.5, -1.0])] {
            for samples in [200, 2000] {
                assert!(passes(samples, Kind::Classes, &noise(0.05), drops));
                assert!(!passes(samples, Kind::Classes, &noise(0.3), drops));
            }
        }
    }

    #[test]
    fn each_count_can_fail_a_plan() {
        let classifier = |samples, agreeing: f64, drops| {
            let agreement = Figure::share(agreeing, samples as f64).percent();
            let measures =
                [(Measure::Agreement, agreement), (Measure::ExpectedDisagreement, Figure::observed(1.0))];
            passes(samples, Kind::Classes, &measures, drops)
        };
        assert!(classifier(2000, 1980.0, Some([0.5, 0.3])));
        assert!(!classifier(2000, 1980.0, Some([0.55, 0.3])) && !classifier(2000, 1980.0, Some([0.0, 0.4])));
        assert!(classifier(200, 198.0, Some([1.0, 1.0])) && !classifier(200, 198.0, Some([3.0, 3.0])));
        assert!(classifier(200, 193.0, None) && !classifier(200, 186.0, None));
    }
}
