//! The cleartext interpreter: the one meaning of every op. It computes in the plan's own rings,
//! so a ring that is too narrow wraps here as it would between the parties.

use crate::geometry::{Shape, Window};
use crate::linear::Kernel;
use crate::local;
use crate::matmul::Product;
use crate::program::{Node, Op, Program, Sharing, Value};
use crate::range::low_bits;
use crate::table::logarithm;
use crate::threads::Threads;
use crate::weights::Weights;
use bytemuck::{cast_slice, cast_vec};
use multiversion::multiversion;

use std::borrow::Cow;

/// The integers that the client would learn. The program and weights must be verified.
pub fn run(program: &Program, weights: &Weights, input: &[i64]) -> Vec<Vec<i64>> {
    Interpreter::new(program, weights).run(input)
}

/// A linear op's weights, laid out for its operand's own integers or, `for_shares`, for any words.
pub fn kernel(program: &Program, node: &Node, weights: &Weights, for_shares: bool) -> Option<Kernel> {
    let (Op::Linear(linear), Some(&operand)) = (&node.op, node.operands.first()) else { return None };
    let range = Some(program[operand].range).filter(|_| !for_shares);
    Some(Kernel::new(
        linear,
        (program[operand].shape, node.shape),
        (range, node.ring),
        weights.codes(linear.weights),
    ))
}

/// A program that is ready for many inputs.
pub struct Interpreter<'a> {
    program: &'a Program,
    weights: &'a Weights,
    kernels: Vec<Option<Kernel>>,
}

impl<'a> Interpreter<'a> {
    pub fn new(program: &'a Program, weights: &'a Weights) -> Self {
        Self::starting_at(program, weights, Value(0))
    }

    /// For [`Self::step`] on some of the last nodes alone.
    pub fn starting_at(program: &'a Program, weights: &'a Weights, first: Value) -> Self {
        let kernels = program.iter().map(|(value, node)| {
            (value >= first && !is_embedding(program, node)).then(|| kernel(program, node, weights, false))?
        });
        Self { program, weights, kernels: kernels.collect() }
    }

    /// For [`Self::step`] on any node but a linear one.
    pub fn without_products(program: &'a Program, weights: &'a Weights) -> Self {
        Self::starting_at(program, weights, Value(u32::MAX))
    }

    pub fn run(&self, input: &[i64]) -> Vec<Vec<i64>> {
        self.trace(input, |_, _| ())
    }

    /// As [`Self::run`], showing every value to `observe`.
    pub fn trace(&self, input: &[i64], mut observe: impl FnMut(Value, &[i64])) -> Vec<Vec<i64>> {
        let (program, mut values) = (self.program, Vec::<Vec<i64>>::new());
        let mut uses = vec![0; program.nodes.len()];
        program.nodes.iter().flat_map(|node| &node.operands).for_each(|operand| uses[operand.index()] += 1);
        for (value, node) in program.iter() {
            let result = match node.operands[..] {
                [] => self.step(value, input.into(), &[]),
                [first, ref others @ ..] => {
                    let last = (uses[first.index()] == 1).then(|| std::mem::take(&mut values[first.index()]));
                    let others = Vec::from_iter(others.iter().map(|operand| &values[operand.index()][..]));
                    self.step(value, last.map_or(Cow::from(&values[first.index()]), Cow::from), &others)
                }
            };
            observe(value, &result);
            values.push(result);
            for operand in &node.operands {
                uses[operand.index()] -= 1;
                if uses[operand.index()] == 0 {
                    values[operand.index()] = Vec::new();
                }
            }
        }
        program.outputs().map(|value| std::mem::take(&mut values[value.index()])).collect()
    }

    /// One node's integers; a one-hot value is left as its ids. Many ops work in place on a `first` operand that is handed over.
    pub fn step(&self, value: Value, first: Cow<[i64]>, others: &[&[i64]]) -> Vec<i64> {
        let (program, node) = (self.program, &self.program[value]);
        match &self.kernels[value.index()] {
            Some(kernel) => kernel.apply(Threads::ALL, &first),
            None => apply(program, node, first, others, self.weights),
        }
    }
}

fn is_embedding(program: &Program, node: &Node) -> bool {
    matches!(node.op, Op::Linear(_)) && program.operand(node).op == Op::OneHot
}

/// Replaces words by the integers that they mean in `node`'s ring.
#[multiversion(targets("x86_64+avx512f+avx512bw+avx512dq+avx512vl", "x86_64+avx2"))]
pub fn reduce(node: &Node, words: &mut [i64]) {
    let reduced = reduction(node);
    words.iter_mut().for_each(|word| *word = reduced(*word));
}

#[inline(always)]
fn reduction(node: &Node) -> impl Fn(i64) -> i64 + Copy {
    let unsigned =
        matches!(node.op, Op::RevealLabel { .. }) || node.sharing == Sharing::Xor && node.range.low >= 0;
    let (half, mask) = (i64::from(!unsigned) << (node.ring - 1), low_bits(u64::MAX, node.ring) as i64);
    move |word| (word.wrapping_add(half) & mask).wrapping_sub(half)
}

#[multiversion(targets("x86_64+avx512f+avx512bw+avx512dq+avx512vl", "x86_64+avx2"))]
fn apply(
    program: &Program,
    node: &Node,
    first: Cow<[i64]>,
    others: &[&[i64]],
    weights: &Weights,
) -> Vec<i64> {
    let (operand, reduced) =
        (node.operands.first().map_or(node, |&operand| &program[operand]), reduction(node));
    // Replaces each element `x` of each channel.
    macro_rules! each {
        (|$channel:pat_param, $x:ident| $result:expr) => {{
            let mut data = first.into_owned();
            for ($channel, plane) in data.chunks_exact_mut(operand.shape.area()).enumerate() {
                for cell in plane {
                    let $x = *cell;
                    *cell = reduced($result);
                }
            }
            data
        }};
    }
    let mut words = match &node.op {
        Op::Extend { .. } | Op::Lift | Op::Mask
            if node.ring >= operand.ring + u32::from(operand.sharing == Sharing::Xor) =>
        {
            return first.into_owned();
        }
        Op::Input | Op::Reveal | Op::Extend { .. } | Op::Lift | Op::Mask => return each!(|_, x| x),
        Op::RevealLabel { classes } => return each!(|_, x| *classes as i64 - 1 - x),
        Op::Add | Op::Multiply => {
            let (mut data, adds) = (first.into_owned(), matches!(node.op, Op::Add));
            for (a, &b) in data.iter_mut().zip(others[0]) {
                *a = reduced(if adds { a.wrapping_add(b) } else { a.wrapping_mul(b) });
            }
            return data;
        }
        Op::Bias(secret) if weights.constants(*secret).len() == node.shape.channels => {
            let biases = weights.constants(*secret);
            return each!(|channel, x| x.wrapping_add(biases[channel]));
        }
        &Op::ScaleBy { run } => {
            let factors = local::repeated(others[0], run, first.len());
            first.iter().zip(factors).map(|(x, factor)| x.wrapping_mul(factor)).collect()
        }
        Op::MatMul(_) => {
            let mut sums = vec![0; node.shape.volume()];
            Product::of(program, node).accumulate(
                Threads::ONE,
                &mut sums,
                cast_slice(&first),
                cast_slice(others[0]),
            );
            cast_vec(sums)
        }
        Op::PublicLookup(entries) => return each!(|_, x| entries[x as usize & (entries.len() - 1)]),
        Op::SmoothRelu(curve) => return each!(|_, x| curve.relu(x) - curve.dip(x)),
        Op::Lookup(_) | Op::Interpolate(_) => {
            let table = node.table(operand).expect("these ops have tables");
            let entries = weights.constants(table.secret);
            return match node.op {
                Op::Interpolate(lines) => {
                    each!(|channel, x| node.range.low + lines.at(entries[table.place(channel, x)], x))
                }
                _ => each!(|channel, x| entries[table.place(channel, x)]),
            };
        }
        &Op::Logarithm { mantissa } => return each!(|_, x| logarithm(x, mantissa)),
        &(Op::Truncate { shift, .. } | Op::TruncateReduce { shift }) => return each!(|_, x| x >> shift),
        &Op::BreakTies { shift, odd } => {
            let (mask, fill) = ((1 << shift) - 1, -i64::from(odd));
            return each!(|_, x| if (x ^ fill) & mask == 0 { x ^ (x ^ fill) & 1 << shift } else { x });
        }
        Op::Relu => return each!(|_, x| x.max(0)),
        &(Op::Clamp { to, .. } | Op::Requantize { to, .. }) => {
            let (shift, range) =
                (if let Op::Requantize { shift, .. } = node.op { shift } else { 0 }, to.range());
            return each!(|_, x| (x >> shift).max(range.low).min(range.high));
        }
        Op::Cap(secret) => {
            let caps = weights.constants(*secret);
            return each!(|channel, x| x.min(caps[channel]));
        }
        Op::OneHot => return first.into_owned(),
        Op::MaxPool(window) => maxima(window, operand.shape, &first),
        Op::Layout(_)
        | Op::Concat
        | Op::Offset(_)
        | Op::Bias(_)
        | Op::SumPool { .. }
        | Op::WinogradIn { .. }
        | Op::WinogradOut
        | Op::Tag
        | Op::Feed { .. }
        | Op::Blend(_) => {
            let first = match first {
                Cow::Borrowed(data) => Cow::Borrowed(cast_slice(data)),
                Cow::Owned(data) => Cow::Owned(cast_vec(data)),
            };
            let others = Vec::from_iter(others.iter().map(|&data| cast_slice(data)));
            cast_vec(local::apply(Threads::ONE, (program, node), (first, &others), Some(weights)))
        }
        // All but embeddings have a kernel.
        Op::Linear(linear) => {
            let weight = |row: &[u16], id: i64| {
                row.get((id - 1) as usize).map_or(0, |&code| linear.codebook.level(code))
            };
            let rows = weights.codes(linear.weights).chunks_exact(operand.shape.channels);
            rows.flat_map(|row| first.iter().map(move |&id| weight(row, id))).collect()
        }
    };
    reduce(node, &mut words);
    words
}

#[inline(always)]
fn maxima(window: &Window, input: Shape, data: &[i64]) -> Vec<i64> {
    let (mut runs, output) = (Vec::new(), window.output(input, input.channels));
    window.for_each_run(Shape { channels: 1, ..input }, |from, to, length| {
        runs.push((from, to % output.area(), length))
    });
    let mut tops = vec![i64::MIN; output.volume()];
    for (tops, plane) in tops.chunks_exact_mut(output.area()).zip(data.chunks_exact(input.area())) {
        for &(from, to, length) in &runs {
            let tops = tops[to..to + length].iter_mut();
            match window.stride[1] {
                1 => tops.zip(&plane[from..]).for_each(|(top, &x)| *top = x.max(*top)),
                stride => tops.zip(plane[from..].chunks(stride)).for_each(|(top, x)| *top = x[0].max(*top)),
            }
        }
    }
    tops
}
