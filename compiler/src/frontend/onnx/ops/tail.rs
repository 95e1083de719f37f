//! The steps that may end a model: a softmax, its logarithm, and the index of the largest score.

use super::index::select;
use super::{activation, normalize};
use crate::frontend::float::{Curve, Function, Op};
use crate::frontend::onnx::builder::Builder;
use crate::frontend::onnx::call::{Call, axis};
use crate::frontend::onnx::constant::around;
use crate::frontend::onnx::value::{Deferred, Value};
use crate::frontend::onnx::view::View;
use anyhow::{Result, bail, ensure};
use std::collections::HashSet;
use tract_onnx::pb::{NodeProto, ValueInfoProto};
use ufo_ir::format::Tail;

/// The operators that may follow such a step.
const TRAILING: [&str; 14] = [
    "Reshape",
    "Flatten",
    "Squeeze",
    "Unsqueeze",
    "Transpose",
    "Identity",
    "Dropout",
    "Cast",
    "CastLike",
    "QuantizeLinear",
    "DequantizeLinear",
    "Log",
    "ArgMax",
    "ArgMin",
];

/// The tensors that the model goes on to compute with. That includes rounding one to integers that stay
/// integers up to an output. `nodes` are in order.
pub fn inner_tensors<'a>(nodes: &[&'a NodeProto], outputs: &'a [ValueInfoProto]) -> HashSet<&'a str> {
    let mut inner = HashSet::new();
    // Those whose numbers reach an output with no dequantizer or index on the way.
    let mut given_out: HashSet<&str> = outputs.iter().map(|output| &*output.name).collect();
    for node in nodes.iter().rev().filter(|node| !matches!(&*node.op_type, "Shape" | "Size")) {
        let (op_type, inputs) = (&*node.op_type, node.input.iter().map(String::as_str));
        let is_among = |tensors: &HashSet<&str>| node.output.iter().any(|output| tensors.contains(&**output));
        if !TRAILING.contains(&op_type)
            || is_among(&inner)
            || op_type == "QuantizeLinear" && is_among(&given_out)
        {
            inner.extend(inputs);
        } else if is_among(&given_out) && !matches!(op_type, "DequantizeLinear" | "ArgMax" | "ArgMin") {
            given_out.extend(inputs);
        }
    }
    inner
}

pub fn softmax(builder: &mut Builder, call: &Call) -> Result<Value> {
    let (x, is_log) = (call.tensor(0)?, call.node.op_type == "LogSoftmax");
    // Before opset 13 the axis and all after it are normalized together.
    let flattens = call.opset < 13;
    let axis = axis(call.int("axis")?.unwrap_or(if flattens { 1 } else { -1 }), x.rank())?;
    x.ensure_rows_apart(axis != 0)?;
    if !call.is_last {
        let axes = Vec::from_iter(axis..if flattens { x.rank() } else { axis + 1 });
        return Ok(normalize::softmax(builder, x, &axes, is_log)?.into());
    }
    let [_, size, inner] = around(&x.view.dims, axis);
    let (size, inner) = if flattens { (size * inner, 1) } else { (size, inner) };
    let tail = if is_log { Tail::LogSoftmax { size, inner } } else { Tail::Softmax { size, inner } };
    Ok(Value::Variable(x.clone(), Deferred { tail, encoding: None }))
}

pub fn log(builder: &mut Builder, call: &Call) -> Result<Value> {
    match call.value(0)? {
        &Value::Variable(ref x, Deferred { tail: Tail::Softmax { size, inner }, encoding: None }) => Ok(
            Value::Variable(x.clone(), Deferred { tail: Tail::LogSoftmax { size, inner }, encoding: None }),
        ),
        _ => activation::curve(builder, call),
    }
}

/// `ArgMax` and `ArgMin`. The result's node holds the scores, with their axis last; its view is that of the indices.
pub fn arg_extreme(builder: &mut Builder, call: &Call) -> Result<Value> {
    let Value::Variable(x, deferred) = call.value(0)? else {
        bail!("its operand does not depend on the input; fold it before exporting")
    };
    ensure!(
        call.is_last,
        "the model computes on its result, but it is supported only as a last step; cut the model there"
    );
    let (mut x, mut dims) = (x.clone(), x.view.dims.clone());
    let (axis, reversed) =
        (axis(call.int("axis")?.unwrap_or(0), x.rank())?, call.flag("select_last_index", false)?);
    x.ensure_rows_apart(axis != 0)?;
    // A softmax along the same axis, or a sigmoid, keeps the order.
    let [_, size, inner] = around(&dims, axis);
    let keeps_order = [Tail::None, Tail::Softmax { size, inner }, Tail::LogSoftmax { size, inner }]
        .contains(&deferred.tail);
    ensure!(
        keeps_order,
        "it follows a softmax along another axis, or another index; cut the model before it"
    );
    let last = &builder.nodes[x.node];
    if deferred.tail == Tail::None
        && matches!(&last.op, Op::Curve(curve) if curve.as_function() == Some(Function::Sigmoid))
    {
        x.node = last.inputs[0];
    }
    let x =
        builder.curve(&x, Curve::X.affine(if call.node.op_type == "ArgMin" { -1.0 } else { 1.0 }, 0.0))?;
    let x = select(builder, &x.into(), axis, size, |at| Some(if reversed { size - 1 - at } else { at }))?;
    let mut order = Vec::from_iter(0..dims.len());
    order[axis..].rotate_left(1);
    let scores = builder.arrange(x.real()?, &order)?;
    dims.splice(axis..=axis, call.flag("keepdims", true)?.then_some(1));
    let deferred = Deferred { tail: Tail::ArgMax { size, reversed }, encoding: None };
    Ok(Value::Variable(scores.with(scores.node, View::plain(dims)), deferred))
}
