//! Post-training quantization: the float graph becomes a program of integer ops, layer by layer.
//!
//! The float graph and the integer one run side by side on the calibration inputs, so each layer
//! is fitted to the errors that the layers before it really make.

mod activation;
mod builder;

mod codebooks;
mod convolution;

mod histogram;
mod job;
mod layer;
mod memo;
mod mode;
mod narrow;
mod nonlinear;
mod ops;
pub mod outline;
mod regression;
mod skip;
mod steep;
mod steps;
mod table;
mod ties;
mod uniform;
mod weight_error;
pub mod widths;

pub use builder::Tensor;
pub use codebooks::Rounder;
pub use job::Job;
pub use memo::Memo;
pub use mode::Mode;
pub use regression::Regression;
pub use uniform::{SYNTHETIC_BITS, uniform};
pub use weight_error::best_codebook;

use crate::backend::rings;
use crate::frontend::float::{Graph, Op as FloatOp};

use crate::progress::Step;
use activation::{Activation, Goal};
use anyhow::{Result, ensure};
use builder::{Builder, Meaning};
use memo::{Floats, State};
use outline::{Layer, Role};
use rayon::prelude::*;
use std::collections::HashMap;
use std::sync::Arc;
use ufo_ir::Weights;
use ufo_ir::linear::Algorithm;
use ufo_ir::program::{Op, Program, Value};
use ufo_ir::range::Range;
use widths::{EDGE_BITS, Width};

const STEEP_INPUT_BITS: u32 = 20;

/// The quantized graph: one node per linear op, requantization or pool, and no conversions yet.
#[derive(Clone)]
pub struct Quantized {
    pub program: Program,
    pub weights: Weights,
    pub sites: Vec<Site>,
}

/// A linear op, and the float node whose width it has.
#[derive(Clone, Copy)]
pub struct Site {
    pub value: Value,
    pub float_node: usize,
    pub is_skip: bool,
}

/// A convolution's weights before they were rounded, in units of its levels.
pub struct Latent {
    pub value: Value,
    pub levels: Vec<f32>,
}

/// A convolution as it is quantized, and a way to pose it for another algorithm.
pub type Posed<'a> = (&'a Regression, &'a dyn Fn(Algorithm) -> Regression);

/// Is shown each convolution's float node and its input.
pub type Survey<'a> = dyn FnMut(usize, &Tensor, Posed) + Sync + 'a;

impl<'a> Job<'a> {
    /// Quantizes only to show every convolution to `survey`.
    pub fn survey(self, widths: &'a [Width], survey: &'a mut Survey<'a>) -> Result<()> {
        Quantizer { survey: Some(survey), ..Quantizer::new(self, widths) }.run().map(drop)
    }

    pub fn quantize(self, widths: &'a [Width]) -> Result<Quantized> {
        Quantizer::new(self, widths).run().map(|(quantized, _)| quantized)
    }

    /// As [`Self::quantize`], for training.
    pub fn quantize_with_latents(self, widths: &'a [Width]) -> Result<(Quantized, Vec<Latent>)> {
        Quantizer { keeps_latents: true, ..Quantizer::new(self, widths) }.run()
    }
}

struct Quantizer<'a> {
    job: Job<'a>,
    graph: &'a Graph,
    widths: &'a [Width],
    demands: Vec<(u32, u32)>,
    representative: bool,
    builder: Builder,
    /// Per float node and calibration input; emptied after the last use, like `tensors`.
    floats: Vec<Floats>,
    tensors: Vec<Option<Tensor>>,
    narrowed: HashMap<(usize, u32), Tensor>,
    survey: Option<&'a mut Survey<'a>>,
    sites: Vec<Site>,
    keeps_latents: bool,
    latents: Vec<Latent>,
}

impl<'a> Quantizer<'a> {
    fn new(job: Job<'a>, widths: &'a [Width]) -> Self {
        Self {
            job,
            graph: job.graph,

            widths,
            demands: widths::demands(job.graph, widths),
            representative: job.samples.are_representative(),
            builder: Builder::default(),
            floats: Vec::new(),
            tensors: Vec::new(),
            narrowed: HashMap::new(),
            survey: None,
            sites: Vec::new(),
            keeps_latents: false,
            latents: Vec::new(),
        }
    }

    fn run(mut self) -> Result<(Quantized, Vec<Latent>)> {
        let (last_uses, progress) = (self.last_uses(), &self.job.options.progress);
        let memo = self.job.memo.filter(|_| self.survey.is_none());
        if let Some(state) = memo.and_then(|memo| memo.resume(self.widths, &self.demands)) {
            State {
                builder: self.builder,
                floats: self.floats,
                tensors: self.tensors,
                narrowed: self.narrowed,
                sites: self.sites,
            } = state;
        }
        progress.begin(
            if self.survey.is_some() { Step::Survey } else { Step::Quantize },
            self.graph.nodes.len() - self.floats.len(),
        );
        for index in self.floats.len()..self.graph.nodes.len() {
            progress.advance()?;
            let floats = match self.job.memo.filter(|_| self.graph.product(index).is_some()) {
                Some(memo) => memo.floats(index, || self.float_values(index))?,
                None => self.float_values(index)?,
            };
            self.floats.push(floats);
            let tensor = self.node(index);
            self.tensors.push(tensor);
            for done in (0..=index).filter(|&node| last_uses[node] == index) {
                (self.floats[done], self.tensors[done]) = (Floats::default(), None);
                self.narrowed.retain(|key, _| key.0 != done);
            }
            if let Some(memo) = memo.filter(|_| matches!(self.job.outline.roles[index], Role::Layer(_))) {
                let weights = self.builder.weights.codes.iter().map(Vec::len).sum();
                memo.keep((&self.floats, &self.tensors), weights, || State {
                    builder: self.builder.clone(),
                    floats: self.floats.clone(),
                    tensors: self.tensors.clone(),
                    narrowed: self.narrowed.clone(),
                    sites: self.sites.clone(),
                });
            }
        }
        self.graph.outputs.iter().for_each(|&(node, _)| self.reveal(node));
        let mut program = self.builder.program;
        rings::assign(&mut program)?;
        Ok((Quantized { program, weights: self.builder.weights, sites: self.sites }, self.latents))
    }

    /// Per node, the step after which nothing reads it. An absorbed node's reads happen at its layer's end.
    fn last_uses(&self) -> Vec<usize> {
        let (count, consumers) = (self.graph.nodes.len(), self.graph.consumers());
        let (mut computed_at, mut last_uses) = (Vec::from_iter(0..count), vec![0; count]);
        for index in (0..count).rev() {
            last_uses[index] = consumers[index].iter().map(|&user| computed_at[user]).max().unwrap_or(index);
            if let Role::Absorbed = self.job.outline.roles[index] {
                computed_at[index] = last_uses[index];
            }
        }
        self.graph.outputs.iter().for_each(|&(node, _)| last_uses[node] = count);
        last_uses
    }

    fn float_values(&self, index: usize) -> Result<Floats> {
        let (node, (low, high)) = (&self.graph.nodes[index], self.job.samples.range);
        let one = |(row, input): (usize, &Vec<f32>)| {
            let operands: Vec<_> = node
                .inputs
                .iter()
                .map(|&at| (self.graph.nodes[at].shape, &self.floats[at][row][..]))
                .collect();
            let values = if index == 0 {
                input.iter().map(|x| x.clamp(low, high)).collect()
            } else {
                node.op.apply(&operands, node.shape)
            };
            ensure!(
                values.iter().fold(true, |sound, x| sound & (x.abs() < 1e15)),
                "the float model overflows or gives NaN at {:?}; check --mean, --std and --input-range",
                node.name
            );
            Ok(values)
        };
        self.job.samples.calibration.par_iter().enumerate().map(one).collect::<Result<_>>().map(Arc::new)
    }

    fn tensor(&self, node: usize) -> Tensor {
        self.tensors[node].clone().expect("a node is quantized before it is read")
    }

    fn node(&mut self, index: usize) -> Option<Tensor> {
        let (graph, bits) = (self.graph, self.demands[index]);
        let node = &graph.nodes[index];
        let goal = |activation| Goal { node: index, activation, bits, uniform: false };
        Some(match (&self.job.outline.roles[index], &node.op) {
            (Role::Absorbed, _) => return None,
            (Role::Layer(layer), _) if layer.activations.is_empty() && self.job.outline.is_final[index] => {
                self.layer(layer, goal(Activation::Exact))
            }
            (Role::Layer(layer), _) => {
                let ops: Vec<_> = layer.activations.iter().map(|&at| &graph.nodes[at].op).collect();
                self.layer(layer, goal(Activation::of(&ops)))
            }
            (_, FloatOp::Input) => self.input(),
            (_, FloatOp::Mul) => self.multiply(index),
            (_, FloatOp::MaxPool(window)) => self.max_pool(index, window),
            (_, FloatOp::AveragePool { window, counted }) => self.average_pool(index, *window, *counted),
            (_, FloatOp::Layout(layout)) => self.layout(index, layout),
            (_, FloatOp::Concat) => self.concat(index),
            (_, FloatOp::Blend(blend)) => self.blend(index, blend),
            (_, FloatOp::Curve(curve)) if curve.is_steep() => self.steep(index, curve),
            (
                _,
                op @ (FloatOp::Relu | FloatOp::Clip { .. } | FloatOp::Curve(_) | FloatOp::Quantize { .. }),
            ) => self.activation(node.inputs[0], goal(Activation::of(&[op]))),
            (_, FloatOp::Conv(_) | FloatOp::Add) => unreachable!("sums are layers"),
        })
    }

    fn input(&mut self) -> Tensor {
        let (node, (low, high)) = (&self.graph.nodes[0], self.job.samples.range);
        // The input's bits cost nothing, and a steep curve has use for them.
        let is_steep = self.graph.consumers()[0].iter().any(|&reader| self.graph.is_steep(reader));
        let bits = if is_steep { STEEP_INPUT_BITS } else { self.demands[0].1.max(EDGE_BITS) };
        let (low, high, levels) = (low.min(0.0), high.max(0.0), (1 << bits) - 1);
        let (scale, low, high) = self.graph.input_quantizer().unwrap_or_else(|| {
            // Whole steps per pixel value keep 8-bit pictures exact at any width.
            let levels = levels / 255 * 255;
            let scale = (high - low) / levels as f32;
            let low = (low / scale).round() as i32;
            (scale, low, low + levels)
        });
        let encode = |row: &Vec<f32>| {
            row.iter().map(|x| ((x / scale).round_ties_even() as i32).clamp(low, high)).collect()
        };
        let data = self.floats[0].iter().map(encode).collect();
        let scales = vec![scale; node.shape.channels];
        self.builder.begin(Meaning {
            origin: &node.name,
            shape: node.shape,
            scales,
            public: true,
            float_node: None,
        });
        self.builder.input(Range::spanning(low.into(), high.into()), data)
    }

    fn reveal(&mut self, node: usize) {
        let mut tensor = self.tensor(node);
        if !tensor.public {
            let goal = Goal { node, activation: Activation::Exact, bits: self.demands[node], uniform: true };
            tensor = self.layer(&Layer::rescaling(self.graph, node, None), goal);
        }
        self.builder.begin(tensor.rescaled(&self.graph.nodes[node].name, 1.0, None));
        self.builder.push(Op::Reveal, &[tensor.value]);
    }
}
