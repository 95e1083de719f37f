//! One output's accuracy, by the measures that suit its kind.

use super::{Figure, Kind, Pair, columns, masks, scores};
use crate::calibrate::is_long_vector;
use serde::Serialize;
use std::collections::BTreeMap;
use ufo_ir::format::{OutputFormat, Tail};

/// In the order in which they are shown. Errors and shares are in percent, unless they say otherwise.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Measure {
    Agreement,
    /// The inputs whose whole sequence reads as the float model's.
    SameReading,
    ExpectedDisagreement,
    ScoreError,
    /// The largest absolute error of any probability, from 0 to 1.
    ProbabilityError,
    /// From 0 to 1.
    Iou,
    /// The mean over the inputs, from -1 to 1.
    Cosine,
    /// Against how much the output varies between inputs, so that a part common to all hides nothing.
    VariationError,
    WorstColumn,
    RelativeError,
}

impl Measure {
    /// Whether it counts whole answers, so that few inputs measure it roughly.
    pub(crate) fn is_counted(self) -> bool {
        matches!(self, Self::Agreement | Self::SameReading)
    }

    /// An exact plan's value, unless that is zero.
    pub(crate) fn perfect(self) -> Option<f64> {
        match self {
            Self::Agreement | Self::SameReading => Some(100.0),
            Self::Iou | Self::Cosine => Some(1.0),
            Self::ExpectedDisagreement
            | Self::ScoreError
            | Self::ProbabilityError
            | Self::VariationError
            | Self::WorstColumn
            | Self::RelativeError => None,
        }
    }

    /// From a value to its loss, and back.
    pub(crate) fn mirror(self, x: f64) -> f64 {
        self.perfect().map_or(x, |best| best - x)
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Agreement => "agreement",
            Self::SameReading => "same reading",
            Self::ExpectedDisagreement => "expected disagreement",
            Self::ScoreError => "score error",
            Self::ProbabilityError => "worst probability error",
            Self::Iou => "IoU",
            Self::Cosine => "cosine",
            Self::VariationError => "error against variation",
            Self::WorstColumn => "worst column",
            Self::RelativeError => "output error",
        }
    }

    /// A `value` of this measure, with its unit.
    pub fn spell(self, value: f64) -> String {
        match self {
            Self::ProbabilityError | Self::Iou => format!("{value:.4}"),
            Self::Cosine => format!("{value:.5}"),
            Self::Agreement
            | Self::SameReading
            | Self::ExpectedDisagreement
            | Self::ScoreError
            | Self::VariationError
            | Self::WorstColumn
            | Self::RelativeError => format!("{value:.2}%"),
        }
    }

    /// The same with the figure's interval.
    pub fn spell_figure(self, Figure { value, low, high }: Figure) -> String {
        match [value, low, high].map(|x| self.spell(x)) {
            [value, low, high] if low == high => value,
            [value, low, high] => format!("{value} ({} to {high})", low.trim_end_matches('%')),
        }
    }
}

#[derive(Clone, Debug, Serialize)]
pub struct OutputAccuracy {
    pub name: String,
    pub kind: Kind,
    #[serde(skip)]
    pub is_long: bool,
    /// What the user is shown and warned by.
    pub measures: BTreeMap<Measure, Figure>,
    /// What a search also goes by: the measures of another kind that the output might be.
    #[serde(skip)]
    pub precautions: BTreeMap<Measure, Figure>,
}

impl OutputAccuracy {
    pub fn new(format: &OutputFormat, kind: Kind, rows: &[Pair]) -> Self {
        use Measure::*;
        let (wanted, precautions): (&[Measure], &[Measure]) = match (kind, format.tail) {
            (Kind::Classes, Tail::ArgMax { .. }) | (Kind::Decisions, _) => (&[Agreement], &[]),
            (Kind::Classes, Tail::None) if is_long_vector(format) => {
                (&[Agreement, ExpectedDisagreement, ScoreError], &[])
            }
            (Kind::Classes, Tail::None) => (&[Agreement, ExpectedDisagreement, ScoreError], &[WorstColumn]),
            (Kind::Classes, _) => (&[Agreement, ExpectedDisagreement, ScoreError, ProbabilityError], &[]),
            (Kind::Probabilities, _) => (&[ProbabilityError, ScoreError], &[]),
            (Kind::Sequence, _) => (&[SameReading], &[Iou]),
            (Kind::Mask, _) => (&[Iou], &[]),
            (Kind::Embedding, _) => (&[Cosine, VariationError], &[]),
            (Kind::Vector, _) => {
                (&[WorstColumn, RelativeError], &[Agreement, ExpectedDisagreement, ScoreError])
            }
            (Kind::Values, _) => (&[WorstColumn, RelativeError], &[]),
        };
        let [measures, precautions] = [wanted, precautions].map(|measures| {
            measures.iter().filter_map(|&wanted| Some((wanted, measure(wanted, format, rows)?))).collect()
        });
        Self { name: format.name.clone(), kind, is_long: is_long_vector(format), measures, precautions }
    }

    /// For a plan that reveals only its class.
    pub fn of_classes(format: &OutputFormat, agreement: Figure) -> Self {
        let measures = BTreeMap::from([(Measure::Agreement, agreement)]);
        Self {
            name: format.name.clone(),
            kind: Kind::Classes,
            is_long: is_long_vector(format),
            measures,
            precautions: BTreeMap::new(),
        }
    }
}

/// `None` if there are too few `rows` for it.
fn measure(measure: Measure, format: &OutputFormat, rows: &[Pair]) -> Option<Figure> {
    let ratio = |of: &dyn Fn(&Pair) -> [f64; 2]| Figure::ratio(&Vec::from_iter(rows.iter().map(of)));
    Some(match measure {
        Measure::Agreement if format.tail.is_discrete() => {
            let same: f64 = rows
                .iter()
                .map(|row| row.sum(|x, float| f64::from(x == float)) / row.float.len() as f64)
                .sum();
            Figure::share(same, rows.len() as f64).percent()
        }
        Measure::Agreement => {
            let same = rows.iter().filter(|row| format.class(row.plan) == format.class(row.float));
            Figure::share(same.count() as f64, rows.len() as f64).percent()
        }
        Measure::ExpectedDisagreement | Measure::VariationError if rows.len() < columns::FEWEST_INPUTS => {
            return None;
        }
        Measure::ExpectedDisagreement => scores::expected_disagreement(rows, format.tail),
        Measure::ScoreError => scores::error(rows, format.tail),
        Measure::ProbabilityError => {
            let is_log = matches!(format.tail, Tail::LogSoftmax { .. });
            let share = |x: f64| if is_log { x.exp() } else { x };
            let errors =
                rows.iter().flat_map(Pair::elements).map(|(x, float)| (share(x) - share(float)).abs());
            Figure::observed(errors.fold(0.0, f64::max))
        }
        Measure::SameReading => masks::same_reading(rows, format.tail).percent(),
        Measure::Iou => masks::iou(rows, format.tail),
        Measure::Cosine => ratio(&|row| [1.0 - cosine(row), 1.0]).map(|lost| (1.0 - lost).max(-1.0)),
        Measure::VariationError => {
            let means = columns::means(rows);
            let spread =
                |row: &Pair| row.elements().zip(&means).map(|((_, x), mean)| (x - mean).powi(2)).sum();
            ratio(&|row| [row.sum(|x, float| (x - float).powi(2)), spread(row)]).map(f64::sqrt).percent()
        }
        Measure::WorstColumn => columns::worst(format, rows)?,
        Measure::RelativeError => {
            ratio(&|row| [row.sum(|x, float| (x - float).powi(2)), row.sum(|_, float| float * float)])
                .map(f64::sqrt)
                .percent()
        }
    })
}

fn cosine(row: &Pair) -> f64 {
    match [row.sum(|x, _| x * x), row.sum(|_, float| float * float)] {
        [0.0, 0.0] => 1.0,
        [0.0, _] | [_, 0.0] => 0.0,
        [plan, float] => (row.sum(|x, float| x * float) / (plan * float).sqrt()).min(1.0),
    }
}
