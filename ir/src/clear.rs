//! The cleartext interpreter: the one meaning of every op. It computes in the plan's own rings,
//! so a ring that is too narrow wraps here as it would between the parties.

use crate::local;
use crate::program::{Node, Op, Program, Saturation, Sharing, Value};
use crate::range::{low_bits, sign_extend};
use crate::table::{Table, logarithm};
use crate::weights::Weights;
use bytemuck::{cast_slice, cast_vec};
use multiversion::multiversion;

/// The integers that the client would learn. The program and weights must be verified.
pub fn run(program: &Program, weights: &Weights, input: &[i64]) -> Vec<Vec<i64>> {
    trace(program, weights, input, |_, _| ())
}

/// As [`run`], showing every value to `observe`.
pub fn trace(
    program: &Program,
    weights: &Weights,
    input: &[i64],
    mut observe: impl FnMut(Value, &[i64]),
) -> Vec<Vec<i64>> {
    let users = program.users();
    let mut values: Vec<Vec<i64>> = Vec::with_capacity(program.nodes.len());
    for (value, node) in program.iter() {
        let operands: Vec<&[i64]> =
            node.operands.iter().map(|operand| &values[operand.index()][..]).collect();
        let mut result =
            if node.op == Op::Input { input.to_vec() } else { apply(program, node, &operands, weights) };
        reduce(node, &mut result);
        observe(value, &result);
        values.push(result);
        for operand in node.operands.iter().filter(|operand| users[operand.index()].last() == Some(&value)) {
            values[operand.index()] = Vec::new();
        }
    }
    program.outputs().map(|value| std::mem::take(&mut values[value.index()])).collect()
}

/// Replaces words by the integers that they mean in `node`'s ring.
#[multiversion(targets("x86_64+avx512f+avx512bw+avx512dq+avx512vl", "x86_64+avx2"))]
pub fn reduce(node: &Node, words: &mut [i64]) {
    let unsigned =
        matches!(node.op, Op::RevealLabel { .. }) || node.sharing == Sharing::Xor && node.range.low >= 0;
    if unsigned {
        words.iter_mut().for_each(|word| *word = low_bits(*word as u64, node.ring) as i64);
    } else {
        words.iter_mut().for_each(|word| *word = sign_extend(*word as u64, node.ring));
    }
}

/// One node's words, before [`reduce`].
#[multiversion(targets("x86_64+avx512f+avx512bw+avx512dq+avx512vl", "x86_64+avx2"))]
pub fn apply(program: &Program, node: &Node, operands: &[&[i64]], weights: &Weights) -> Vec<i64> {
    let (operand, data) = (program.operand(node), operands[0]);
    let requantize = |shift: u32, to: Saturation| {
        let range = to.range();
        data.iter().map(|x| (x >> shift).max(range.low).min(range.high)).collect()
    };
    let with_channel = || data.iter().enumerate().map(|(at, &x)| (at / operand.shape.area(), x));
    match &node.op {
        Op::Input | Op::Reveal | Op::Extend { .. } | Op::Lift | Op::Mask => data.to_vec(),
        Op::RevealLabel { classes } => data.iter().map(|x| *classes as i64 - 1 - x).collect(),
        Op::Linear(linear) => {
            let shapes = (operand.shape, node.shape);
            cast_vec(linear.apply(shapes, node.ring, weights.codes(linear.weights), cast_slice(data)))
        }
        Op::Multiply => data.iter().zip(operands[1]).map(|(a, b)| a.wrapping_mul(*b)).collect(),
        Op::Lookup(_) | Op::Interpolate(_) => {
            let table = Table::of(operand, node).expect("these ops have tables");
            let entries = weights.constants(table.secret);
            let pairs = with_channel().map(|(channel, x)| (entries[table.place(channel, x)], x));
            match node.op {
                Op::Interpolate(lines) => {
                    pairs.map(|(entry, x)| node.range.low + lines.at(entry, x)).collect()
                }
                _ => pairs.map(|(entry, _)| entry).collect(),
            }
        }
        Op::Logarithm { mantissa } => data.iter().map(|&x| logarithm(x, *mantissa)).collect(),
        Op::Truncate { shift, .. } | Op::TruncateReduce { shift } => {
            data.iter().map(|x| x >> shift).collect()
        }
        Op::BreakTies { shift, odd } => {
            let (mask, fill) = ((1 << shift) - 1, -i64::from(*odd));
            data.iter()
                .map(|&x| if (x ^ fill) & mask == 0 { x ^ (x ^ fill) & 1 << shift } else { x })
                .collect()
        }
        Op::Relu => data.iter().map(|&x| x.max(0)).collect(),
        Op::Clamp { to, .. } => requantize(0, *to),
        Op::Requantize { shift, to, .. } => requantize(*shift, *to),
        Op::Cap(secret) => {
            with_channel().map(|(channel, x)| x.min(weights.constants(*secret)[channel])).collect()
        }
        Op::MaxPool(window) => {
            let taps = local::pool_taps(window, operand.shape, cast_slice(data));
            (0..node.shape.volume())
                .map(|at| taps.iter().fold(i64::MIN, |top, tap| top.max(tap[at] as i64)))
                .collect()
        }
        Op::Layout(_)
        | Op::Concat
        | Op::Add
        | Op::Offset(_)
        | Op::Bias(_)
        | Op::SumPool { .. }
        | Op::WinogradIn { .. }
        | Op::WinogradOut
        | Op::Tag
        | Op::Blend(_) => {
            let words: Vec<&[u64]> = operands.iter().map(|data| cast_slice(data)).collect();
            cast_vec(local::apply(program, node, &words, Some(weights)))
        }
    }
}
