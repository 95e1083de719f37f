//! Masks before a maximum, and the largest few of a row.

use super::builder::{Precision, Tensor};
use super::context::{Annotation, Context};
use super::integer_graph::IntegerGraph;
use super::{layer, narrow};
use crate::backend::ranking;
use ufo_ir::program::{Op, Saturation};
use ufo_ir::range::index_bits;

/// A score this far below the others has a probability of zero, even as a subnormal float.
const VANISHING: f32 = 128.0;

pub fn exclude(context: Context, integers: &mut IntegerGraph, index: usize) -> Tensor {
    let node = &context.graph.nodes[index];
    let kept = integers.tensor(node.inputs[1]);
    if context.partition.is_final[index] {
        // The client must not learn an excluded score, so all become the same.
        let scores = layer::at_public_scale(context, integers, node.inputs[0]);
        let (builder, depth) =
            (&mut integers.builder, (VANISHING / scores.scales[0]).min(1e15) as i64 - scores.range.low);
        builder.begin(scores.rescaled(&node.name, 1.0, None));
        let raised = builder.push(Op::Offset(depth), &[scores.value]);
        let product = builder.push(Op::Multiply, &[raised, kept.value]);
        builder.push(Op::Offset(-depth), &[product]);
        return builder.finish(&[&scores, &kept]);
    }
    let scores = narrow::read(context, integers, node.inputs[0], context.read_bits[index].widest);
    let builder = &mut integers.builder;
    builder.begin(scores.rescaled(&node.name, 1.0, None));
    let is_excluded = builder.push(Op::Offset(-1), &[kept.value]);
    ranking::add_multiple(builder, scores.value, is_excluded, scores.range.high - scores.range.low + 1);
    Tensor { precision: Precision::Excluding, ..builder.finish(&[&scores, &kept]) }
}

pub fn largest(context: Context, integers: &mut IntegerGraph, index: usize) -> Tensor {
    let (node, scores) = (&context.graph.nodes[index], narrow::read_for_maximum(context, integers, index));
    let (builder, shift) = (&mut integers.builder, index_bits(scores.shape.width));
    // Tags make equal scores differ, so that each is taken once.
    builder.begin(scores.rescaled(&node.name, (-(shift as f32)).exp2(), None));
    let tagged = builder.push(Op::Tag, &[scores.value]);
    let best = ranking::descending(builder, tagged, node.shape.width);
    builder.begin(Annotation { shape: node.shape, ..scores.rescaled(&node.name, 1.0, Some(index)) });
    let to = Saturation { bits: scores.range.packed_bits(), signed: scores.range.low < 0 };
    builder.push(Op::Requantize { shift, to, known_msb: false }, &[best]);
    builder.finish(&[&scores])
}
