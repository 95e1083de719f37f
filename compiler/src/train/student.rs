//! The integer network under training: its forward pass and the gradients of its secrets.
//!
//! Single precision holds integers up to 2^24, so while no sum can pass that, float matrix
//! products give the interpreter's very bits. Wider networks run on the interpreter itself.

use super::lanes::{LANES, interleave, lane};
use crate::numeric::backward::{self, accumulate};
use crate::numeric::linear::{FloatLinear, add_scaled};
use crate::quantize::Quantized;
use std::array::from_fn;
use ufo_ir::Weights;
use ufo_ir::clear::Interpreter;
use ufo_ir::linear::{Algorithm, winograd};
use ufo_ir::program::{Node, Op, Program, Saturation, Scale, Value};

const LARGEST_EXACT: f64 = (1 << f32::MANTISSA_DIGITS) as f64;
/// Adding this and taking it away again rounds a number of at most `ROUNDED_BITS` bits to an integer.
const ROUNDER: f32 = (3 << ROUNDED_BITS) as f32;
const ROUNDED_BITS: u32 = 22;

pub struct Student<'a> {
    pub program: &'a Program,
    weights: &'a Weights,
    /// Per value: a linear op's levels.
    levels: Vec<Vec<f32>>,
    /// Per value: whether it is a term that only its sum reads, and the backward pass does not.
    transient: Vec<bool>,
    pub fits_floats: bool,
    interpreter: Interpreter<'a>,
}

impl<'a> Student<'a> {
    pub fn new(Quantized { program, weights, .. }: &'a Quantized) -> Self {
        let decode = |node: &Node| match &node.op {
            Op::Linear(linear) => backward::levels(linear, weights),
            _ => Vec::new(),
        };
        let levels: Vec<Vec<f32>> = program.nodes.iter().map(decode).collect();
        let is_transient = |(node, users): (&Node, Vec<Value>)| {
            matches!(node.op, Op::Linear(_) | Op::Add)
                && matches!(users[..], [user] if matches!(program[user].op, Op::Add | Op::Bias(_)))
        };
        let transient = program.nodes.iter().zip(program.users()).map(is_transient).collect();
        let mut nodes = program.nodes.iter().zip(&levels);
        let fits_floats = nodes.all(|(node, levels)| largest_sum(program, node, levels) <= LARGEST_EXACT);
        let interpreter = if fits_floats {
            Interpreter::without_products(program, weights)
        } else {
            Interpreter::new(program, weights)
        };
        Self { program, weights, levels, transient, fits_floats, interpreter }
    }

    /// The values for these real inputs. The terms of sums may be left empty.
    pub fn forward(&self, inputs: &[f32]) -> Vec<Vec<f32>> {
        let input = &self.program.nodes[0];
        let (scale, low, high) = (public_scale(input), input.range.low as f32, input.range.high as f32);
        let encoded: Vec<f32> =
            inputs.iter().map(|x| (x / scale).round_ties_even().clamp(low, high)).collect();
        if !self.fits_floats {
            return self.interpret(&encoded);
        }
        let mut values = vec![encoded];
        for (value, node) in self.program.iter().skip(1) {
            let result = self.compute(value, node, &mut values);
            values.push(result);
        }
        values
    }

    fn compute(&self, value: Value, node: &Node, values: &mut [Vec<f32>]) -> Vec<f32> {
        let first = node.operands[0].index();
        let mut own =
            |at: usize| if self.transient[at] { std::mem::take(&mut values[at]) } else { values[at].clone() };
        match &node.op {
            Op::Linear(linear) => FloatLinear::of(self.program, node, linear)
                .convolve::<LANES>(&self.levels[value.index()], &values[first]),
            Op::Add => {
                let mut sums = own(first);
                add_scaled(&mut sums, 1.0, &own(node.operands[1].index()));
                sums
            }
            Op::Bias(secret) => by_channel(own(first), self.weights.constants(*secret), |x, bias| x + bias),
            Op::Cap(secret) => by_channel(own(first), self.weights.constants(*secret), f32::min),
            Op::Requantize { shift, to, .. } if to.bits <= ROUNDED_BITS => {
                requantize(&values[first], *shift, *to)
            }
            // The interpreter computes any op; the cases above are only faster.
            _ => interleave(&from_fn(|at| {
                let operands: Vec<_> =
                    node.operands.iter().map(|operand| integers(&values[operand.index()], at)).collect();
                let operands: Vec<_> = operands.iter().map(Vec::as_slice).collect();
                reals(&self.interpreter.step(value, operands[0].into(), &operands[1..]))
            })),
        }
    }

    fn interpret(&self, encoded: &[f32]) -> Vec<Vec<f32>> {
        let mut lanes: Vec<[Vec<f32>; LANES]> = vec![Default::default(); self.program.nodes.len()];
        (0..LANES).for_each(|at| {
            let keep = |value: Value, data: &[i64]| lanes[value.index()][at] = reals(data);
            self.interpreter.trace(&integers(encoded, at), keep);
        });
        lanes.iter().map(interleave).collect()
    }

    /// Per value, the gradient of a linear op's levels or of a bias, summed over lanes.
    /// `gradients` starts as the loss's own share of each value's gradient, or empty.
    pub fn backward(&self, mut values: Vec<Vec<f32>>, mut gradients: Vec<Vec<f32>>) -> Vec<Vec<f32>> {
        for (value, node) in self.program.iter().rev() {
            values.truncate(value.index());
            let gradient = std::mem::take(&mut gradients[value.index()]);
            let (secrets, parts) = match &node.op {
                _ if gradient.is_empty() => continue,
                Op::Linear(linear) => {
                    let (linear, operand) =
                        (FloatLinear::of(self.program, node, linear), node.operands[0].index());
                    let (scattered, levels) =
                        (linear.scatter_lanes::<LANES>(&gradient), &self.levels[value.index()]);
                    rayon::join(
                        || {
                            linear
                                .weight_gradient(&scattered, &linear.spread_lanes::<LANES>(&values[operand]))
                        },
                        || {
                            Vec::from_iter(
                                (operand > 0).then(|| linear.input_gradient::<LANES>(levels, &scattered)),
                            )
                        },
                    )
                }
                Op::Bias(_) => {
                    let planes = gradient.chunks_exact(node.shape.area() * LANES);
                    (planes.map(|plane| ndarray::aview1(plane).sum()).collect(), vec![gradient])
                }
                _ => (
                    Vec::new(),
                    backward::of_operands::<LANES>(self.program, self.weights, &values, node, gradient),
                ),
            };
            gradients[value.index()] = secrets;
            for (operand, part) in node.operands.iter().zip(parts) {
                accumulate(&mut gradients[operand.index()], part);
            }
        }
        gradients
    }
}

/// The scale of the input or of an output.
pub fn public_scale(node: &Node) -> f32 {
    let Scale::Public(scale) = node.scale else { unreachable!("inputs and outputs have public scales") };
    scale
}

/// A bound on every partial sum within `node`. Its range covers all but those of a Winograd tile.
fn largest_sum(program: &Program, node: &Node, levels: &[f32]) -> f64 {
    let range = node.range.magnitude() as f64;
    let Op::Linear(linear) = &node.op else { return range };
    let Algorithm::Winograd { .. } = linear.algorithm else { return range };
    let (operand, mut norms) = (program.operand(node), vec![0.0; node.shape.channels]);
    for (row, levels) in levels.chunks_exact(operand.shape.channels).enumerate() {
        norms[row % node.shape.channels] += levels.iter().map(|level| level.abs()).sum::<f32>();
    }
    let feature = operand.range.magnitude() * winograd::gain(&winograd::FEATURE);
    range.max(f64::from(norms.into_iter().fold(0.0, f32::max)) * feature as f64)
}

fn by_channel(mut data: Vec<f32>, constants: &[i64], join: impl Fn(f32, f32) -> f32) -> Vec<f32> {
    let plane = data.len() / constants.len();
    for (plane, &constant) in data.chunks_exact_mut(plane).zip(constants) {
        plane.iter_mut().for_each(|x| *x = join(*x, constant as f32));
    }
    data
}

/// `f32::floor` would be a library call per element.
fn requantize(data: &[f32], shift: u32, to: Saturation) -> Vec<f32> {
    let (factor, low, high) = ((-(shift as f32)).exp2(), to.range().low as f32, to.range().high as f32);
    let level = |x: &f32| {
        let exact = (x * factor).clamp(low, high);
        let nearest = (exact + ROUNDER) - ROUNDER;
        nearest - if nearest > exact { 1.0 } else { 0.0 }
    };
    data.iter().map(level).collect()
}

fn integers(tensor: &[f32], at: usize) -> Vec<i64> {
    lane(tensor, at).map(|x| x as i64).collect()
}

fn reals(integers: &[i64]) -> Vec<f32> {
    integers.iter().map(|&x| x as f32).collect()
}
