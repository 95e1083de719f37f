//! One layer's options, each with its estimated loss and bytes.

use super::profile::WeightProfile;
use super::sensitivity::Gradients;
use crate::backend::tune::{self, Tuning};
use crate::quantize::Job;
use crate::quantize::widths::{self, EDGE_BITS, WIDEST, Width};
use crate::quantize::{Convolution, Precision, Regression};
use serde::Serialize;
use std::collections::HashMap;
use ufo_ir::geometry::Shape;
use ufo_ir::linear::Algorithm;
use ufo_ir::program::{Op, Saturation};
use ufo_ir::range::{MAX_RING, Range};

const WIDTHS: [u32; 10] = [2, 3, 4, 5, 6, 7, 8, 9, 10, WIDEST];
/// An activation shares its step with the weights before it, so it is seldom at its own best scale.
const SHARED_STEP_PENALTY: f64 = 1.5;
/// The ring that a skip is priced in; its layer's own is another group's choice.
const SKIP_RING: u32 = 16;
const TYPICAL_RING: u32 = 20;

/// Roughly what a norm or attention sends for one more bit in one element that it reads.
const BYTES_PER_OPERAND_BIT: f64 = 9.0;

/// The options of one convolution, skip connection, norm or product of attention.
#[derive(Clone, Debug, Serialize)]
pub struct LayerOptions {
    /// The ONNX node.
    pub node: String,
    /// The average Hessian trace of a convolution's weights, in the algorithm that was taken.
    pub hessian_trace: Option<f64>,
    /// The estimated loss at 4 bits, or the nearest width on offer, by which layers can be ranked.
    pub sensitivity: f64,
    /// The last is as wide as any.
    pub options: Vec<LayerOption>,
    /// An index into `options`.
    pub taken: usize,
    #[serde(skip)]
    pub(super) float_node: usize,
}

#[derive(Clone, Copy, Debug, Serialize)]
pub struct LayerOption {
    /// Only a convolution has them.
    pub weight_bits: Option<u32>,
    pub input_bits: u32,
    pub winograd: bool,
    /// Both are estimates.
    pub loss: f64,
    pub bytes: f64,
    #[serde(skip)]
    pub(super) trace: f64,
}

impl LayerOptions {
    /// The index of the cheapest option with at least these `bits`, or as many as are on offer.
    pub(super) fn cheapest_with(&self, bits: u32) -> usize {
        let enough = (0..self.options.len()).filter(|&at| self.has(self.options[at], bits));
        enough
            .min_by(|&a, &b| self.options[a].bytes.total_cmp(&self.options[b].bytes))
            .expect("a layer has options")
    }

    fn has(&self, option: LayerOption, bits: u32) -> bool {
        let widest = self.options[self.options.len() - 1];
        option.input_bits >= bits.min(widest.input_bits)
            && option.weight_bits >= widest.weight_bits.map(|widest| bits.min(widest))
    }

    /// For a layer whose estimates cannot be believed.
    pub(super) fn keep_at_least(&mut self, bits: u32) {
        self.options = self.options.iter().copied().filter(|&option| self.has(option, bits)).collect();
    }

    /// Drops the options that save no more than `bytes` against the widest.
    pub(super) fn forgo_savings(&mut self, bytes: f64) {
        let widest = self.options[self.cheapest_with(WIDEST)].bytes;
        let is_kept = |option: &LayerOption| option.bytes < widest - bytes || self.has(*option, WIDEST);
        self.options = self.options.iter().copied().filter(is_kept).collect();
    }
}

/// The widths from `least` up, or the one that the user fixed.
fn candidate_widths(fixed: Option<u32>, least: u32) -> Vec<u32> {
    fixed.map_or(WIDTHS.into_iter().filter(|&bits| bits >= least).collect(), |bits| vec![bits.max(least)])
}

/// `skips` read the same value at the same width.
pub fn convolution(
    job: Job,
    convolution: &Convolution,
    fine: Width,
    direct: &Regression,
    (gradients, skips): (&Gradients, &[&Gradients]),
) -> LayerOptions {
    let (node, input) = (convolution.node, &convolution.input);
    let least = if job.partition.is_edge(node) { EDGE_BITS } else { 2 };
    let trained = job.graph.product(node).and_then(|conv| conv.trained_bits);
    let weight_widths =
        candidate_widths(job.options.weight_bits.or(trained.map(|_| fine.weight_bits)), least);
    let is_wide = input.precision == Precision::Wide;
    let surplus = if is_wide { input.range.level_bits().saturating_sub(fine.operand_bits) } else { 0 };
    let operand_loss = |bits| {
        let readers = [gradients].into_iter().chain(skips.iter().copied());
        (
            bits,
            SHARED_STEP_PENALTY
                * readers
                    .map(|reader| match surplus {
                        0 => reader.operand_loss(bits, job.samples.are_representative()),
                        _ => reader.finer_loss(bits as i32 - fine.operand_bits as i32),
                    })
                    .sum::<f64>(),
        )
    };
    let operand_losses: Vec<_> =
        candidate_widths(job.options.act_bits, least).into_iter().map(operand_loss).collect();
    let (mut options, mut lifts) = (Vec::new(), HashMap::new());
    for algorithm in widths::algorithms(job.graph, node, job.options) {
        let winograd = matches!(algorithm, Algorithm::Winograd { .. });
        let mut prices = HashMap::new();
        let mut price = |weight_bits, ring: u32| {
            let spec = widths::linear_spec(job.graph, node, Width { weight_bits, ..fine }, ring);
            *prices.entry((weight_bits, ring)).or_insert_with(|| {
                spec.price(algorithm, job.tuning()).bytes
                    + requantization(spec.output, (ring, 2), 3, job.tuning())
            })
        };
        let other = winograd.then(|| convolution.fit(algorithm));
        let profile =
            WeightProfile::new(job, other.as_ref().unwrap_or(direct), input, gradients, &weight_widths);
        for (&(weight_bits, weight_loss, norm_bits), &(input_bits, operand_loss)) in profile
            .widths
            .iter()
            .flat_map(|weights| operand_losses.iter().map(move |operand| (weights, operand)))
        {
            // The ring is the estimate rounded up, which is half a bit more on average.
            let ring =
                (norm_bits + f64::from(input_bits + surplus) + 0.5).clamp(2.0, f64::from(MAX_RING - 1));
            let (below, above) = (price(weight_bits, ring as u32), price(weight_bits, ring as u32 + 1));
            let key = (input_bits, ring.round() as u32);
            let lifted = if input.public {
                0.0
            } else {
                *lifts.entry(key).or_insert_with(|| lift(input.shape, key.0, key.1, job.tuning()))
            };
            let bytes = below + (above - below) * ring.fract() + lifted;
            options.push(LayerOption {
                weight_bits: Some(weight_bits),
                input_bits,
                winograd,
                loss: weight_loss + operand_loss,
                bytes,
                trace: profile.trace,
            });
        }
    }
    layer_options(job, node, options)
}

pub fn skip(job: Job, node: usize, terms: &[&Gradients]) -> LayerOptions {
    let fixed = job.options.residual_bits.or(job.options.act_bits.map(|bits| job.options.skip_bits(bits)));
    let option = |input_bits| LayerOption {
        weight_bits: None,
        input_bits,
        winograd: false,
        loss: terms
            .iter()
            .map(|term| SHARED_STEP_PENALTY * term.operand_loss(input_bits, job.samples.are_representative()))
            .sum(),
        bytes: terms.len() as f64
            * lift(job.graph.nodes[node].shape, input_bits, SKIP_RING.max(input_bits + 4), job.tuning()),
        trace: 0.0,
    };
    layer_options(job, node, candidate_widths(fixed, 2).into_iter().map(option).collect())
}

/// For a norm or one of attention's products, whose `operands` were measured at the width `fine`.
pub fn without_weights(job: Job, node: usize, fine: Width, operands: &[&Gradients]) -> LayerOptions {
    let elements: usize =
        job.graph.nodes[node].inputs.iter().map(|&input| job.graph.nodes[input].shape.volume()).sum();
    let option = |input_bits: u32| LayerOption {
        weight_bits: None,
        input_bits,
        winograd: false,
        loss: operands
            .iter()
            .map(|operand| operand.finer_loss(input_bits as i32 - fine.operand_bits as i32))
            .sum(),
        bytes: BYTES_PER_OPERAND_BIT * elements as f64 * f64::from(input_bits),
        trace: 0.0,
    };
    layer_options(
        job,
        node,
        candidate_widths(job.options.act_bits, EDGE_BITS).into_iter().map(option).collect(),
    )
}

fn layer_options(job: Job, node: usize, mut options: Vec<LayerOption>) -> LayerOptions {
    // A sensitivity of zero is never believed, so this keeps the layer wide.
    if options.iter().any(|option| !option.loss.is_finite()) {
        options.iter_mut().for_each(|option| option.loss = 0.0);
    }
    let nearest = options
        .iter()
        .min_by_key(|option| option.weight_bits.unwrap_or(4).abs_diff(4) + option.input_bits.abs_diff(4));
    let (sensitivity, name) = (nearest.map_or(0.0, |option| option.loss), job.graph.nodes[node].name.clone());
    LayerOptions { node: name, hessian_trace: None, sensitivity, options, taken: 0, float_node: node }
}

/// The bytes of requantizing an accumulator of `from` bits to `bits`, in `ring`.
fn requantization(shape: Shape, (from, bits): (u32, u32), ring: u32, tuning: Tuning) -> f64 {
    let to = Saturation { bits, signed: false };
    let op = Op::Requantize { shift: from.saturating_sub(bits + 6), to, known_msb: false };
    let program = tune::pair((shape, Range::signed(from)), op, shape, to.range(), ring);
    tune::price(&program, &program.nodes[1], tuning).bytes
}

/// The part of that which follows from how the result is read.
fn lift(shape: Shape, bits: u32, ring: u32, tuning: Tuning) -> f64 {
    requantization(shape, (TYPICAL_RING, bits), ring, tuning)
        - requantization(shape, (TYPICAL_RING, 2), 3, tuning)
}

impl std::fmt::Display for LayerOption {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        match self.weight_bits {
            Some(bits) => {
                write!(f, "W{bits}A{} {}", self.input_bits, if self.winograd { "winograd" } else { "direct" })
            }
            None => write!(f, "{} bits", self.input_bits),
        }
    }
}
