//! The ops that compute each kind of activation.

use super::activation::{Activation, OutputSpec};
use super::builder::{Builder, Precision};
use super::context::{Annotation, Context};
use super::table::{FittedTable, SampledCurves};
use ufo_ir::geometry::Blend;
use ufo_ir::program::{Op, Saturation, Sharing, Value};
use ufo_ir::range::Range;
use ufo_ir::table::{Segments, Table};

/// What an activation is applied to, and how that is first shifted and clamped.
pub struct Operand {
    pub value: Value,
    /// The float node that `value` stands for.
    pub float_node: usize,
    pub shift: u32,
    pub to: Saturation,
    /// Per channel, after the shift.
    pub scales: Vec<f32>,
    /// Per channel, the real value of an integer of zero. Only a table's operand may have others than zero.
    pub centres: Vec<f32>,
}

/// Adds the requantization and the activation, and returns the precision of the result.
pub fn push_activation(
    context: Context,
    builder: &mut Builder,
    operand: Operand,
    spec: OutputSpec,
) -> Precision {
    let Operand { value: sum, float_node: source, shift, to, scales, centres } = operand;
    let (sharing, float_node) = match spec.activation {
        Activation::Smooth(_, smooth) => {
            builder.begin(context.annotation(spec.node, scales));
            builder.push(Op::SmoothRelu(smooth.op(spec.activation, shift, to.bits)), &[sum]);
            return Precision::Wide;
        }
        Activation::Table(_) | Activation::Sign { .. } => (Sharing::Xor, None),
        Activation::Leaky(_) => (Sharing::Additive, None),
        Activation::Exact | Activation::Identity | Activation::Relu { .. } | Activation::Fixed { .. } => {
            (Sharing::Additive, Some(spec.node))
        }
    };
    let is_sign = matches!(spec.activation, Activation::Sign { .. });
    let (shift, to) = if is_sign { (0, Saturation { bits: 2, signed: true }) } else { (shift, to) };
    builder.begin(Annotation { float_node, ..context.annotation(spec.node, scales.clone()) });
    let mut value = builder
        .push_with(Op::Requantize { shift, to, known_msb: false }, &[sum], |node| node.sharing = sharing);
    let range = builder.program[value].range;
    let caps: Vec<i64> = match spec.activation {
        Activation::Relu { cap } => {
            scales.iter().map(|scale| ((cap / scale).round() as i64).min(range.high)).collect()
        }
        Activation::Fixed { low, high, .. } => vec![i64::from(high - low).min(range.high); scales.len()],
        Activation::Exact
        | Activation::Identity
        | Activation::Leaky(_)
        | Activation::Sign { .. }
        | Activation::Smooth(..)
        | Activation::Table(_) => Vec::new(),
    };
    if caps.iter().any(|&cap| cap < range.high) {
        let secret = builder.weights.add_constants(caps);
        value = builder.push(Op::Cap(secret), &[value]);
    }
    match spec.activation {
        Activation::Fixed { low, .. } if low != 0 => {
            builder.push(Op::Offset(low.into()), &[value]);
            Precision::AS_ASKED
        }
        Activation::Leaky(slope) => push_leaky_relu(context, builder, value, spec, slope, &scales),
        Activation::Sign { least } => {
            let entries =
                Vec::from_iter(Table::indices(range).map(|index| index.clamp(least, 1))).repeat(scales.len());
            let signs = FittedTable {
                lines: None,
                entries,
                scales: vec![1.0; scales.len()],
                range: Range { low: least, high: 1 },
            };
            push_table(builder, value, context.annotation(spec.node, Vec::new()), signs);
            Precision::AS_ASKED
        }
        Activation::Table(_) => {
            let key = context.keys[spec.node].and((range.low, range.high, spec.bits.widest));
            let fitted = builder.decide(context, key.and_floats(&scales).and_floats(&centres), |_| {
                let (floats, ties) = (&context.floats[source], &context.partition.ties[spec.node]);
                SampledCurves::new(spec, range, (&scales, &centres), floats, ties, context.representative)
                    .fit(context.graph.nodes[spec.node].shape.volume())
            });
            let spare = fitted.range.level_bits().saturating_sub(spec.bits.widest);
            push_table(builder, value, context.annotation(spec.node, Vec::new()), fitted);
            Precision::Spare(spare)
        }
        Activation::Exact
        | Activation::Identity
        | Activation::Relu { .. }
        | Activation::Fixed { .. }
        | Activation::Smooth(..) => Precision::AS_ASKED,
    }
}

pub fn push_table(
    builder: &mut Builder,
    index: Value,
    annotation: Annotation,
    FittedTable { lines, entries, scales, range }: FittedTable,
) -> Value {
    let secret = builder.weights.add_constants(entries);
    builder.begin(Annotation { scales, ..annotation });
    let op = lines.map_or(Op::Lookup(secret), |lines| Op::Interpolate(Segments { secret, ..lines }));
    builder.push_with(op, &[index], |node| node.range = range)
}

/// `slope · x + (1 − slope) · relu(x)`, with the coarsest fraction that errs by less than a step.
fn push_leaky_relu(
    context: Context,
    builder: &mut Builder,
    x: Value,
    spec: OutputSpec,
    slope: f32,
    scales: &[f32],
) -> Precision {
    let below = |bits: u32| (slope * (1 << bits) as f32).round();
    let is_near =
        |&bits: &u32| (below(bits) / (1 << bits) as f32 - slope).abs() <= (-(spec.bits.widest as f32)).exp2();
    let bits = (0..spec.bits.widest).find(is_near).unwrap_or(spec.bits.widest);
    let (range, volume) = (builder.program[x].range, builder.program[x].shape.volume());
    let to = Saturation { bits: Range { low: 0, ..range }.packed_bits(), signed: false };
    let positive = builder.push(Op::Requantize { shift: 0, to, known_msb: false }, &[x]);
    builder.begin(
        context.annotation(spec.node, scales.iter().map(|scale| scale / (1 << bits) as f32).collect()),
    );
    let terms = [(x, below(bits) as i32), (positive, (1 << bits) - below(bits) as i32)];
    let terms = terms.map(|(value, factor)| builder.push(Op::Blend(Blend::times(volume, factor)), &[value]));
    let sum = builder.push(Op::Add, &terms);
    Precision::Spare(builder.program[sum].range.level_bits().saturating_sub(spec.bits.widest))
}
