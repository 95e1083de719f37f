//! The integer graph so far, and which of its values stands for each float node.

use super::builder::{Builder, Tensor};
use super::calibration::elements;
use super::decisions::Decisions;
use crate::backend::rings;
use anyhow::Result;
use std::collections::HashMap;
use ufo_ir::Weights;
use ufo_ir::program::{Program, Value};

/// The quantized graph: one node per linear op, requantization or pool, and no conversions yet.
#[derive(Clone)]
pub struct Quantized {
    pub program: Program,
    pub weights: Weights,
    pub sites: Vec<LinearSite>,
    pub operands: Vec<OperandSite>,
    pub(super) decisions: Decisions,
}

/// A value that an op without weights reads, and the float node whose width sets its own.
#[derive(Clone, Copy)]
pub struct OperandSite {
    pub value: Value,
    pub float_node: usize,
}

/// A linear op, and the float node whose width it has.
#[derive(Clone, Copy)]
pub struct LinearSite {
    pub value: Value,
    pub float_node: usize,
    pub is_skip: bool,
}

#[derive(Clone, Default)]
pub struct IntegerGraph {
    pub builder: Builder,
    pub sites: Vec<LinearSite>,
    pub operands: Vec<OperandSite>,
    /// Narrower copies, by float node and by bits without and with headroom, so that readers at one width share one.
    pub narrowed: HashMap<(usize, [u32; 2]), Tensor>,
    /// Per float node; `None` for one that a layer absorbed, or that was released.
    tensors: Vec<Option<Tensor>>,
}

impl IntegerGraph {
    /// The float `node` at the width that it was computed in.
    pub fn tensor(&self, node: usize) -> Tensor {
        self.tensors[node].clone().expect("a node is quantized before it is read")
    }

    /// Notes what stands for the next float node.
    pub fn record(&mut self, tensor: Option<Tensor>) {
        self.tensors.push(tensor);
    }

    /// Frees the calibration values of a float node that nothing will read again.
    pub fn release(&mut self, node: usize) {
        self.tensors[node] = None;
        self.narrowed.retain(|&(source, _), _| source != node);
    }

    /// The number of weights and calibration values that are held.
    pub fn elements(&self) -> usize {
        let values: usize = self.tensors.iter().flatten().map(|tensor| elements(&tensor.data)).sum();
        values + elements(&self.builder.weights.codes)
    }

    pub fn finish(self) -> Result<Quantized> {
        let mut program = self.builder.program;
        rings::assign(&mut program)?;
        Ok(Quantized {
            program,
            weights: self.builder.weights,
            sites: self.sites,
            operands: self.operands,
            decisions: self.builder.decisions,
        })
    }
}
