//! A softmax's exponentials. Only a score's distance from its row's maximum matters, and only up to where
//! the result rounds to zero. So one short public table serves every model, and no calibration sets its range.

use super::activation::Scales;
use super::builder::{Precision, Tensor};
use super::context::Context;
use super::integer_graph::IntegerGraph;
use super::{layer, narrow};
use crate::backend::ranking;
use std::f64::consts::LN_2;
use ufo_ir::program::{Op, Saturation, Sharing};
use ufo_ir::range::Range;
use ufo_ir::table::Table;
use ufo_ir::verify::MAX_PUBLIC_INDEX_BITS;

/// The table reaches this much further than the result needs, so that its last entry is zero.
const REACH_MARGIN: f64 = 1.04;

/// The bits to which scores are clamped, as a signed number.
#[derive(Clone, Copy)]
struct ScoreBits(u32);

/// The distance at which a result of `bits` bits is zero.
fn reach(bits: u32) -> f64 {
    REACH_MARGIN * f64::from(bits + 1) * LN_2
}

/// The least shift after which scores at this `scale` need no longer table than suits a result of `bits` bits.
fn shift_for(scale: f64, bits: u32) -> u32 {
    let finest = reach(bits) / f64::from((bits - 1).min(MAX_PUBLIC_INDEX_BITS)).exp2();
    (finest / scale).log2().ceil().max(0.0) as u32
}

pub fn exponentials(context: Context, integers: &mut IntegerGraph, index: usize) -> Tensor {
    let (node, bits) = (&context.graph.nodes[index], context.read_bits[index].widest.max(8));
    let scores = scores(context, integers, index, bits);
    let scale = f64::from(scores.scales.iter().copied().fold(1e-6, f32::max));
    let shift = shift_for(scale, bits);
    let step = scale * f64::from(shift).exp2();
    let index_bits =
        ((reach(bits) / step + 1.0).log2().ceil() as u32).clamp(1, MAX_PUBLIC_INDEX_BITS.min(bits - 1));

    let (masks, builder) =
        (Vec::from_iter(node.inputs[1..].iter().map(|&mask| integers.tensor(mask))), &mut integers.builder);
    builder.begin(scores.rescaled(&node.name, 1.0, None));
    let span = scores.range.high - scores.range.low + 1;
    let rivals = masks
        .first()
        .map_or(scores.value, |left_out| ranking::add_multiple(builder, scores.value, left_out.value, -span));
    let top = ranking::maximum(builder, rivals);
    let top = ranking::spread(builder, top, node.shape.width);
    let mut distance = ranking::add_multiple(builder, top, scores.value, -1);
    if let Some(forced) = masks.get(1) {
        distance = ranking::add_multiple(builder, distance, forced.value, span + (1 << (index_bits + shift)));
    }
    if shift > 0 {
        distance = builder.push(Op::Offset(1 << (shift - 1)), &[distance]);
    }
    builder.begin(scores.rescaled(&node.name, (shift as f32).exp2(), None));
    let to = Saturation { bits: index_bits, signed: false };
    let place = builder.push_with(Op::Requantize { shift, to, known_msb: false }, &[distance], |node| {
        node.sharing = Sharing::Xor
    });

    let top = Range::unsigned(bits).high as f64;
    let entry = |index: i64| (top * (-step * index as f64).exp()).round() as i64;
    let entries = Table::indices(builder.program[place].range).map(entry).collect();
    builder.begin(context.annotation(index, vec![top.recip() as f32; node.shape.channels]));
    builder.push(Op::PublicLookup(entries), &[place]);
    builder.finish(&Vec::from_iter(masks.iter().chain([&scores])))
}

/// The operand at one scale. A product's low bits are dropped before any maximum is taken.
fn scores(context: Context, integers: &mut IntegerGraph, index: usize, bits: u32) -> Tensor {
    let (source, width) = (context.graph.nodes[index].inputs[0], context.widths[index].operand_bits);
    let given = integers.tensor(source);
    match (given.common_scale(), given.precision) {
        (None, _) => layer::at_scales(context, integers, source, width, Scales::Equal),
        (Some(scale), Precision::Full) => {
            let (builder, shift) = (&mut integers.builder, shift_for(f64::from(scale.max(1e-20)), bits));
            let reach = || context.wide_margin() * narrow::reach(context, source, &given.scales);
            let measure =
                |_: &mut _| ScoreBits((reach().log2().ceil() as u32).saturating_sub(shift).max(bits) + 1);
            let ScoreBits(bits) =
                builder.decide(context, context.keys[index].and_scales(&given.scales), measure);
            let to = Saturation { bits: bits + context.widths[source].headroom, signed: true };
            narrow::push_shift(context, builder, given.value, source, &given.scales, shift, to);
            builder.finish(&[&given])
        }
        (Some(_), Precision::Wide) => given,
        (Some(_), _) => narrow::read(context, integers, source, width),
    }
}
