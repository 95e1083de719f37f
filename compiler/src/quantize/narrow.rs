//! Reading a value in fewer bits than it has.

use super::builder::{Builder, Precision, Tensor};
use super::context::{Annotation, Context};
use super::integer_graph::IntegerGraph;
use crate::frontend::float::Op as FloatOp;
use crate::numeric::quantile;
use ufo_ir::geometry::Layout;
use ufo_ir::program::{Op, Saturation, Scale, Value};
use ufo_ir::range::Range;

/// Up to this many spare bits cost less in a wider ring than a requantization would.
const MOST_SPARE: u32 = 9;

/// A wide value keeps this many more bits than a reader asks for, if that cannot take it whole.
const KEPT_OF_WIDE: u32 = 3;

/// Up to this width, a product gets the range that calibration saw.
const PLAIN_PRODUCT_BITS: u32 = 10;

/// A right shift that calibration chose.
#[derive(Clone, Copy)]
struct Shift(u32);

/// The float node `source` in `bits` bits and its headroom, shifted and clamped if it is wider.
pub fn read(context: Context, integers: &mut IntegerGraph, source: usize, bits: u32) -> Tensor {
    read_within(context, integers, source, bits, u32::MAX)
}

/// As [`read`], for a reader that can take no more than `most` bits, headroom included.
pub fn read_within(
    context: Context,
    integers: &mut IntegerGraph,
    source: usize,
    bits: u32,
    most: u32,
) -> Tensor {
    let tensor = integers.tensor(source);
    // A product has the headroom of both its factors.
    let is_product = matches!(context.graph.nodes[source].op, FloatOp::Mul);
    let headroom = context.widths[source].headroom << u32::from(is_product);
    let bits = bits + if tensor.precision == Precision::Wide { KEPT_OF_WIDE } else { 0 };
    let (bits, total) = (bits.min(most), most.min(bits + headroom));
    if fits(&integers.builder, &tensor, total) {
        return Tensor { precision: Precision::AS_ASKED, ..tensor };
    }
    if let Some(narrowed) = integers.narrowed.get(&(source, [bits, total])) {
        return narrowed.clone();
    }
    // Spare bits come from smooth activations, which hardly use their negative half, so the sign gets a bit of its own.
    let signed = tensor.range.low < 0;
    let has_sign_bit = signed && ![Precision::AS_ASKED, Precision::Wide].contains(&tensor.precision);
    let to = Saturation { bits: bits + u32::from(has_sign_bit), signed };
    let builder = &mut integers.builder;
    if tensor.precision == Precision::Full {
        push_calibrated_shift(
            context,
            builder,
            tensor.value,
            source,
            &tensor.scales,
            [to.bits, total - bits],
        );
    } else {
        let key = context.keys[source].and((bits, total)).and_scales(&tensor.scales);
        // Stretched values stand in for the inputs that calibration did not see. A product's tail is long, so
        // its further bits go to range and precision alike.
        let for_tail =
            if is_product { (to.bits.saturating_sub(PLAIN_PRODUCT_BITS) as f64 / 2.0).exp2() } else { 1.0 };
        let stretch = if context.representative { 1.1 * for_tail } else { 2.0 };
        let best = |_: &mut _| Shift(best_shift(&tensor, to, headroom, stretch));
        let Shift(shift) = builder.decide(context, key, best);
        let proven = tensor.range.packed_bits().saturating_sub(shift);
        let to = Saturation { bits: proven.clamp(to.bits, to.bits + total - bits), ..to };
        push_shift(context, builder, tensor.value, source, &tensor.scales, shift, to);
    }
    let narrowed = builder.finish(&[&tensor]);
    integers.narrowed.insert((source, [bits, total]), narrowed.clone());
    narrowed
}

/// The operand of the float node `index`, which selects among its elements.
pub fn read_for_maximum(context: Context, integers: &mut IntegerGraph, index: usize) -> Tensor {
    let source = context.graph.nodes[index].inputs[0];
    Some(integers.tensor(source))
        .filter(|tensor| tensor.precision == Precision::Excluding)
        .unwrap_or_else(|| read(context, integers, source, context.read_bits[index].widest))
}

/// As [`read`], for a linear reader, which can take spare bits along.
pub fn read_with_spare(context: Context, integers: &mut IntegerGraph, source: usize, bits: u32) -> Tensor {
    let tensor = integers.tensor(source);
    match tensor.precision {
        Precision::Spare(spare @ ..=MOST_SPARE) if fits(&integers.builder, &tensor, bits + spare) => tensor,
        Precision::Wide => tensor,
        _ if matches!(context.graph.nodes[source].op, FloatOp::Mul | FloatOp::AveragePool { .. }) => {
            let Spread(spread) =
                integers.builder.decide(context, context.keys[source], |_| Spread::of(&tensor));
            Tensor { precision: Precision::Spare(spread), ..read(context, integers, source, bits + spread) }
        }
        _ => read(context, integers, source, bits),
    }
}

/// The bits by which the quieter channels of a product or an average fall short of the loudest. No weights set their
/// scales, and one shift serves all, so they would lose that many. A wider ring costs less than scaling each channel.
#[derive(Clone, Copy)]
struct Spread(u32);

impl Spread {
    const MOST: u32 = 4;
    const QUIET_SHARE: f32 = 0.25;

    fn of(tensor: &Tensor) -> Self {
        let area = tensor.shape.area();
        let peak = |channel: usize| {
            let values = tensor.data.iter().flat_map(|row| &row[channel * area..][..area]);
            values.map(|x| x.unsigned_abs()).max().unwrap_or(0) as f32
        };
        let peaks = Vec::from_iter((0..tensor.shape.channels).map(peak).filter(|&peak| peak > 0.0));
        if peaks.is_empty() {
            return Self(0);
        }
        let ratio = quantile(peaks.clone(), 1.0) / quantile(peaks, Self::QUIET_SHARE);
        Self((ratio.log2() as u32).min(Self::MOST))
    }
}

/// A concatenation fits if each part does. Signed and unsigned parts together need one more bit, which
/// costs far less than narrowing them again.
fn fits(builder: &Builder, tensor: &Tensor, bits: u32) -> bool {
    let (program, fits) = (&builder.program, |range: Range| range.level_bits() <= bits);
    let node = &program[tensor.value];
    fits(tensor.range) || node.op == Op::Concat && node.operands.iter().all(|&part| fits(program[part].range))
}

/// Brings `value`, the float `node` at `scales`, into `bits` bits. Its proven range is far too
/// wide to go by, so the float values say where those bits lie. The `headroom` lies above them.
pub fn push_calibrated_shift(
    context: Context,
    builder: &mut Builder,
    value: Value,
    node: usize,
    scales: &[f32],
    [bits, headroom]: [u32; 2],
) {
    let to = Saturation { bits, signed: builder.program[value].range.low < 0 };
    let shift = calibrated_shift(context, builder, node, scales, to);
    let lossless = builder.program[value].range.packed_bits().saturating_sub(bits);
    let to = Saturation { bits: bits + headroom.min(lossless.saturating_sub(shift)), ..to };
    push_shift(context, builder, value, node, scales, shift.min(lossless), to);
}

/// The least shift that brings the float `node` from `scales` into `to`, with a margin.
pub fn calibrated_shift(
    context: Context,
    builder: &mut Builder,
    node: usize,
    scales: &[f32],
    to: Saturation,
) -> u32 {
    let margin = if context.representative { 1.25 } else { 2.5 };
    let least = |_: &mut _| {
        Shift((margin * reach(context, node, scales) / to.range().high as f32).log2().ceil() as u32)
    };
    builder.decide(context, context.keys[node].and(to.bits).and_scales(scales), least).0
}

/// The largest magnitude of the float `node`, in steps of these `scales`.
pub fn reach(context: Context, node: usize, scales: &[f32]) -> f32 {
    let planes =
        context.floats[node].iter().flat_map(|row| row.chunks_exact(row.len() / scales.len()).zip(scales));
    let peak = |(plane, scale): (&[f32], &f32)| plane.iter().fold(0f32, |peak, x| peak.max(x.abs())) / scale;
    planes.filter(|plane| *plane.1 > 0.0).map(peak).fold(1.0, f32::max)
}

/// Requantizes `value`, the float `node` at `scales`.
pub fn push_shift(
    context: Context,
    builder: &mut Builder,
    mut value: Value,
    node: usize,
    scales: &[f32],
    shift: u32,
    to: Saturation,
) {
    let (source, times) =
        (&builder.program[value], |factor: f32| scales.iter().map(|scale| scale * factor).collect());
    let public = matches!(source.scale, Scale::Public(_));
    let maker =
        if source.op == Op::Layout(Layout::Reshape) { builder.program.operand(source) } else { source };
    // Where the value is a sum anyway, rounding to nearest is free.
    if shift > 0
        && matches!(
            maker.op,
            Op::SumPool { .. }
                | Op::Multiply
                | Op::MatMul(_)
                | Op::ScaleBy { .. }
                | Op::Blend(_)
                | Op::Add
                | Op::Interpolate(_)
        )
    {
        builder.begin(Annotation { public, float_node: None, ..context.annotation(node, times(1.0)) });
        value = builder.push(Op::Offset(1 << (shift - 1)), &[value]);
    }
    builder.begin(Annotation { public, ..context.annotation(node, times((shift as f32).exp2())) });
    builder.push(Op::Requantize { shift, to, known_msb: false }, &[value]);
}

/// The shift that brings `tensor` times `stretch` into `to` with the least error. Calibration leaves its `headroom` empty.
fn best_shift(tensor: &Tensor, to: Saturation, headroom: u32, stretch: f64) -> u32 {
    let lossless = tensor.range.packed_bits().saturating_sub(to.bits);
    let (range, area) = (to.range(), tensor.shape.area());
    let error = |shift: u32| {
        let unit = f64::from(shift).exp2();
        let rows = tensor.data.iter().take((1 << 20) / tensor.shape.volume() + 8);
        let planes = rows.flat_map(|row| row.chunks_exact(area).zip(&tensor.scales));
        let plane_error = |(plane, &scale): (&[i32], &f32)| {
            let error = |&x: &i32| {
                let x = f64::from(x) * stretch;
                (x - x.clamp(range.low as f64 * unit, range.high as f64 * unit)).powi(2)
                    + (unit * unit / 12.0).min(x * x)
            };
            plane.iter().map(error).sum::<f64>() * f64::from(scale).powi(2)
        };
        (shift, planes.map(plane_error).sum::<f64>())
    };
    (lossless.saturating_sub(6 + headroom)..=lossless)
        .rev()
        .map(error)
        .min_by(|a, b| a.1.total_cmp(&b.1))
        .map_or(lossless, |best| best.0)
}
