//! What the client computes along axes: reductions, running sums, softmaxes and normalizations.

use super::{Clear, Client, Content};
use crate::frontend::onnx::constant::around;
use crate::frontend::onnx::element::ElementType;
use anyhow::Result;
use ufo_ir::geometry::Layout;
use ufo_ir::prefix::Binary::{self, Add, Divide, Equal, Max, Min, Multiply, Subtract};
use ufo_ir::prefix::{Operation, Unary};

impl Client {
    /// Brings `axes` down to size one.
    pub fn reduce(&mut self, x: &Clear, axes: &[usize], join: Binary) -> Result<Clear> {
        axes.iter().try_fold(x.clone(), |x, &axis| {
            self.ensure_rows_apart(axis)?;
            let mut dims = x.dims.clone();
            dims[axis] = 1;
            let result = self.push(
                Operation::Fold { join, dims: around(&x.dims, axis), is_running: false },
                &[&x],
                dims,
                x.element_type,
            )?;
            Ok(if x.holds_flags() && join != Add {
                Clear { content: Content::Flags, ..result }
            } else {
                result
            })
        })
    }

    pub fn mean(&mut self, x: &Clear, axes: &[usize]) -> Result<Clear> {
        let sum = self.reduce(x, axes, Add)?;
        let mean =
            self.with_number(Divide, &sum, axes.iter().map(|&axis| x.dims[axis] as f64).product::<f64>())?;
        if x.is_whole() { self.truncate(&mean) } else { Ok(mean) }
    }

    pub fn sum_of_squares(&mut self, x: &Clear, axes: &[usize]) -> Result<Clear> {
        let squares = self.binary(Multiply, x, x)?;
        self.reduce(&squares, axes, Add)
    }

    pub fn running_sum(
        &mut self,
        x: &Clear,
        axis: usize,
        is_exclusive: bool,
        is_reversed: bool,
    ) -> Result<Clear> {
        self.ensure_rows_apart(axis)?;
        let dims = around(&x.dims, axis);
        let turn = |client: &mut Self, x: &Clear| match is_reversed {
            true => client.layout(
                x,
                Layout::Select { dims, picks: (0..dims[1] as u32).rev().map(Some).collect() },
                x.dims.clone(),
            ),
            false => Ok(x.clone()),
        };
        let terms = turn(self, x)?;
        let sums = self.push(
            Operation::Fold { join: Add, dims, is_running: true },
            &[&terms],
            x.dims.clone(),
            x.element_type,
        )?;
        let sums = turn(self, &sums)?;
        if is_exclusive { self.binary(Subtract, &sums, x) } else { Ok(sums) }
    }

    /// The first or `last` place of the maximum or minimum.
    pub fn place_of(&mut self, x: &Clear, axis: usize, extreme: Binary, last: bool) -> Result<Clear> {
        let best = self.reduce(x, &[axis], extreme)?;
        let (is_best, places) = (self.binary(Equal, x, &best)?, self.places(&x.dims, axis)?);
        let beyond = self.number(if last { -1.0 } else { x.dims[axis] as f64 })?;
        let candidates = self.choose(&is_best, &places, &beyond)?;
        let place = self.reduce(&candidates, &[axis], if last { Max } else { Min })?;
        Ok(Clear { element_type: ElementType::integer(64, true), content: Content::Any, ..place })
    }

    pub fn softmax(&mut self, x: &Clear, axes: &[usize], is_log: bool) -> Result<Clear> {
        let top = self.reduce(x, axes, Max)?;
        let below = self.binary(Subtract, x, &top)?;
        let powers = self.unary(Unary::Exp, &below)?;
        let sum = self.reduce(&powers, axes, Add)?;
        let logarithm = self.unary(Unary::Log, &sum)?;
        if is_log { self.binary(Subtract, &below, &logarithm) } else { self.binary(Divide, &powers, &sum) }
    }

    /// To a mean square of one, and if `centred` to a mean of zero.
    pub fn standardize(&mut self, x: &Clear, axes: &[usize], centred: bool, epsilon: f32) -> Result<Clear> {
        let mean = if centred { self.mean(x, axes)? } else { self.number(0.0)? };
        let deviations = self.binary(Subtract, x, &mean)?;
        let squares = self.binary(Multiply, &deviations, &deviations)?;
        let variance = self.mean(&squares, axes)?;
        let padded = self.with_number(Add, &variance, epsilon)?;
        let size = self.unary(Unary::Sqrt, &padded)?;
        self.binary(Divide, &deviations, &size)
    }
}
