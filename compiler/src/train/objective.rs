//! The loss: how far the integer network's outputs, and its last feature map, are from the float model's.

use super::lanes::{LANES, interleave, lane};
use super::student::public_scale;
use crate::frontend::float::Graph;
use crate::quantize::Quantized;
use rand::{RngExt, rngs::StdRng};
use std::array::from_fn;
use ufo_ir::format::{OutputFormat, Tail};
use ufo_ir::program::{Op, Program, Scale, Value};

/// Softens class scores, so that the runners-up carry weight (Hinton et al., 2015).
const TEMPERATURE: f32 = 4.0;
/// The feature map's loss at the start, against the outputs'.
const FEATURE_SHARE: f32 = 5.0;

/// A value that is trained to match a node of the float graph.
pub struct LossTerm {
    pub value: Value,
    pub float_node: usize,
    /// Class scores are compared after this softmax; all else by squared distance.
    softmax: Option<Tail>,
    /// A feature map's scales per channel. An output's scale is trained, so it is read from the program.
    scales: Option<Vec<f32>>,
    /// Of the loss at the start; the outputs' add up to one.
    share: f32,
    weight: f32,
}

/// The model's outputs in order, and then the feature map if there is one.
pub fn targets(graph: &Graph, quantized: &Quantized, classifies: bool) -> Vec<LossTerm> {
    let output = |(at, (value, (node, format))): (usize, (Value, &(usize, OutputFormat)))| {
        let softmax = match format.tail {
            Tail::Softmax { size, inner } | Tail::LogSoftmax { size, inner } => Some((size, inner)),
            Tail::ArgMax { size, .. } | Tail::TopK { size, .. } => Some((size, 1)),
            Tail::None if classifies && at == 0 => Some((graph.nodes[*node].shape.volume(), 1)),
            Tail::None | Tail::Sigmoid | Tail::Boolean => None,
        };
        let softmax = softmax.map(|(size, inner)| Tail::LogSoftmax { size, inner });
        LossTerm {
            value,
            float_node: *node,
            softmax,
            scales: None,
            share: 1.0 / graph.outputs.len() as f32,
            weight: 1.0,
        }
    };
    let outputs = quantized.program.outputs().zip(&graph.outputs).enumerate().map(output);
    outputs.chain(last_feature_map(graph, quantized)).collect()
}

/// A few scores say little about each weight; the map that they are pooled from says far more.
fn last_feature_map(graph: &Graph, Quantized { program, weights, .. }: &Quantized) -> Option<LossTerm> {
    program.iter().rev().find_map(|(value, node)| {
        let Scale::Secret { table, .. } = node.scale else { return None };
        let table = &weights.scales[table as usize];
        let float_node = table.float_node? as usize;
        let is_map = node.shape.area() > 1 && node.shape == graph.nodes[float_node].shape;
        (is_map && (node.op.yields_bits() || matches!(node.op, Op::Offset(_) | Op::Interpolate(_)))).then(
            || LossTerm {
                value,
                float_node,
                softmax: None,
                scales: Some(table.scales.clone()),
                share: FEATURE_SHARE,
                weight: 1.0,
            },
        )
    })
}

impl LossTerm {
    pub fn is_output(&self) -> bool {
        self.scales.is_none()
    }

    pub fn is_scores(&self) -> bool {
        self.softmax.is_some()
    }

    /// Scales the loss, whatever its unit is, so that `initial` becomes this target's share.
    pub fn normalize(&mut self, initial: f32) {
        self.weight *= self.share / initial.max(1e-20);
    }

    /// The weighted loss, summed over lanes, and its gradient with respect to the integers.
    pub fn compare(&self, program: &Program, integers: &[f32], floats: &[f32]) -> (f32, Vec<f32>) {
        let (reals, mut loss) = (self.scaled(program, integers.to_vec(), 1.0), 0.0);
        let gradient = if let Some(softmax) = self.softmax {
            let (ours, theirs) = (log_probabilities(softmax, &reals), log_probabilities(softmax, floats));
            let slope = |(ours, theirs): (&f32, &f32)| {
                loss += TEMPERATURE * TEMPERATURE * theirs.exp() * (theirs - ours);
                TEMPERATURE * (ours.exp() - theirs.exp())
            };
            ours.iter().zip(&theirs).map(slope).collect()
        } else {
            let errors: Vec<f32> = reals.iter().zip(floats).map(|(real, float)| real - float).collect();
            loss = errors.iter().map(|error| error * error / 2.0).sum();
            errors
        };
        (self.weight * loss, self.scaled(program, gradient, self.weight))
    }

    /// A random gradient whose covariance is the loss's Hessian. Squares of what it propagates to
    /// then estimate the diagonal of the Gauss-Newton matrix.
    pub fn probe(&self, program: &Program, floats: &[f32], rng: &mut StdRng) -> Vec<f32> {
        let mut probe: Vec<f32> = floats.iter().map(|_| if rng.random() { 1.0 } else { -1.0 }).collect();
        if let Some(softmax @ Tail::LogSoftmax { size, inner }) = self.softmax {
            let chances: Vec<f32> = log_probabilities(softmax, floats).iter().map(|log| log.exp()).collect();
            probe.iter_mut().zip(&chances).for_each(|(sign, chance)| *sign *= chance.sqrt());
            let stride = inner * LANES;
            for (probe, chances) in
                probe.chunks_exact_mut(size * stride).zip(chances.chunks_exact(size * stride))
            {
                for start in 0..stride {
                    let classes = (start..probe.len()).step_by(stride);
                    let sum: f32 = classes.clone().map(|at| probe[at]).sum();
                    classes.for_each(|at| probe[at] -= chances[at] * sum);
                }
            }
        }
        self.scaled(program, probe, self.weight.sqrt())
    }

    /// `data` times `factor` and each channel's scale.
    fn scaled(&self, program: &Program, mut data: Vec<f32>, factor: f32) -> Vec<f32> {
        let node = &program[self.value];
        for (channel, plane) in data.chunks_exact_mut(node.shape.area() * LANES).enumerate() {
            let scale = self.scales.as_ref().map_or_else(|| public_scale(node), |scales| scales[channel]);
            plane.iter_mut().for_each(|x| *x *= scale * factor);
        }
        data
    }
}

fn log_probabilities(softmax: Tail, scores: &[f32]) -> Vec<f32> {
    interleave(&from_fn(|at| {
        let mut softened: Vec<f32> = lane(scores, at).map(|score| score / TEMPERATURE).collect();
        softmax.apply(&mut softened);
        softened
    }))
}
