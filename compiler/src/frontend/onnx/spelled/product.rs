//! A matrix product as the sum of an elementwise product of two broadcast tensors.

use super::Producers;
use crate::frontend::onnx::attribute::text;
use crate::frontend::onnx::call::{Call, Operand};
use crate::frontend::onnx::constant::with_rank;
use crate::frontend::onnx::emit::Emitter;
use crate::frontend::onnx::ops::reduction;
use crate::frontend::onnx::value::Value;
use std::collections::HashMap;
use tract_onnx::pb::NodeProto;

/// A softmax over fewer elements chooses among branches, and is applied element by element.
const FEWEST_TOKENS: usize = 5;
const VIEWS: &[&str] = &["Identity", "Dropout", "Cast", "Reshape", "Squeeze", "Unsqueeze", "Transpose"];

/// What to lower in place of `node`, given the `values` of the nodes before it.
pub fn product<'a>(
    node: &'a NodeProto,
    opset: i64,
    producers: &Producers<'a>,
    values: &HashMap<String, Operand>,
) -> Option<Vec<NodeProto>> {
    let terms = node.input.first().filter(|_| node.op_type == "ReduceSum")?;
    let (factors, dims) = (producers.pair(terms, "Mul")?, values.get(terms)?.value.dims());
    let secret_dims = |factor: &str| match values.get(factor)? {
        Operand { value: Value::Variable(x, _), clear: None, .. } => Some(with_rank(&x.dims(), dims.len())),
        _ => None,
    };
    let shapes = [secret_dims(factors[0])?, secret_dims(factors[1])?];
    let operands = node.input.iter().map(|input| values.get(input).cloned());
    let call = Call::new(node, opset, false, operands.collect()).ok()?;
    let (summed, kept) = reduction(&call, &dims).ok()?;
    call.finish().ok()?;

    let is_weights = |side: usize| {
        producers.node(producers.before(factors[side], VIEWS), &["Softmax"]).is_some()
            && summed.iter().map(|&axis| dims[axis]).product::<usize>() >= FEWEST_TOKENS
    };
    let is_product = match shapes.each_ref().map(|shape| *shape != dims) {
        [true, true] => true,
        [false, false] => false,
        [is_first, _] => is_weights(usize::from(!is_first)),
    };
    let sums_both = !summed.is_empty() && summed.iter().all(|&axis| shapes[0][axis] == shapes[1][axis]);
    (is_product && sums_both).then_some(())?;

    let mut emitter = Emitter::new(node, opset);
    let [a, b] = [0, 1].map(|side| emitter.reshape(factors[side], &shapes[side]));
    let all = String::from_iter(('a'..).take(dims.len()));
    let rest = String::from_iter(
        all.char_indices().filter(|(axis, _)| !summed.contains(axis)).map(|(_, label)| label),
    );
    let sums = emitter.with("Einsum", &[&a, &b], vec![text("equation", &format!("{all},{all}->{rest}"))]);
    let result = emitter.reshape(&sums, &kept);
    Some(emitter.finish(&[&result]))
}
