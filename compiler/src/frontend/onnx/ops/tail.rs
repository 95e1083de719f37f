//! The steps that may end a model: a softmax, its logarithm, and the indices of the largest scores.

use super::index::select;
use super::{activation, normalize};
use crate::frontend::float::{Curve, Function, Op};
use crate::frontend::onnx::attribute::ONE_AXIS;
use crate::frontend::onnx::builder::Builder;
use crate::frontend::onnx::call::{Call, axis};
use crate::frontend::onnx::constant::around;
use crate::frontend::onnx::value::{Deferred, Value};
use crate::frontend::onnx::view::View;
use anyhow::{Result, bail, ensure};
use std::collections::HashSet;
use tract_onnx::pb::{NodeProto, ValueInfoProto};
use ufo_ir::format::Tail;
use ufo_ir::geometry::Shape;

/// Each of the `k` takes a tournament of its own.
const MAX_K: usize = 32;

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

/// Before opset 13 the axis and all after it are normalized together.
pub fn softmax_axes(call: &Call, rank: usize) -> Result<Vec<usize>> {
    let flattens = !call.flag(ONE_AXIS, false)? && call.opset < 13;
    let axis = axis(call.int("axis")?.unwrap_or(if flattens { 1 } else { -1 }), rank)?;
    Ok((axis..if flattens { rank } else { axis + 1 }).collect())
}

pub fn softmax(builder: &mut Builder, call: &Call) -> Result<Value> {
    let (x, is_log) = (call.tensor(0)?, call.node.op_type == "LogSoftmax");
    let (axes, exclusion) =
        (softmax_axes(call, x.rank())?, call.operand(0).and_then(|operand| operand.exclusion.as_ref()));
    x.ensure_rows_apart(axes[0] != 0)?;
    if !call.is_last && is_log {
        ensure!(
            exclusion.is_none(),
            "a masked LogSoftmax is supported only as a last step; use Softmax here"
        );
        return Ok(normalize::log_softmax(builder, x, &axes)?.into());
    }
    if !call.is_last {
        return Ok(normalize::softmax(builder, x, &axes, exclusion)?.into());
    }
    let x = exclusion.map_or(Ok(x.clone()), |exclusion| exclusion.before_last_softmax(builder, x, &axes))?;
    let (size, inner) =
        (axes.iter().map(|&axis| x.view.dims[axis]).product(), around(&x.view.dims, axes[axes.len() - 1])[2]);
    let tail = if is_log { Tail::LogSoftmax { size, inner } } else { Tail::Softmax { size, inner } };
    Ok(Value::Variable(x, Deferred { tail, encoding: None }))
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

/// The values, and the indices. As for an `ArgMax`, the indices' node holds the scores.
pub fn top_k(builder: &mut Builder, call: &Call) -> Result<Vec<Value>> {
    let (x, mut dims) = (call.tensor(0)?, call.tensor(0)?.view.dims.clone());
    let axis = axis(call.int("axis")?.unwrap_or(-1), x.rank())?;
    let count = match call.optional_constant(1)? {
        Some(count) => count.item()? as usize,
        None => call.int("k")?.unwrap_or(0) as usize,
    };
    ensure!(
        (1..=dims[axis].min(MAX_K)).contains(&count),
        "its k is {count}, but must be 1 to {}",
        dims[axis].min(MAX_K)
    );
    ensure!(
        around(&dims, axis)[2] == 1,
        "it is supported only along the last axis; transpose the scores first"
    );
    // Sorted results are right either way.
    call.without_effect(&["sorted"]);
    let sign = Curve::X.affine(if call.flag("largest", true)? { 1.0 } else { -1.0 }, 0.0);
    let scores = builder.curve(x, sign.clone())?;
    let scores = builder.plain(&scores)?;
    let rows = builder.as_rows(&scores, &[axis])?;
    let largest =
        builder.push(Op::Largest, vec![rows.node], Shape { width: count, ..builder.shape(rows.node) })?;
    let deferred = Deferred {
        tail: Tail::TopK { size: std::mem::replace(&mut dims[axis], count), count },
        encoding: None,
    };
    let values = builder.curve(&x.with(largest, View::plain(dims.clone())), sign)?;
    Ok(vec![values.into(), Value::Variable(x.with(scores.node, View::plain(dims)), deferred)])
}
