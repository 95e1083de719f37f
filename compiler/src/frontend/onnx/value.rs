//! An ONNX value during import: a constant, or a variable, which depends on the model's input.

use super::constant::Constant;
use super::view::View;
use anyhow::{Result, bail, ensure};
use std::fmt;
use ufo_ir::format::Tail;

#[derive(Clone, Debug)]
pub enum Value {
    Constant(Constant),
    /// A view of a node of the float graph.
    Variable(Tensor, Deferred),
}

/// A tensor that depends on the input. The node holds one row of the batch.
#[derive(Clone, Debug)]
pub struct Tensor {
    pub node: usize,
    pub view: View,
    /// The model's fixed batch. Above one, it is the first axis, which has size one in the view.
    pub rows: usize,
}

/// Steps that lead from the node's real numbers to the ONNX value, but are no nodes themselves: a
/// last softmax is left to the client, and an integer encoding usually cancels with its decoding.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Deferred {
    pub tail: Tail,
    pub encoding: Option<Encoding>,
}

/// An integer tensor, whose element for the real number `x` is `x / step + zero`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Encoding {
    pub step: f32,
    pub zero: i32,
    /// The least and the greatest integer of the tensor's type.
    pub range: [i32; 2],
}

impl Encoding {
    /// Integers that stand for themselves.
    pub fn plain(range: [f64; 2]) -> Self {
        Self { step: 1.0, zero: 0, range: range.map(|end| end as i32) }
    }

    /// The real number that `integer` stands for.
    pub fn decode(self, integer: f64) -> f64 {
        (integer - f64::from(self.zero)) * f64::from(self.step)
    }
}

impl Deferred {
    pub const NOTHING: Self = Self { tail: Tail::None, encoding: None };

    pub fn ensure_no_tail(self) -> Result<()> {
        ensure!(
            self.tail == Tail::None,
            "it follows the model's last softmax, ArgMax or TopK; cut the model there"
        );
        Ok(())
    }
}

impl Value {
    pub fn dims(&self) -> Vec<usize> {
        match self {
            Self::Constant(constant) => constant.dims.clone(),
            Self::Variable(tensor, _) => tensor.dims(),
        }
    }

    pub fn scalar(value: f32) -> Self {
        Self::Constant(Constant::scalar(value))
    }

    /// The tensor of a variable with no deferred steps, which is what most operators need.
    pub fn real(&self) -> Result<&Tensor> {
        let Self::Variable(tensor, deferred) = self else {
            bail!("its operand does not depend on the input; fold such nodes before exporting")
        };
        deferred.ensure_no_tail()?;
        ensure!(
            deferred.encoding.is_none(),
            "it computes on integers; use floats, or quantize in QDQ format"
        );
        Ok(tensor)
    }
}

impl From<Tensor> for Value {
    fn from(tensor: Tensor) -> Self {
        Self::Variable(tensor, Deferred::NOTHING)
    }
}

impl From<Constant> for Value {
    fn from(constant: Constant) -> Self {
        Self::Constant(constant)
    }
}

impl Tensor {
    /// The shape as the model sees it.
    pub fn dims(&self) -> Vec<usize> {
        let mut dims = self.view.dims.clone();
        dims.iter_mut().take(1).for_each(|batch| *batch *= self.rows);
        dims
    }

    pub fn rank(&self) -> usize {
        self.view.dims.len()
    }

    /// The same view of another node.
    pub fn at(&self, node: usize) -> Self {
        Self { node, ..self.clone() }
    }

    pub fn with(&self, node: usize, view: View) -> Self {
        Self { node, view, rows: self.rows }
    }

    /// Refuses a step that treats the first axis as anything but a batch, if there is a batch.
    pub fn ensure_rows_apart(&self, apart: bool) -> Result<()> {
        ensure!(apart || self.rows == 1, MixesRows(self.rows));
        Ok(())
    }

    /// One row's share of a shape as the model sees it.
    pub fn row_dims(&self, dims: &[usize]) -> Result<Vec<usize>> {
        self.ensure_rows_apart(dims.first() == Some(&self.rows))?;
        let mut dims = dims.to_vec();
        dims.iter_mut().take(1).for_each(|batch| *batch /= self.rows);
        Ok(dims)
    }

    pub fn reshape(&self, dims: &[usize]) -> Result<Self> {
        let volume: usize = self.dims().iter().product();
        ensure!(
            super::constant::volume(dims)? == volume,
            "the shape {:?} cannot become {dims:?}",
            self.dims()
        );
        Ok(self.with(self.node, self.view.reshape(self.row_dims(dims)?)))
    }
}

/// The error of a model whose fixed batch cannot be taken one row at a time.
#[derive(Debug)]
pub struct MixesRows(pub usize);

impl fmt::Display for MixesRows {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(
            f,
            "it mixes the {} rows of the batch, but each inference is one row; export with batch 1",
            self.0
        )
    }
}

impl std::error::Error for MixesRows {}
