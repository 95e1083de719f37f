//! The public plan, and the answers that it gives.

use crate::format::{OutputFormat, Tail, top_class};
use crate::network::Network;
use crate::ot::OtSource;
use crate::prefix::Prefix;
use crate::program::{Op, Program, Value};
use crate::shorter::{self, Shorter};
use serde::{Deserialize, Serialize};
use ufo_io::InputFormat;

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
