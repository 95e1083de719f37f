//! A plan's answers beside the float model's.

use super::drop::{self, Estimate};
use super::{Deviation, Figure, Kind, Measure, OutputAccuracy, Pair, columns, scores};
use crate::calibrate::Task;
use crate::frontend::float::Graph;
use crate::progress::{Progress, Step};
use anyhow::{Result, ensure};
use rayon::prelude::*;
use serde::Serialize;
use std::ops::Range;
use ufo_io::data::Dataset;
use ufo_io::{ErrorKind, memory};
use ufo_ir::format::{OutputFormat, Tail};
use ufo_ir::{Answer, Plan, Weights, clear};

/// The float model's answers on some rows of a data set.
pub struct Reference<'a> {
    data: &'a Dataset,
    rows: &'a [usize],
    /// Per row, each output, tail included.
    outputs: Vec<Vec<Vec<f32>>>,
    /// A per-token output is judged token by token, so its format here is that of one.
    formats: Vec<OutputFormat>,
    are_per_token: Vec<bool>,
    /// Per row, the positions that hold a token and not padding.
    tokens: Vec<Vec<usize>>,
    kinds: Vec<Kind>,
    /// How many of the first outputs are class scores.
    scores: usize,
    /// The rows' labels, if the data has them and they are the model's classes.
    labels: Option<Vec<usize>>,
    progress: Progress,
}

/// How close a plan comes to the float model. Shares are in percent.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Accuracy {
    pub samples: usize,
    /// These two need labels.
    pub top1: Option<f64>,
    pub float_top1: Option<f64>,
    /// How often the two pick the same class.
    pub agreement: f64,
    /// An estimate of the points of top-1 lost, steadier than the difference of the two above.
    /// Without labels, the disagreement, which bounds them.
    pub drop: f64,
    /// The standard error of `drop`.
    pub drop_error: f64,
    /// The L2 norm of the outputs' error, relative to the float outputs; unknown if only a label is revealed.
    /// Here and below, the error of an `ArgMax` is the share of its indices that differ.
    pub relative_error: Option<f64>,
    /// The largest error of any column or channel, against how much that one varies between inputs.
    /// Class scores are left out; unknown if nothing else is revealed, or for a handful of inputs.
    pub worst_column: Option<f64>,
    /// Each output by the measures that suit it.
    pub(crate) outputs: Vec<OutputAccuracy>,
}

impl Accuracy {
    /// Each figure that suits the outputs, as its name and its value with the 90% interval.
    pub(crate) fn figures(&self) -> Vec<(String, String)> {
        let top1 = self.top1.zip(self.float_top1).map(|(plan, float)| {
            let drop = Figure::around(self.drop, self.drop_error);
            [
                ("top-1".to_owned(), format!("{plan:.2}% (float {float:.2}%)")),
                (
                    "estimated drop".into(),
                    format!("{:.2} points ({:.2} to {:.2})", drop.value, drop.low, drop.high)
                        .replace("-0.00", "0.00"),
                ),
            ]
        });
        let mut figures = Vec::from_iter(top1.into_iter().flatten());
        for output in &self.outputs {
            let of = if self.outputs.len() > 1 { format!(" of {:?}", output.name) } else { String::new() };
            let spell = |(measure, &figure): (&Measure, _)| {
                (format!("{}{of}", measure.name()), measure.spell_figure(figure))
            };
            figures.extend(output.measures.iter().map(spell));
        }
        figures
    }
}

/// Bounds memory: the elements of all outputs that the compiler compares.
const MOST_ELEMENTS: usize = 1 << 25;
/// Bounds a search's time: it runs a plan on as many inputs as take this many multiplications, within these limits.
const MULTIPLICATIONS: f64 = 2.5e11;
const FEWEST_INPUTS: usize = 200;
const MOST_INPUTS: usize = 8000;

fn output_volume(graph: &Graph) -> usize {
    graph.outputs.iter().map(|(_, format)| format.dims.iter().product::<usize>()).sum()
}

/// Such an output decides between two classes.
fn is_one_probability(format: &OutputFormat) -> bool {
    format.tail == Tail::Sigmoid && format.dims.iter().all(|&size| size == 1)
}

impl<'a> Reference<'a> {
    pub fn most_rows(graph: &Graph) -> usize {
        (MOST_ELEMENTS / output_volume(graph)).max(8)
    }

    pub fn affordable_rows(graph: &Graph) -> usize {
        ((MULTIPLICATIONS / graph.multiplications() as f64) as usize)
            .clamp(FEWEST_INPUTS, MOST_INPUTS)
            .min(Self::most_rows(graph))
    }

    pub fn new(
        graph: &Graph,
        task: Task,
        (data, rows): (&'a Dataset, &'a [usize]),
        progress: &Progress,
    ) -> Result<Self> {
        // The float model's outputs, and a plan's.
        memory::ensure_room(
            "comparing the outputs",
            (2 * size_of::<f32>() * output_volume(graph) * rows.len()) as u64,
            "give fewer inputs",
        )?;
        progress.begin(Step::Float, rows.len());
        let outputs = |&row: &usize| {
            progress.advance()?;
            let outputs = graph.infer(&data.row(row)?);
            ensure!(
                !outputs.iter().flatten().any(|x| x.is_nan()),
                ErrorKind::Input.says(format!(
                    "the float model gives NaN for {}, so no plan can be compared with it; check that input for huge \
                     values, such as a code for missing ones",
                    data.name(row)
                ))
            );
            Ok(outputs)
        };
        let outputs: Vec<Vec<Vec<f32>>> = rows.par_iter().map(outputs).collect::<Result<_>>()?;
        let positions = |&row: &usize| {
            let real = data.real_tokens(row);
            // Even an empty text has something to compare.
            let is_empty = !real.contains(&true);
            (0..real.len()).filter(|&at| real[at] || is_empty && at == 0).collect()
        };
        let is_binary = |labels: &[usize]| {
            is_one_probability(&graph.outputs[0].1) && labels.iter().all(|&label| label < 2)
        };
        let labels = data.labels().filter(|labels| Task::has_classes(graph, data) || is_binary(labels));
        let mut reference = Self {
            data,
            rows,
            outputs,
            formats: graph.outputs.iter().map(|(_, format)| format.of_token()).collect(),
            are_per_token: graph.outputs.iter().map(|(_, format)| format.is_per_token).collect(),
            tokens: rows.iter().map(positions).collect(),
            kinds: Vec::new(),
            scores: usize::from(task.judges_scores(graph)),
            labels: labels.map(|labels| rows.iter().map(|&row| labels[row]).collect()),
            progress: progress.clone(),
        };
        let kind = |(at, format): (usize, &OutputFormat)| {
            let floats = reference.floats(at, rows.len());
            match reference.are_per_token[at] {
                true => Kind::of_tokens(format, &floats),
                false => Kind::of(format, at == 0 && task == Task::Classes, &floats),
            }
        };
        reference.kinds = reference.formats.iter().enumerate().map(kind).collect();
        if reference.are_per_token[0] && matches!(reference.kinds[0], Kind::Classes | Kind::Embedding) {
            reference.scores = 1;
        }
        Ok(reference)
    }

    /// What is judged of the output `at` for a `row`: all its `values`, or those of each real token.
    fn judged<'b>(&self, at: usize, row: usize, values: &'b [f32]) -> Vec<&'b [f32]> {
        if !self.are_per_token[at] {
            return vec![values];
        }
        let width: usize = self.formats[at].dims.iter().product();
        self.tokens[row].iter().map(|position| &values[position * width..][..width]).collect()
    }

    /// What is judged of the float model's output `at`, for the first `count` rows.
    fn floats(&self, at: usize, count: usize) -> Vec<&[f32]> {
        (0..count).flat_map(|row| self.judged(at, row, &self.outputs[row][at])).collect()
    }

    pub fn len(&self) -> usize {
        self.rows.len()
    }

    /// A way to get the plan's answers on any part of the rows.
    pub fn trial<'b>(
        &'b self,
        plan: &'b Plan,
        weights: &'b Weights,
    ) -> impl Fn(Range<usize>) -> Result<Vec<Answer>> + use<'a, 'b> {
        self.progress.begin(Step::Judge, self.len());
        let interpreter = clear::Interpreter::new(&plan.program, weights);
        move |part| {
            let answer = |&row: &usize| {
                self.progress.advance()?;
                Ok(plan.decode(&interpreter.run(&plan.encode_allowing_missing(&self.data.row(row)?)?.0)))
            };
            self.rows[part].par_iter().map(answer).collect()
        }
    }

    /// On all the rows.
    pub fn measure(&self, plan: &Plan, weights: &Weights) -> Result<Accuracy> {
        Ok(self.accuracy(&self.trial(plan, weights)(0..self.len())?))
    }

    /// For the `answers` to the first rows.
    pub fn accuracy(&self, answers: &[Answer]) -> Accuracy {
        let class = |values: &[f32]| match is_one_probability(&self.formats[0]) {
            true => usize::from(values[0] > 0.5),
            false => self.formats[0].class(values),
        };
        let floats: Vec<usize> = self.floats(0, answers.len()).into_iter().map(class).collect();
        let classes: Vec<usize> = match answers[0] {
            Answer::Label(_) => answers.iter().map(Answer::top_class).collect(),
            Answer::Outputs(_) => self.pairs(answers, 0).iter().map(|pair| class(pair.plan)).collect(),
        };
        let same = |a: &[usize], b: &[usize]| {
            100.0 * a.iter().zip(b).filter(|(a, b)| a == b).count() as f64 / a.len() as f64
        };
        let mut error = Deviation::default();
        for at in (0..self.formats.len()).filter(|&at| !self.formats[at].tail.is_discrete()) {
            for Pair { plan, float } in self.pairs(answers, at) {
                plan.iter().zip(float).for_each(|(&x, &float)| error.add(x, float));
            }
        }
        let labels = &self.labels;
        let smoothed = labels.as_ref().and_then(|labels| self.margins(answers, labels));
        let Estimate { points, error: drop_error } = match smoothed {
            Some(margins) => drop::from_margins(&margins),
            None => drop::from_classes(&floats, &classes, labels.as_ref().unwrap_or(&floats)),
        };
        let of_output = |(at, format): (usize, &OutputFormat)| match &answers[0] {
            Answer::Outputs(_) => Some(OutputAccuracy::new(format, self.kinds[at], &self.pairs(answers, at))),
            Answer::Label(_) => (at == 0).then(|| {
                let count = answers.len() as f64;
                let agreeing = (same(&classes, &floats) / 100.0 * count).round();
                OutputAccuracy::of_classes(format, Figure::share(agreeing, count).percent())
            }),
        };
        Accuracy {
            outputs: self.formats.iter().enumerate().filter_map(of_output).collect(),
            drop: points,
            drop_error,
            samples: answers.len(),
            top1: labels.as_ref().map(|labels| same(&classes, labels)),
            float_top1: labels.as_ref().map(|labels| same(&floats, labels)),
            agreement: same(&classes, &floats),
            relative_error: matches!(answers[0], Answer::Outputs(_))
                .then(|| error.relative())
                .into_iter()
                .chain(self.mismatch(answers))
                .reduce(f64::max),
            worst_column: self.worst_column(answers),
        }
    }

    /// The largest share of any output's indices that differ.
    fn mismatch(&self, answers: &[Answer]) -> Option<f64> {
        let of_output = |at: usize| {
            let ours = Vec::from_iter(answers.iter().map(|answer| answer.values(at)));
            let ours =
                ours.iter().enumerate().flat_map(|(row, values)| self.judged(at, row, values)).flatten();
            let floats = self.floats(at, answers.len()).concat();
            100.0 * ours.zip(&floats).filter(|(x, float)| x != float).count() as f64 / floats.len() as f64
        };
        (0..self.formats.len())
            .filter(|&at| self.formats[at].tail.is_discrete())
            .map(of_output)
            .reduce(f64::max)
    }

    /// The output `at` beside the float model's; empty if the plan reveals only a label.
    fn pairs<'b>(&'b self, answers: &'b [Answer], at: usize) -> Vec<Pair<'b>> {
        let ours = answers.iter().enumerate().flat_map(|(row, answer)| match answer {
            Answer::Outputs(outputs) => self.judged(at, row, &outputs[at]),
            Answer::Label(_) => Vec::new(),
        });
        ours.zip(self.floats(at, answers.len())).map(|(plan, float)| Pair { plan, float }).collect()
    }

    fn worst_column(&self, answers: &[Answer]) -> Option<f64> {
        let of_output = |at: usize| Some(columns::worst(&self.formats[at], &self.pairs(answers, at))?.value);
        let reals = (self.scores..self.formats.len()).filter(|&at| !self.formats[at].tail.is_discrete());
        reals.filter_map(of_output).chain(self.mismatch(answers)).reduce(f64::max)
    }

    /// Per row, the float model's margin and the plan's; `None` if the plan shows no scores.
    fn margins(&self, answers: &[Answer], labels: &[usize]) -> Option<Vec<[f64; 2]>> {
        let pair = |((answer, floats), &label): ((&Answer, &Vec<Vec<f32>>), &usize)| match answer {
            Answer::Outputs(outputs) if floats[0].len() > 1 => Some(
                [&floats[0], &outputs[0]].map(|scores| scores::margin(scores, label, self.formats[0].tail)),
            ),
            _ => None,
        };
        answers.iter().zip(&self.outputs).zip(labels).map(pair).collect()
    }
}
