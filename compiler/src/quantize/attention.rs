//! The products of two variables: attention's scores, and the averages that they weigh.

use super::activation::Scales;
use super::builder::{Precision, Tensor};
use super::context::Context;
use super::integer_graph::{IntegerGraph, OperandSite};
use super::{layer, narrow, steep};
use crate::backend::ranking::Sink;
use ufo_ir::geometry::{Shape, Window};
use ufo_ir::matmul::{Triples, transposition};
use ufo_ir::program::{Op, Saturation, Value};
use ufo_ir::range::index_bits;

/// Calibration keeps its values in 32 bits, and lattice triples serve little more.
const WIDEST_PRODUCT: u32 = 32;
/// An average has less noise than its terms, and is often smaller, so it keeps this many more low bits.
const FINER_BITS: u32 = 2;
/// A weight of one takes this share of the reciprocal's range, so that its line does not leave the range.
const UNIT_SHARE: f64 = 0.875;

pub fn inner_products(context: Context, integers: &mut IntegerGraph, index: usize, factor: f32) -> Tensor {
    let (node, bits) = (&context.graph.nodes[index], context.widths[index].operand_bits);
    let (groups, inner) =
        (node.shape.channels, context.graph.nodes[node.inputs[0]].shape.channels / node.shape.channels);
    let most = ((WIDEST_PRODUCT - 1).saturating_sub(index_bits(inner)) / 2).max(4);
    let [left, right] = [0, 1].map(|side| {
        let source = node.inputs[side];
        let tensor = narrow::read_within(context, integers, source, bits, most);
        let tensor = match tensor.common_scale() {
            Some(_) => tensor,
            None => layer::at_scales(context, integers, source, bits.min(most - 2), Scales::Equal),
        };
        integers.operands.push(OperandSite { value: tensor.value, float_node: index });
        tensor
    });
    let scale = factor * [&left, &right].iter().filter_map(|tensor| tensor.common_scale()).product::<f32>();
    let builder = &mut integers.builder;
    builder.begin(context.helper(index, node.shape));
    let by_columns = Shape::new(groups, inner, node.shape.height);
    let rows = builder.append(
        Op::Layout(transposition(by_columns)),
        &[left.value],
        Shape::new(groups, node.shape.height, inner),
    );
    let columns = builder.push_reshape(right.value, Shape::new(groups, inner, node.shape.width));
    builder.begin(context.annotation(index, vec![scale; groups]));
    builder.push(Op::MatMul(Triples::Ot), &[rows, columns]);
    Tensor { precision: Precision::Full, ..builder.finish(&[&left, &right]) }
}

/// The division comes after the product, where there is one reciprocal for a row of weights, and the weights
/// have kept their bits however many share the row.
pub fn weighted_mean(context: Context, integers: &mut IntegerGraph, index: usize) -> Tensor {
    let (node, bits) = (&context.graph.nodes[index], context.widths[index].operand_bits);
    let weights = integers.tensor(node.inputs[1]);
    let Shape { channels: groups, height: queries, width: keys } = weights.shape;
    let (weight_bits, sum_bits) = (weights.range.packed_bits(), index_bits(keys));
    let most = WIDEST_PRODUCT.saturating_sub(weight_bits + sum_bits).max(bits);
    let values = narrow::read_within(context, integers, node.inputs[0], bits, most);
    let sites = [values.value, weights.value, table_index(integers, weights.value)];
    integers.operands.extend(sites.map(|value| OperandSite { value, float_node: index }));

    let (builder, depth) = (&mut integers.builder, node.shape.channels / groups);
    builder.begin(context.helper(index, Shape::new(groups, depth, queries)));
    let rows = builder.push_reshape(values.value, Shape::new(groups, depth, keys));
    let columns = builder.append(
        Op::Layout(transposition(weights.shape)),
        &[weights.value],
        Shape::new(groups, keys, queries),
    );
    let sums = builder.push(Op::MatMul(Triples::Ot), &[rows, columns]);
    let dropped = weight_bits.saturating_sub(1);
    let sums = builder.push_shortened(sums, dropped);

    let pool = Op::SumPool { window: Window::unpadded([1, keys]), counted: [0; 4] };
    let totals = builder.append(pool, &[weights.value], Shape::new(groups, queries, 1));
    let totals = builder.push_reshape(totals, Shape::new(1, groups, queries));
    let (factor_bits, weight_scale) = (bits.max(8) - 2 + sum_bits, f64::from(weights.scales[0]));
    let unit = UNIT_SHARE * f64::from(factor_bits).exp2();
    let factor = steep::push_factor(context, builder, index, (totals, factor_bits), |total| {
        unit / (total * weight_scale)
    });

    builder.begin(context.helper(index, node.shape));
    let sums = builder.push_reshape(sums, node.shape);
    let means = builder.push(Op::ScaleBy { run: queries }, &[sums, factor]);
    let gain = (weight_scale * f64::from(dropped).exp2() / unit) as f32;
    let scales = Vec::from_iter(values.scales.iter().map(|scale| scale * gain));
    // An average stays within its terms' range. The proof cannot see that, but this clamp never acts.
    let to = Saturation { bits: values.range.packed_bits() + FINER_BITS, signed: values.range.low < 0 };
    narrow::push_shift(context, builder, means, index, &scales, factor_bits + 1 - FINER_BITS, to);
    Tensor { precision: Precision::Wide, ..builder.finish(&[&values, &weights]) }
}

/// The distances that the exponentials in `weights` were looked up by.
fn table_index(integers: &IntegerGraph, mut weights: Value) -> Value {
    let program = &integers.builder.program;
    while let Op::Layout(_) = program[weights].op {
        weights = program[weights].operands[0];
    }
    program[weights].operands[0]
}
