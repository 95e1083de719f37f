//! A normalization across channels, each of which has a scale of its own.
//!
//! The scales are whole multiples of one unit, so two thin linear layers give each position's sum and sum of squares
//! exactly. Its factor follows from a table. Only the squares and the scaling are work for every element.

use super::activation::{LARGEST_MULTIPLE, Scales};
use super::builder::{Builder, Precision, Tensor};
use super::context::Context;
use super::integer_graph::{IntegerGraph, OperandSite};
use super::partition::Reader;
use super::surplus::WIDEST_STREAM;
use super::{layer, narrow, steep};
use crate::frontend::float::moments;
use ufo_ir::geometry::{Blend, Shape};
use ufo_ir::program::{Op, Purpose, Saturation, Value};

/// The most bits of a sum of squares, which leaves room to multiply it by the number of channels.
const WIDEST_SQUARES: u32 = 40;
/// Of a variance, as its table reads it. One more would double the logarithm's circuit.
const VARIANCE_BITS: u32 = 31;
/// The largest factor is at most this many times the least.
const MOST_SPREAD: f32 = 1024.0;
/// The least and the most bits of the weights that take the mean off each channel.
const MEAN_WEIGHT_BITS: [u32; 2] = [4, 14];

/// What calibration saw of the positions.
#[derive(Clone, Copy)]
struct Extremes {
    least_factor: f32,
    greatest_factor: f32,
    /// The largest mean, times its position's factor.
    mean: f32,
}

struct Norm<'a> {
    context: Context<'a>,
    index: usize,
    input: &'a Tensor,
    /// Each channel's scale is the unit times its multiple.
    unit: f64,
    multiples: Vec<i64>,
}

pub fn quantize(
    context: Context,
    integers: &mut IntegerGraph,
    index: usize,
    centred: bool,
    epsilon: f32,
) -> Tensor {
    let (input, multiples) = operand(context, integers, index);
    integers.operands.push(OperandSite { value: input.value, float_node: index });
    let (builder, shape) = (&mut integers.builder, input.shape);
    let unit = f64::from(input.scales[0]) / multiples[0] as f64;
    let norm = Norm { context, index, input: &input, unit, multiples };
    let seen = builder.decide(context, context.keys[index], |_| norm.extremes(centred, epsilon));

    let sum = centred.then(|| norm.push_sum(builder, input.value, 1));
    let (variance, variance_step) = norm.push_variance(builder, sum);
    let (bits, headroom) = (context.widths[index].operand_bits, context.widths[index].headroom);
    let factor_step = f64::from(seen.least_factor) / f64::from(bits - 1).exp2();
    let spread = (context.wide_margin() * seen.greatest_factor / seen.least_factor).min(MOST_SPREAD);
    let factor_bits = bits - 1 + spread.log2().ceil() as u32 + headroom / 2;
    let function =
        |variance: f64| (variance * variance_step + f64::from(epsilon)).sqrt().recip() / factor_step;
    let factor = steep::push_factor(context, builder, index, (variance, factor_bits), function);

    let scales = Vec::from_iter(input.scales.iter().map(|scale| scale * factor_step as f32));
    let to =
        Saturation { bits: context.read_bits[index].widest + Reader::Stream.surplus_bits(), signed: true };
    let shift = narrow::calibrated_shift(context, builder, index, &scales, to);
    builder.begin(context.helper(index, shape));
    let mut result = builder.push(Op::ScaleBy { run: shape.area() }, &[input.value, factor]);
    if let Some(sum) = sum {
        let reach = f64::from(2.0 * context.wide_margin() * seen.mean.max(0.25)) * f64::from(headroom).exp2();
        let mean = norm.push_mean(builder, [sum, factor], reach / factor_step, shift);
        result = builder.push(Op::Add, &[result, mean]);
    }
    let to = Saturation { bits: (to.bits + headroom).min(WIDEST_STREAM).max(to.bits), ..to };
    narrow::push_shift(context, builder, result, index, &scales, shift, to);
    Tensor { precision: Precision::Wide, ..builder.finish(&[&input]) }
}

/// With each channel's multiple. A layer gives them as they are needed, and any other value is rescaled.
fn operand(context: Context, integers: &mut IntegerGraph, index: usize) -> (Tensor, Vec<i64>) {
    let source = context.graph.nodes[index].inputs[0];
    let given = Some(integers.tensor(source)).filter(|tensor| tensor.range.packed_bits() <= WIDEST_STREAM);
    given.and_then(with_multiples).unwrap_or_else(|| {
        let bits = context.widths[index].operand_bits;
        with_multiples(layer::at_scales(context, integers, source, bits, Scales::Multiples))
            .expect("they were asked for")
    })
}

fn with_multiples(tensor: Tensor) -> Option<(Tensor, Vec<i64>)> {
    let least = tensor.scales.iter().copied().fold(f32::MAX, f32::min);
    let with_least = |multiple: u8| {
        let whole = |scale: &f32| {
            let exact = scale / least * f32::from(multiple);
            ((exact - exact.round()).abs() < 1e-3 && exact.round() <= LARGEST_MULTIPLE)
                .then(|| exact.round() as i64)
        };
        tensor.scales.iter().map(whole).collect::<Option<Vec<i64>>>()
    };
    let multiples = (1..=u8::MAX).find_map(with_least)?;
    Some((tensor, multiples))
}

impl Norm<'_> {
    fn extremes(&self, centred: bool, epsilon: f32) -> Extremes {
        let rows = &self.context.floats[self.context.graph.nodes[self.index].inputs[0]];
        let widen = |seen: Extremes, (mean, factor): (f32, f32)| Extremes {
            least_factor: seen.least_factor.min(factor),
            greatest_factor: seen.greatest_factor.max(factor),
            mean: seen.mean.max(mean.abs() * factor),
        };
        let start = Extremes { least_factor: f32::MAX, greatest_factor: 0.0, mean: 0.0 };
        rows.iter().flat_map(|row| moments(self.input.shape, row, centred, epsilon)).fold(start, widen)
    }

    /// For one number at each position.
    fn begin_row(&self, builder: &mut Builder) {
        builder.begin(self.context.helper(self.index, Shape { channels: 1, ..self.input.shape }));
    }

    /// The sum of `terms` over the channels, each times this `power` of its multiple.
    fn push_sum(&self, builder: &mut Builder, terms: Value, power: u32) -> Value {
        self.begin_row(builder);
        let weights = Vec::from_iter(self.multiples.iter().map(|multiple| multiple.pow(power)));
        let sum = builder.push_integers(terms, 1, &weights);
        builder.push(WIDEN, &[sum])
    }

    /// With the real value of its step. Without a `sum`, it is the mean square.
    fn push_variance(&self, builder: &mut Builder, sum: Option<Value>) -> (Value, f64) {
        let (shape, count) = (self.input.shape, self.input.shape.channels as f64);
        builder.begin(self.context.helper(self.index, shape));
        let squares = builder.push(Op::Multiply, &[self.input.value; 2]);
        let squares = builder.push(WIDEN, &[squares]);
        let mut variance = self.push_sum(builder, squares, 2);
        let mut step = self.unit.powi(2) / count;
        if let Some(mut sum) = sum {
            let dropped = builder.program[variance].exact_bits().saturating_sub(WIDEST_SQUARES).div_ceil(2);
            if dropped > 0 {
                (variance, sum) =
                    (builder.push_shortened(variance, 2 * dropped), builder.push_shortened(sum, dropped));
            }
            let square = builder.push(Op::Multiply, &[sum; 2]);
            let terms = [(variance, shape.channels as i32), (square, -1)]
                .map(|(term, factor)| builder.push(Op::Blend(Blend::times(shape.area(), factor)), &[term]));
            variance = builder.push(Op::Add, &terms);
            step *= f64::from(2 * dropped).exp2() / count;
        }
        let shift = builder.program[variance].exact_bits().saturating_sub(VARIANCE_BITS + 1);
        let to = Saturation { bits: VARIANCE_BITS, signed: false };
        (
            builder.push(Op::Requantize { shift, to, known_msb: false }, &[variance]),
            step * f64::from(shift).exp2(),
        )
    }

    /// Minus the mean times the factor, in each channel's steps. `reach` bounds the real mean times the integer
    /// factor, and the result will lose `shift` bits.
    fn push_mean(&self, builder: &mut Builder, [sum, factor]: [Value; 2], reach: f64, shift: u32) -> Value {
        let (shape, count) = (self.input.shape, self.input.shape.channels as f64);
        self.begin_row(builder);
        let product = builder.push(Op::ScaleBy { run: shape.area() }, &[sum, factor]);
        // A step of the rounded product then moves no channel by over half a step of the result.
        let weight_bits = shift.saturating_sub(1).clamp(MEAN_WEIGHT_BITS[0], MEAN_WEIGHT_BITS[1]);
        let least = self.multiples.iter().min().map_or(1.0, |&least| least as f64);
        let dropped = weight_bits + (count * least).log2().floor() as u32;
        let bits = ((reach * count / self.unit).log2().ceil() - f64::from(dropped)).max(1.0) as u32 + 1;
        let rounded = builder.push_rounded(product, dropped, Saturation { bits: bits.min(32), signed: true });
        let weight =
            |&multiple: &i64| -(f64::from(dropped).exp2() / (count * multiple as f64)).round() as i64;
        builder.begin(self.context.helper(self.index, shape));
        builder.push_integers(rounded, 1, &Vec::from_iter(self.multiples.iter().map(weight)))
    }
}

/// Lets what comes before it compute in a ring of its own.
const WIDEN: Op = Op::Extend { purpose: Purpose::Widen, known_msb: false };
