//! Roots, reciprocals and logarithms. Their table has eight segments an octave, so they are as exact
//! for the least operand as for the greatest that the proof allows.

use super::builder::{Builder, Precision, Tensor};
use super::context::{Annotation, Context};
use super::integer_graph::IntegerGraph;
use super::partition::Role;
use super::table::{FittedTable, Segment, encode};
use super::{narrow, nonlinear, ties};
use crate::frontend::float::{Curve, Op as FloatOp};
use ufo_ir::local::PoolFactors;
use ufo_ir::program::{Op, Saturation, Sharing, Value};
use ufo_ir::range::Range;
use ufo_ir::table::{Table, antilogarithm};

const OCTAVE_BITS: u32 = 3;
/// The fewest bits of a result that has no need of more.
const LEAST_BITS: u32 = 16;
/// The most, sign aside: calibration keeps its values in 32 bits.
const MOST_BITS: u32 = 29;
/// A result that cannot keep its precision at both ends saturates this far above the calibration's.
const HEADROOM: f32 = 16.0;

pub fn quantize(context: Context, integers: &mut IntegerGraph, index: usize, curve: &Curve) -> Tensor {
    let (input, value, steps) = whole_operand(context, integers, index);
    let builder = &mut integers.builder;
    let (mantissa_bits, operand) = (context.read_bits[index].widest.max(8) + 1, builder.program[value].range);
    let intermediate = |scales| Annotation { float_node: None, ..context.annotation(index, scales) };
    builder.begin(intermediate(steps.clone()));
    let logarithm = builder
        .push_with(Op::Logarithm { mantissa: mantissa_bits }, &[value], |node| node.sharing = Sharing::Xor);

    let (indices, run_bits) = (builder.program[logarithm].range, mantissa_bits - OCTAVE_BITS);
    let rows = Table::indices(indices.map(|x| x >> run_bits));
    let of_step = |&step: &f32| segments(indices, mantissa_bits, |x| curve.eval(x as f32 * step).into());
    let channels: Vec<Vec<Segment>> = steps.iter().map(of_step).collect();

    let area = context.graph.nodes[index].shape.area();
    let extent = |(channel, &step): (usize, &f32)| {
        let ends = [operand.low, operand.high].into_iter().filter(|&end| end != 0);
        let far = ends.map(|end| curve.eval(end as f32 * step).abs()).fold(f32::MAX, f32::min);
        // Zero may be a pole, where any value serves.
        let others = rows
            .clone()
            .zip(&channels[channel])
            .filter(|(row, _)| !(-1 << OCTAVE_BITS..1 << OCTAVE_BITS).contains(row));
        let top = others.map(|(_, line)| 1.1 * line.0.abs() as f32).fold(f32::MIN_POSITIVE, f32::max);
        let seen = context.floats[index]
            .iter()
            .flat_map(|row| &row[channel * area..][..area])
            .fold(0f32, |seen, y| seen.max(y.abs()));
        let scale = (far / (1 << mantissa_bits) as f32).min(top / (1 << LEAST_BITS) as f32);
        (scale.max(top.min(HEADROOM * seen) / (1 << MOST_BITS) as f32).max(1e-30), top)
    };
    let (mut scales, tops): (Vec<f32>, Vec<f32>) = steps.iter().enumerate().map(extent).unzip();
    ties::equalize(&mut scales, &context.partition.ties[index]);
    let reach = tops.iter().zip(&scales).map(|(top, scale)| top / scale).fold(2.0, f32::max);
    let signed = channels.iter().flatten().any(|line| line.0 < 0.0);
    let to = Saturation {
        bits: (reach.log2().ceil() as u32).clamp(LEAST_BITS, MOST_BITS) + u32::from(signed),
        signed,
    };

    // For slopes to be integers, the table gives `run_bits` more bits, which a shift then drops.
    let fine = Vec::from_iter(scales.iter().map(|scale| scale / (1 << run_bits) as f32));
    let scaled = |(lines, &scale): (&Vec<Segment>, &f32)| {
        Vec::from_iter(lines.iter().map(|line| (line.0 / f64::from(scale), line.1 / f64::from(scale))))
    };
    let range = Range { low: to.range().low << run_bits, high: ((to.range().high + 1) << run_bits) - 1 };
    let (lines, entries) =
        encode(&Vec::from_iter(channels.iter().zip(&fine).flat_map(scaled)), range, run_bits, run_bits);
    let result = nonlinear::push_table(
        builder,
        logarithm,
        intermediate(Vec::new()),
        FittedTable { lines: Some(lines), entries, scales: fine.clone(), range },
    );
    narrow::push_shift(context, builder, result, index, &fine, run_bits, to);
    Tensor { precision: Precision::Full, ..builder.finish(&[&input]) }
}

/// `function` of `operand`, which has one channel and no sign, as a factor for `scale_by`: XOR shares of `bits`
/// bits. The float node `index` says how finely the operand is read.
pub fn push_factor(
    context: Context,
    builder: &mut Builder,
    index: usize,
    (operand, bits): (Value, u32),
    function: impl Fn(f64) -> f64,
) -> Value {
    let (shape, mantissa) = (builder.program[operand].shape, context.widths[index].operand_bits.max(8) + 1);
    builder.begin(context.helper(index, shape));
    let logarithm =
        builder.push_with(Op::Logarithm { mantissa }, &[operand], |node| node.sharing = Sharing::Xor);
    let (run_bits, top) = (mantissa - OCTAVE_BITS, Range::unsigned(bits).high as f64);
    let fine = |x: f64| function(x).min(top) * f64::from(run_bits).exp2();
    let range = Range::unsigned(bits + run_bits);
    let (lines, entries) =
        encode(&segments(builder.program[logarithm].range, mantissa, fine), range, run_bits, run_bits);
    let table = FittedTable { lines: Some(lines), entries, scales: vec![1.0], range };
    let result = nonlinear::push_table(builder, logarithm, context.helper(index, shape), table);
    let factor = builder.push_rounded(result, run_bits, Saturation { bits, signed: false });
    builder.program[factor].sharing = Sharing::Xor;
    builder.program[factor].ring = builder.program[factor].exact_bits();
    factor
}

/// The lines of `function`, for a logarithm with these `indices`.
fn segments(indices: Range, mantissa_bits: u32, function: impl Fn(f64) -> f64) -> Vec<Segment> {
    let (run_bits, at) = (mantissa_bits - OCTAVE_BITS, |index| function(antilogarithm(index, mantissa_bits)));
    let line = |row: i64| {
        let (row, half) = (row.clamp(indices.low >> run_bits, indices.high >> run_bits), 1 << (run_bits - 1));
        let [first, middle, last] = [0, half, 2 * half - 1].map(|along| at((row << run_bits) + along));
        let slope = (last - first) / (2 * half - 1) as f64;
        ((first + slope * half as f64 + middle) / 2.0, slope)
    };
    Table::indices(indices.map(|x| x >> run_bits)).map(line).collect()
}

/// The curve's operand at its whole width, with its scales, and the tensor that it is made from.
fn whole_operand(context: Context, integers: &mut IntegerGraph, index: usize) -> (Tensor, Value, Vec<f32>) {
    let source = context.graph.nodes[index].inputs[0];
    let pool = &context.graph.nodes[source];
    let (Role::Absorbed, &FloatOp::AveragePool { window, counted }) =
        (&context.partition.roles[source], &pool.op)
    else {
        let input = integers.tensor(source);
        return (input.clone(), input.value, input.scales);
    };
    let input = integers.tensor(pool.inputs[0]);
    let divisor = PoolFactors::new(&window, counted, input.shape).divisor as f32;
    let annotation =
        Annotation { shape: pool.shape, ..input.rescaled(&pool.name, divisor.recip(), Some(source)) };
    let scales = annotation.scales.clone();
    let builder = &mut integers.builder;
    builder.begin(annotation);
    (input.clone(), builder.push(Op::SumPool { window, counted }, &[input.value]), scales)
}
