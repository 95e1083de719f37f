//! The public plan, and the translation between its integers and the user's numbers.

use crate::format::{OutputFormat, Tail, top_class};
use crate::network::Network;
use crate::ot::OtSource;
use crate::prefix::Prefix;
use crate::program::{Node, Op, Program, Scale, Value};
use crate::shorter::{self, Shorter};
use serde::{Deserialize, Serialize};
use ufo_io::{ErrorKind, InputFormat, float};

/// Everything that both parties know. It holds no weight, bias or per-channel scale.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Plan {
    #[doc(hidden)]
    pub program: Program,
    #[doc(hidden)]
    pub input: InputFormat,
    /// What the client computes from its input before the program takes it.
    #[doc(hidden)]
    pub prefix: Option<Prefix>,
    #[doc(hidden)]
    pub outputs: Vec<OutputFormat>,
    /// Whether the program opens one more value after the outputs: 1 for an input far outside the calibration.
    #[doc(hidden)]
    pub has_range_flag: bool,
    /// Class names for the first output; may be empty.
    pub labels: Vec<String>,
    /// Where OTs come from: those that the client sends, then those that the server sends.
    #[doc(hidden)]
    pub ot: [OtSource; 2],
    /// The link that the protocols were tuned for.
    pub network: Network,
    /// For a model that takes tokens, the plan at its other lengths, from the shortest on.
    #[doc(hidden)]
    #[serde(deserialize_with = "shorter::few")]
    pub shorter: Vec<Shorter>,
    /// The identities that the plan had in older formats, by which weights of those formats name it.
    #[doc(hidden)]
    pub former_ids: Vec<PlanId>,
}

/// The integers of each value that one inference opens.
pub type Revealed = Vec<Vec<i64>>;

/// The checksum of a plan's file.
pub type PlanId = [u8; 32];

/// What the client learns from one inference.
#[derive(Clone, Debug, PartialEq)]
pub enum Answer {
    /// Each of the model's outputs, flat, in the model's own order. Those of an `ArgMax` are whole numbers.
    Outputs(Vec<Vec<f32>>),
    /// The index of the first output's largest element, or the one index that the model gives.
    Label(usize),
}

impl Answer {
    /// The label, or the index of the first output's largest element.
    pub fn top_class(&self) -> usize {
        match self {
            Self::Outputs(outputs) => top_class(&outputs[0]),
            Self::Label(label) => *label,
        }
    }

    /// As [`Self::top_class`], also where the `first` of several outputs is itself a class.
    #[doc(hidden)]
    pub fn class(&self, first: &OutputFormat) -> usize {
        match self {
            Self::Outputs(outputs) => first.class(&outputs[0]),
            Self::Label(label) => *label,
        }
    }

    /// One output, or the label as one.
    #[doc(hidden)]
    pub fn values(&self, output: usize) -> Vec<f32> {
        match self {
            Self::Outputs(outputs) => outputs[output].clone(),
            Self::Label(label) => vec![*label as f32],
        }
    }
}

impl Plan {
    /// The shape of one input, in the model's own layout and without the batch axis.
    pub fn input_shape(&self) -> &[usize] {
        &self.input.dims
    }

    /// The number of scores in the first output.
    pub fn classes(&self) -> usize {
        match self.program.outputs().next().map(|value| &self.program[value].op) {
            Some(Op::RevealLabel { classes }) => *classes,
            _ => self.outputs[0].dims.iter().product(),
        }
    }

    /// The real numbers at the two ends of the input's range. Columns in units of their own have
    /// narrower ranges within it. If the client computes a part of the model, it concerns the results of that.
    pub fn input_range(&self) -> (f32, f32) {
        self.input.units.span(self.standard_range())
    }

    /// The range of every input element, once it is standardized.
    #[doc(hidden)]
    pub fn standard_range(&self) -> (f32, f32) {
        let ends = |(_, node): (usize, &Node)| {
            [node.range.low, node.range.high].map(|end| end as f32 * public(node.scale))
        };
        self.program
            .feeds()
            .into_iter()
            .map(ends)
            .fold((0.0, 0.0), |(low, high), ends| (ends[0].min(low), ends[1].max(high)))
    }

    /// The input as integers within the plan's range, and how many elements were clamped into it.
    /// A server would see a failure, so no plan can make one depend on a finite value.
    #[doc(hidden)]
    pub fn encode(&self, row: &[f32]) -> anyhow::Result<(Vec<i64>, usize)> {
        anyhow::ensure!(
            row.iter().all(|x| !x.is_nan()),
            ErrorKind::Input.says("the input holds NaN or infinity")
        );
        self.encode_allowing_missing(row)
    }

    /// As [`Self::encode`]. NaN goes to the model's imputer, or else is zero.
    #[doc(hidden)]
    pub fn encode_allowing_missing(&self, row: &[f32]) -> anyhow::Result<(Vec<i64>, usize)> {
        anyhow::ensure!(
            row.len() == self.input.dims.iter().product::<usize>(),
            ErrorKind::Input.says(format!(
                "the input has {} elements, but the model takes {:?}",
                row.len(),
                self.input.dims
            ))
        );
        anyhow::ensure!(
            row.iter().all(|x| !x.is_infinite()),
            ErrorKind::Input.says("the input holds NaN or infinity")
        );
        let mut fed = match &self.prefix {
            Some(prefix) => prefix.run(row),
            None => row.iter().map(|&x| float::zero_if_nan(x)).collect(),
        };
        self.input.units.standardize(&mut fed);
        Ok(self.program.quantize_input(&fed))
    }

    /// Whether the model fills in missing values itself.
    #[doc(hidden)]
    pub fn imputes(&self) -> bool {
        self.prefix.as_ref().is_some_and(Prefix::imputes)
    }

    /// Whether the range flag is among the revealed integers, and raised.
    #[doc(hidden)]
    pub fn is_flagged(&self, revealed: &[Vec<i64>]) -> bool {
        self.has_range_flag && revealed.last().is_some_and(|flag| flag != &[0])
    }

    /// The answer that the revealed integers stand for. Whatever a server sent, its classes exist and its
    /// numbers are finite.
    #[doc(hidden)]
    pub fn decode(&self, revealed: &[Vec<i64>]) -> Answer {
        let mut outputs = Vec::new();
        for ((value, levels), format) in self.program.outputs().zip(revealed).zip(&self.outputs) {
            let node = &self.program[value];
            if let Op::RevealLabel { classes } = node.op {
                let index = |&place: &i64| format.tail.index(place.clamp(0, classes as i64 - 1) as usize);
                if let ([only], [_]) = (&levels[..], &self.outputs[..]) {
                    return Answer::Label(index(only));
                }
                outputs.push(levels.iter().map(|place| index(place) as f32).collect());
                continue;
            }
            let mut reals: Vec<f32> =
                levels.iter().map(|&level| float::finite(level as f32 * public(node.scale))).collect();
            format.finish(&mut reals);
            outputs.push(reals);
        }
        Answer::Outputs(outputs)
    }

    /// Sets per-token outputs to zero where a position is not `real`, since the model's values there mean nothing.
    #[doc(hidden)]
    pub fn clear_padding(&self, answer: &mut Answer, real: &[bool]) {
        if let Answer::Outputs(outputs) = answer {
            self.outputs.iter().zip(outputs).for_each(|(format, values)| format.clear_padding(values, real));
        }
    }
}

impl Program {
    /// The nodes that give the input its scales and ranges, each with its first element: the feeds, or else the input.
    pub fn feeds(&self) -> Vec<(usize, &Node)> {
        let feeds = self
            .nodes
            .iter()
            .filter_map(|node| if let Op::Feed { start } = node.op { Some((start, node)) } else { None });
        let feeds = Vec::from_iter(feeds);
        if feeds.is_empty() { vec![(0, &self.nodes[0])] } else { feeds }
    }

    /// The input's integers for standardized `values`, and how many were clamped or undefined.
    pub fn quantize_input(&self, values: &[f32]) -> (Vec<i64>, usize) {
        let (mut levels, mut clamped, whole) = (vec![0; values.len()], 0, self.nodes[0].range);
        for (start, node) in self.feeds() {
            let (low, high) = (node.range.low.max(whole.low), node.range.high.min(whole.high));
            for (slot, &x) in levels[start..].iter_mut().zip(&values[start..][..node.shape.volume()]) {
                let level =
                    float::rounded(float::standardized(float::zero_if_nan(x), 0.0, public(node.scale)));
                *slot = level.clamp(low, high);
                // One step is the rounding of the range's own ends.
                clamped += usize::from((level.abs_diff(*slot) > 1) | x.is_nan());
            }
        }
        (levels, clamped)
    }
}

/// For a program that was written as text: its input and outputs are flat, and nothing is tuned.
#[doc(hidden)]
impl From<Program> for Plan {
    fn from(program: Program) -> Self {
        let dims = |value: Value| vec![program[value].shape.volume()];
        let input = InputFormat::plain(dims(Value(0)), false);
        let output = |value| OutputFormat::new("", dims(value), Tail::None);
        let outputs = program.outputs().map(output).collect();
        Self {
            program,
            input,
            prefix: None,
            outputs,
            has_range_flag: false,
            labels: Vec::new(),
            ot: [OtSource::SoftSpoken; 2],
            network: Network::LAN,
            shorter: Vec::new(),
            former_ids: Vec::new(),
        }
    }
}

/// The verifier has checked that the input, its feeds and the outputs have public scales.
fn public(scale: Scale) -> f32 {
    match scale {
        Scale::Public(scale) => scale,
        Scale::Secret { .. } => f32::NAN,
    }
}
