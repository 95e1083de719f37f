//! The client's part of the model: what depends only on its input and on public constants.
//!
//! The client computes it in the clear, in floats, before it quantizes. It comes from the server, so
//! it is verified and its work is bounded. No value can make it fail, or change its branches or the
//! memory that it touches. What is undefined becomes NaN.

mod check;
mod math;
mod run;

use crate::geometry::{Layout, Shape, Window};
use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Prefix {
    /// In execution order.
    pub steps: Vec<Step>,
    /// The steps whose values, one after another, are the network's input.
    pub feeds: Vec<usize>,
    /// The nodes that the model's owner made public.
    pub public_until: Vec<String>,
}

/// A flat tensor.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Step {
    pub operation: Operation,
    /// Earlier steps.
    pub operands: Vec<usize>,
    pub length: usize,
    /// Whole numbers are kept as doubles, and all others are rounded to 32-bit floats.
    pub is_whole: bool,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Operation {
    /// Elements of the user's row.
    Input {
        start: usize,
    },
    Constant(Vec<f64>),
    Layout(Layout),
    Concat,
    Unary(Unary),
    /// Here and in `Where`, an operand of one element stands for as many as the others have.
    Binary(Binary),
    /// The second operand where the first is not zero, and else the third.
    Where,
    /// Joins the elements along the middle axis of `dims`. If it `is_running`, it keeps every partial result.
    Fold {
        join: Binary,
        dims: [usize; 3],
        is_running: bool,
    },
    /// Picks along the middle axis of `dims`, by the second operand.
    Gather {
        dims: [usize; 3],
    },
    /// A batch of products of a `rows × inner` and an `inner × columns` matrix.
    Product {
        rows: usize,
        inner: usize,
        columns: usize,
    },
    /// See [`Window::unfold`].
    Unfold {
        window: Window,
        input: Shape,
    },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Unary {
    Abs,
    Floor,
    /// To the nearest integer, and to the even one of two.
    Round,
    Sqrt,
    Exp,
    Log,
    Sin,
    Cos,
    Erf,
    IsNan,
}

/// A comparison gives 0 or 1.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Binary {
    Add,
    Subtract,
    Multiply,
    Divide,
    Max,
    Min,
    Equal,
    Less,
}

impl Prefix {
    /// Whether it looks for missing values, as an imputer does.
    pub fn imputes(&self) -> bool {
        self.steps.iter().any(|step| step.operation == Operation::Unary(Unary::IsNan))
    }

    /// The number of elements that the network gets.
    pub fn fed_length(&self) -> usize {
        self.feeds.iter().map(|&step| self.steps[step].length).fold(0, usize::saturating_add)
    }
}
