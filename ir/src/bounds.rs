//! Interval analysis: the proof that no input makes a value leave its range.
//!
//! An exact bound on a product is a norm of the weights, so a plan shows only its bit length.
//! Ranges that follow from public ranges alone are shown exactly.

use crate::geometry::Shape;
use crate::linear::{Algorithm, Codebook, winograd};
use crate::local::PoolFactors;
use crate::program::{Node, Op, Program, Saturation};
use crate::range::{Range, index_bits};
use crate::table::logarithm;
use crate::threads::Threads;
use crate::weights::Weights;
use anyhow::{Result, ensure};

/// `node`'s range as it follows from its operands' ranges; `None` where it is declared (the
/// input, its feeds and table entries) or depends on the weights.
pub fn derive(program: &Program, node: &Node) -> Option<Range> {
    let operand = &program[*node.operands.first()?];
    let range = operand.range;
    let symmetric = |bound: i128| Range::spanning(-bound, bound);
    let requantize = |shift: u32, to: Saturation| {
        range.map(|x| (x >> shift).clamp(to.range().low.into(), to.range().high.into()))
    };
    Some(match &node.op {
        Op::Input
        | Op::Feed { .. }
        | Op::Lookup(_)
        | Op::Interpolate(_)
        | Op::Linear(_)
        | Op::Bias(_)
        | Op::Add => {
            return None;
        }
        Op::Reveal
        | Op::Layout(_)
        | Op::Extend { .. }
        | Op::Cap(_)
        | Op::MaxPool(_)
        | Op::Lift
        | Op::Mask => range,
        Op::RevealLabel { classes } => Range::spanning(0, *classes as i128 - 1),
        Op::OneHot => Range::unsigned(1),
        Op::Concat => node.operands.iter().fold(range, |all, &part| all.hull(program[part].range)),
        Op::Offset(offset) => range.map(|x| x + i128::from(*offset)),
        Op::SumPool { window, counted } => {
            let gain = PoolFactors::new(window, *counted, operand.shape).gain(window, operand.shape);
            range.map(|x| x.saturating_mul(gain))
        }
        Op::WinogradIn { .. } => symmetric(range.magnitude() * winograd::gain(&winograd::FEATURE)),
        Op::WinogradOut => symmetric(range.magnitude() * winograd::gain(&winograd::OUTPUT)),
        Op::Tag => {
            let bits = index_bits(operand.shape.width);
            Range::spanning(i128::from(range.low) << bits, ((i128::from(range.high) + 1) << bits) - 1)
        }
        Op::Blend(blend) => {
            let reach = |pick: fn(i128, i128) -> i128| {
                let end = |tap: &(u32, i32)| {
                    pick(
                        i128::from(tap.1) * i128::from(range.low),
                        i128::from(tap.1) * i128::from(range.high),
                    )
                };
                blend.taps.iter().map(|taps| taps.iter().map(end).sum()).fold(0, pick)
            };
            Range::spanning(reach(i128::min), reach(i128::max))
        }
        Op::Logarithm { mantissa } => range.map(|x| logarithm(x as i64, *mantissa).into()),
        Op::Multiply if node.is_square() => Range::spanning(0, range.magnitude().pow(2)),
        Op::Multiply | Op::ScaleBy { .. } => range.times(program[node.operands[1]].range, 1),
        Op::MatMul(_) => range.times(program[node.operands[1]].range, operand.shape.width),
        Op::PublicLookup(entries) => Range::holding(entries),
        Op::SmoothRelu(curve) => {
            let dips = Range::holding(&curve.dips);
            Range::spanning(-i128::from(dips.high), i128::from(curve.relu(range.high)) - i128::from(dips.low))
        }
        Op::Truncate { shift, .. } | Op::TruncateReduce { shift } => range.map(|x| x >> shift),
        Op::BreakTies { shift, .. } => {
            let below = (2i128 << shift) - 1;
            Range::spanning(i128::from(range.low) & !below, i128::from(range.high) | below)
        }
        Op::Relu => range.map(|x| x.max(0)),
        Op::Clamp { to, .. } => requantize(0, *to),
        Op::Requantize { shift, to, .. } => requantize(*shift, *to),
    })
}

/// Gives every value the tightest range that a plan may show.
pub fn infer(program: &mut Program, weights: &Weights) {
    Proof::default().extend(program, weights);
}

/// Checks every range against the actual weights, whose sizes must fit the program.
pub(crate) fn prove(program: &Program, weights: &Weights) -> Result<()> {
    let mut proof = Proof::default();
    for (value, node) in program.iter() {
        ensure!(
            node.range.contains(proof.step(program, node, weights)),
            "with these weights {value} ({}) can leave its range {}",
            node.origin,
            node.range
        );
    }
    Ok(())
}

/// The least and the greatest that one channel can be.
pub type Interval = (i128, i128);

/// Exact bounds per value and channel, so that a product, a skip and a bias add up without slack.
#[derive(Clone, Default)]
pub struct Proof(Vec<Vec<Interval>>);

impl Proof {
    /// As [`infer`], for the nodes that were added since the last call.
    pub fn extend(&mut self, program: &mut Program, weights: &Weights) {
        for index in self.0.len()..program.nodes.len() {
            let derived = derive(program, &program.nodes[index]);
            program.nodes[index].range = derived.unwrap_or(program.nodes[index].range);
            let exact = self.step(program, &program.nodes[index], weights);
            if matches!(program.nodes[index].op, Op::Linear(_) | Op::Bias(_) | Op::Add) {
                program.nodes[index].range = Range::signed(exact.signed_bits());
            }
        }
    }

    fn step(&mut self, program: &Program, node: &Node, weights: &Weights) -> Range {
        let of = |operand: usize| self.0[node.operands[operand].index()].iter().copied();
        let sum = |(a, b): (Interval, Interval)| (a.0.saturating_add(b.0), a.1.saturating_add(b.1));
        let channels: Vec<Interval> = match &node.op {
            // At most one channel is 1, so the result is one weight, or zero.
            Op::Linear(linear) if program.operand(node).op == Op::OneHot => {
                let (levels, ids) = (linear.codebook.levels(), program.operand(node).shape.channels);
                let widen = |(low, high): Interval, &code: &u16| {
                    (low.min(levels[usize::from(code)].into()), high.max(levels[usize::from(code)].into()))
                };
                weights
                    .codes(linear.weights)
                    .chunks_exact(ids)
                    .map(|row| row.iter().fold((0, 0), widen))
                    .collect()
            }
            Op::Linear(linear) => {
                let operand = program.operand(node);
                product_bounds(
                    linear.algorithm,
                    &linear.codebook,
                    (operand.shape, operand.range),
                    node.shape,
                    weights.codes(linear.weights),
                )
            }
            Op::Bias(secret) => {
                let biases = weights.constants(*secret);
                let extremes = |biases: &[i64]| {
                    let widen =
                        |(low, high): Interval, &bias: &i64| (low.min(bias.into()), high.max(bias.into()));
                    biases.iter().fold((i128::MAX, i128::MIN), widen)
                };
                of(0)
                    .zip(biases.chunks_exact(biases.len() / node.shape.channels).map(extremes))
                    .map(sum)
                    .collect()
            }
            Op::Add => of(0).zip(of(1)).map(sum).collect(),
            Op::Extend { .. } => of(0).collect(),
            _ => vec![(node.range.low.into(), node.range.high.into()); node.shape.channels],
        };
        let hull =
            channels.iter().fold(Range::default(), |all, &(low, high)| all.hull(Range::spanning(low, high)));
        self.0.push(channels);
        hull
    }
}

/// Padding reads as zero, which every range includes, so the full kernel bounds the borders too.
pub fn product_bounds(
    algorithm: Algorithm,
    codebook: &Codebook,
    (input, range): (Shape, Range),
    output: Shape,
    codes: &[u16],
) -> Vec<Interval> {
    let size = algorithm.matrices(input, output);
    let levels = codebook.levels();
    let (low, high) = (i128::from(range.low), i128::from(range.high));
    let bound = |(positive, negative): (i64, i64)| {
        let (positive, negative) = (i128::from(positive), i128::from(negative));
        (positive * low + negative * high, positive * high + negative * low)
    };
    let tally =
        |(positive, negative): (i64, i64), level: &i64| (positive + level.max(&0), negative + level.min(&0));
    let channel = |channel: usize| match algorithm {
        Algorithm::Direct { .. } => {
            let row = &codes[channel * size.inner..][..size.inner];
            bound(row.iter().map(|&code| &levels[usize::from(code)]).fold((0, 0), tally))
        }
        Algorithm::Winograd { .. } => {
            let mut norms = [(0, 0); 4];
            for inner in 0..size.inner {
                let code = |position| codes[(position * size.rows + channel) * size.inner + inner];
                let map = winograd::tile_map(&std::array::from_fn(|at| levels[usize::from(code(at))]));
                norms.iter_mut().zip(&map).for_each(|(norm, row)| *norm = row.iter().fold(*norm, tally));
            }
            norms.map(bound).into_iter().fold((0, 0), |all, one| (one.0.min(all.0), one.1.max(all.1)))
        }
    };
    Threads::ALL.map(output.channels, channel)
}
