//! What a client sees of a model: its inputs, its outputs and its identity.

use crate::format::{Classes, OutputFormat, Tail};
use crate::plan::Plan;
use crate::program::Op;
use serde::Serialize;
use ufo_io::{InputFormat, Part, Units, ValueType};

/// One of a model's inputs or outputs.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Tensor {
    /// Empty for a model's only input.
    pub name: String,
    /// For one inference, without the batch axis, and at the plan's longest length.
    pub shape: Vec<usize>,
    /// `float32`, `int64`, `bool` or `str`.
    pub dtype: &'static str,
}

impl Plan {
    pub fn inputs(&self) -> Vec<Tensor> {
        let tensor = |(_, Part { name, dims, value_type, .. })| {
            let dtype = match value_type {
                ValueType::Real => "float32",
                ValueType::Whole => "int64",
                ValueType::Boolean => "bool",
                ValueType::Category => "str",
            };
            Tensor { name, shape: dims, dtype }
        };
        self.input.inputs().into_iter().map(tensor).collect()
    }

    /// As the answers have them, so a plan that reveals only a label has one number.
    pub fn outputs(&self) -> Vec<Tensor> {
        let tensor = |(value, format): (_, &OutputFormat)| {
            let is_label =
                matches!(self.program[value].op, Op::RevealLabel { .. }) && !format.tail.is_index();
            let dtype = match format.classes {
                _ if format.tail == Tail::Boolean => "bool",
                _ if !is_label && !format.tail.is_index() => "float32",
                Classes::Names(_) => "str",
                Classes::Indices | Classes::Numbers(_) => "int64",
            };
            Tensor {
                name: format.name.clone(),
                shape: if is_label { Vec::new() } else { format.dims.clone() },
                dtype,
            }
        };
        self.program.outputs().zip(&self.outputs).map(tensor).collect()
    }

    /// 64 hexadecimal digits that no other plan has. They do not cover the weights.
    pub fn identity(&self) -> String {
        blake3::Hash::from_bytes(self.id()).to_string()
    }

    /// Whether the first output is a long vector for a text, with nothing to say that it holds class scores.
    #[doc(hidden)]
    pub fn gives_embedding(&self) -> bool {
        const MOST_UNNAMED_CLASSES: usize = 32;
        let is_plain = self.labels.is_empty() && self.outputs[0].tail == Tail::None;
        self.input.tokens.is_some() && is_plain && self.classes() > MOST_UNNAMED_CLASSES
    }

    /// Whether the same data is read alike for both plans, and their answers mean the same. Units come from
    /// the calibration and stay inside a plan, so they may differ.
    #[doc(hidden)]
    pub fn has_interface_of(&self, other: &Self) -> bool {
        let interface = |plan: &Self| {
            let input = InputFormat { units: Units::default(), ..plan.input.clone() };
            let output = |format: &OutputFormat| OutputFormat { units: Units::default(), ..format.clone() };
            (input, plan.lengths(), Vec::from_iter(plan.outputs.iter().map(output)), plan.outputs())
        };
        self.labels == other.labels && interface(self) == interface(other)
    }
}
