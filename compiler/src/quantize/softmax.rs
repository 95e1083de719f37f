//! A softmax's exponentials. Only a score's distance from its row's maximum matters, and only up to where
//! the result rounds to zero. So one short table serves every model, and no calibration sets its range.

use super::builder::{Precision, Tensor};
use super::context::Context;
use super::integer_graph::IntegerGraph;
use super::table::{FittedTable, encode};
use super::{layer, narrow, nonlinear};
use crate::backend::ranking;
use std::f64::consts::LN_2;
use ufo_ir::program::{Op, Saturation, Sharing};
use ufo_ir::range::Range;
use ufo_ir::table::Table;

/// Distances are told apart to `2^(COARSER_BITS − bits)`, for a result of `bits` bits: an eighth at 8 bits.
const COARSER_BITS: i32 = 5;
/// A longer table is made of lines.
const LONGEST_PLAIN_BITS: u32 = 6;
const LINE_BITS: u32 = 5;
/// The table reaches this much further than the result needs, so that its last line is flat at zero.
const REACH_MARGIN: f64 = 1.04;

pub fn exponentials(context: Context, integers: &mut IntegerGraph, index: usize) -> Tensor {
    let (node, bits) = (&context.graph.nodes[index], context.read_bits[index].widest.max(8));
    let mut scores = narrow::read(context, integers, node.inputs[0], context.widths[index].operand_bits);
    let scale = scores.scales.iter().copied().fold(0.0, f32::max);
    if scores.scales.iter().any(|&other| other != scale && other != 0.0) {
        scores = layer::at_one_scale(context, integers, node.inputs[0], context.widths[index].operand_bits);
    }
    let scale = f64::from(scores.scales.iter().copied().fold(1e-6, f32::max));
    let shift = (f64::from(COARSER_BITS - bits as i32) - scale.log2()).ceil().max(0.0) as u32;
    let step = scale * f64::from(shift).exp2();
    let index_bits = (REACH_MARGIN * f64::from(bits + 1) * LN_2 / step).log2().ceil().max(1.0) as u32;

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

    let table = table(builder.program[place].range, step, bits, node.shape.channels);
    let spare = table.range.level_bits() - bits;
    nonlinear::push_table(builder, place, context.annotation(index, Vec::new()), table);
    Tensor {
        precision: Precision::Spare(spare),
        ..builder.finish(&Vec::from_iter(masks.iter().chain([&scores])))
    }
}

/// `exp(−step · index)` in `bits` bits, and exactly zero where that rounds to zero.
fn table(indices: Range, step: f64, bits: u32, channels: usize) -> FittedTable {
    let run_bits =
        if indices.packed_bits() > LONGEST_PLAIN_BITS { indices.packed_bits() - LINE_BITS } else { 0 };
    let range = Range::unsigned(bits + run_bits);
    let (scales, at) = (vec![(range.high as f32).recip(); channels], |index: i64| {
        range.high as f64 * (-step * index as f64).exp()
    });
    if run_bits == 0 {
        let entries = Vec::from_iter(Table::indices(indices).map(|index| at(index).round() as i64));
        return FittedTable { lines: None, entries: entries.repeat(channels), scales, range };
    }
    let half = 1 << (run_bits - 1);
    let line = |row: i64| {
        let [first, middle, last] = [0, half, 2 * half - 1].map(|along| at((row << run_bits) + along));
        let slope = (last - first) / (2 * half - 1) as f64;
        if first < half as f64 {
            (0.0, 0.0)
        } else {
            ((first + slope * half as f64 + 2.0 * middle) / 3.0, slope)
        }
    };
    let (lines, entries) =
        encode(&Vec::from_iter((0..1 << LINE_BITS).map(line)), range, run_bits, run_bits - 1);
    FittedTable { lines: Some(lines), entries: entries.repeat(channels), scales, range }
}
