//! How much each layer's rounding disturbs the output.
//!
//! Both estimates come from one backward pass per calibration input, through a finely quantized
//! copy of the model. It is seeded with a random vector whose covariance is the Hessian of the loss
//! with respect to the outputs, the float model's own outputs being the targets. The squared
//! gradients are then Hutchinson samples of the Gauss-Newton Hessian, which within one layer of a
//! piecewise linear network is the Hessian itself.

use crate::calibrate::Task;
use crate::numeric::backward;
use crate::options::Estimator;
use crate::progress::Step;
use crate::quantize::Job;
use crate::quantize::{LinearSite, Quantized};
use anyhow::Result;
use rand::{RngExt, SeedableRng, rngs::StdRng};
use rayon::prelude::*;
use ufo_ir::clear;
use ufo_ir::format::Tail;
use ufo_ir::program::{Node, Op, Scale};

/// Bounds memory: the elements of all gradients that are kept.
const GRADIENT_ELEMENTS: usize = 1 << 26;
const MOST_INPUTS: usize = 192;
/// Bins of an operand's magnitudes.
const BINS: usize = 256;
/// Only the places near a mask's edge matter. Its scores are softened by this, so that more of them count.
const MASK_TEMPERATURE: f32 = 2.0;

/// What the backward passes found at one linear op, or at one operand of another.
pub struct Gradients {
    /// Per input, with respect to the op's result in real units; kept for convolutions only.
    pub outputs: Vec<Vec<f32>>,
    /// Per channel of the operand and bin of its magnitude: squared gradients per unit of its whole range.
    operand: Vec<[f32; BINS]>,
    signed: bool,
    bits: u32,
}

/// The gradients at each of the `reference`'s sites, and then at each of its operands.
pub fn gradients(job: Job, reference: &Quantized) -> Result<Vec<Gradients>> {
    let (program, weights) = (&reference.program, &reference.weights);
    let kept: usize = reference.sites.iter().map(|site| program[site.value].shape.volume()).sum();
    let inputs = &job.samples.calibration
        [..(GRADIENT_ELEMENTS / kept.max(1)).clamp(8, MOST_INPUTS).min(job.samples.calibration.len())];
    let interpreter = clear::Interpreter::new(program, weights);
    job.options.progress.begin(Step::Sensitivity, inputs.len());
    let backward = |(index, input): (usize, &Vec<f32>)| {
        job.options.progress.advance().ok()?;
        let mut values = Vec::new();
        let revealed =
            interpreter.trace(&program.quantize_input(input).0, |_, integers| values.push(integers.to_vec()));
        let rng = &mut StdRng::seed_from_u64(job.options.seed ^ index as u64);
        let seed = |(output, (value, integers)): (usize, (_, &Vec<i64>))| {
            seed(job, output, integers, scale(reference, &program[value], 0), rng)
        };
        let seeds: Vec<Vec<f32>> = program.outputs().zip(&revealed).enumerate().map(seed).collect();
        let gradients = backward::gradients(program, weights, &values, &seeds);
        let of_sites = reference.sites.iter().map(|site| at_site(reference, site, &values, &gradients));
        let of_operands = reference.operands.iter().map(|site| {
            Gradients::new(&program[site.value], &values[site.value.index()], |_| {
                (&gradients[site.value.index()], 1.0)
            })
        });
        Some(Vec::from_iter(of_sites.chain(of_operands)))
    };
    // Summed in order, so that the result does not depend on the threads.
    let batches = inputs.chunks(8).enumerate().flat_map(|(batch, inputs)| {
        (8 * batch..8 * batch + 8).into_par_iter().zip(inputs).filter_map(backward).collect::<Vec<_>>()
    });
    let sums = batches.reduce(|mut sums, one| {
        for (sum, one) in sums.iter_mut().zip(one) {
            sum.outputs.extend(one.outputs);
            sum.operand.iter_mut().flatten().zip(one.operand.iter().flatten()).for_each(|(sum, x)| *sum += x);
        }
        sums
    });
    let mut sums = sums.unwrap_or_default();
    sums.iter_mut()
        .flat_map(|sum| sum.operand.iter_mut().flatten())
        .for_each(|sum| *sum /= inputs.len() as f32);
    job.options.progress.check().map(|()| sums)
}

fn scale(reference: &Quantized, node: &Node, channel: usize) -> f32 {
    match node.scale {
        Scale::Public(scale) => scale,
        Scale::Secret { table, .. } => reference.weights.scales[table as usize].scales[channel],
    }
}

fn seed(job: Job, output: usize, integers: &[i64], scale: f32, rng: &mut StdRng) -> Vec<f32> {
    let mut seed: Vec<f32> = integers.iter().map(|_| if rng.random() { scale } else { -scale }).collect();
    let format = &job.graph.outputs[output].1;
    let mut scores: Vec<f32> = integers.iter().map(|&x| x as f32 * scale).collect();
    let (size, inner, temperature) = match format.tail {
        _ if format.holds_scores()
            && format.units.is_empty()
            && (format.tail != Tail::Sigmoid || job.task == Task::Classes) =>
        {
            (scores.len(), 1, temperature(job, &scores))
        }
        Tail::Softmax { size, inner } | Tail::LogSoftmax { size, inner } => (size, inner, MASK_TEMPERATURE),
        Tail::ArgMax { size, .. } | Tail::TopK { size, .. } => (size, 1, MASK_TEMPERATURE),
        Tail::Sigmoid => {
            // The root of a sigmoid's slope.
            let weight = |score: &f32| 0.5 / (score / MASK_TEMPERATURE / 2.0).cosh();
            return seed.iter().zip(&scores).map(|(seed, score)| seed * weight(score)).collect();
        }
        Tail::None | Tail::Boolean => return seed,
    };
    scores.iter_mut().for_each(|x| *x /= temperature);
    Tail::Softmax { size, inner }.apply(&mut scores);
    for (seed, shares) in seed.chunks_exact_mut(size * inner).zip(scores.chunks_exact(size * inner)) {
        for place in 0..inner {
            let classes = || (place..size * inner).step_by(inner);
            classes().for_each(|at| seed[at] *= shares[at].sqrt());
            let sum: f32 = classes().map(|at| seed[at]).sum();
            classes().for_each(|at| seed[at] -= shares[at] * sum);
        }
    }
    seed
}

/// A model is sure of the inputs that it was trained on, and of few others. Softened scores let
/// every input speak for those. The paper's estimate takes the loss as it is.
fn temperature(job: Job, scores: &[f32]) -> f32 {
    let mean = scores.iter().sum::<f32>() / scores.len() as f32;
    let lead = scores.iter().fold(0f32, |lead, x| lead.max(x - mean));
    match job.options.sensitivity {
        Estimator::HessianTrace => 1.0,
        Estimator::GaussNewton => (lead / (1.0 + (scores.len() as f32).ln())).max(1.0),
    }
}

fn at_site(
    reference: &Quantized,
    site: &LinearSite,
    values: &[Vec<i64>],
    gradients: &[Vec<f32>],
) -> Gradients {
    let node = &reference.program[site.value];
    let (operand, result) = (node.operands[0].index(), &gradients[site.value.index()][..]);
    // A skip's operand has other readers, so its own part of the gradient is taken from its result.
    let of_channel = |channel: usize| match &node.op {
        Op::Linear(linear) if site.is_skip => {
            (result, linear.codebook.level(reference.weights.codes(linear.weights)[channel]) as f32)
        }
        _ => (&gradients[operand][..], 1.0),
    };
    let real = |(at, gradient): (usize, &f32)| gradient / scale(reference, node, at / node.shape.area());
    let outputs = Vec::from_iter((!site.is_skip).then(|| result.iter().enumerate().map(real).collect()));
    Gradients { outputs, ..Gradients::new(reference.program.operand(node), &values[operand], of_channel) }
}

impl Gradients {
    /// For each channel, `gradient` gives that of the whole `operand` and a factor for it.
    fn new<'a>(operand: &Node, values: &[i64], gradient: impl Fn(usize) -> (&'a [f32], f32)) -> Self {
        let top = operand.range.magnitude().max(1) as f32;
        let mut bins = vec![[0.0; BINS]; operand.shape.channels];
        for (channel, (bins, plane)) in
            bins.iter_mut().zip(values.chunks_exact(operand.shape.area())).enumerate()
        {
            let (gradient, gain) = gradient(channel);
            for (&x, gradient) in
                plane.iter().zip(&gradient[channel * plane.len()..]).filter(|pair| *pair.0 != 0)
            {
                bins[((x.abs() as f32 / top * BINS as f32) as usize).min(BINS - 1)] +=
                    (gradient * gain * top).powi(2);
            }
        }
        Self {
            outputs: Vec::new(),
            operand: bins,
            signed: operand.range.low < 0,
            bits: operand.range.level_bits(),
        }
    }

    /// The loss of an operand that is never clipped, with this many `more_bits` than it had.
    pub fn finer_loss(&self, more_bits: i32) -> f64 {
        self.operand_loss(self.bits.saturating_add_signed(more_bits).max(2), false)
    }

    /// The loss of reading the operand in `bits` bits, each channel clipped where that is best.
    pub fn operand_loss(&self, bits: u32, may_clip: bool) -> f64 {
        let levels = f64::from(bits - u32::from(self.signed)).exp2() - 1.0;
        let loss = |bins: &[f32; BINS], top: f64| -> f64 {
            let error = |x: f64| (x - top).max(0.0).powi(2) + ((top / levels).powi(2) / 12.0).min(x * x);
            bins.iter()
                .zip(0..)
                .map(|(&weight, bin)| f64::from(weight) * error((f64::from(bin) + 0.5) / BINS as f64))
                .sum()
        };
        let tops = || (0..if may_clip { 5 } else { 1 }).map(|trial| (-f64::from(trial) / 3.0).exp2());
        self.operand.iter().map(|bins| tops().map(|top| loss(bins, top)).fold(f64::MAX, f64::min)).sum()
    }
}
