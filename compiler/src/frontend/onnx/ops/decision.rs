//! Comparisons, logic and `Where` on values that neither party holds. A boolean is the number 0 or 1.

use super::arithmetic::Binary;
use super::fold;
use super::on_client;
use super::quantize::as_float;
use crate::frontend::float::{Curve, FeedKind, Function};
use crate::frontend::onnx::builder::Builder;
use crate::frontend::onnx::call::Call;
use crate::frontend::onnx::client::Clear;
use crate::frontend::onnx::constant::{Constant, broadcast_dims};
use crate::frontend::onnx::element::ElementType;
use crate::frontend::onnx::value::Value;
use anyhow::{Result, bail, ensure};
use ufo_ir::range::Range;

pub const DECISIONS: [&str; 8] =
    ["Greater", "GreaterOrEqual", "Less", "LessOrEqual", "Not", "And", "Or", "Xor"];

pub fn decide(builder: &mut Builder, call: &Call) -> Result<Value> {
    if call.values()?.iter().all(|value| matches!(value, Value::Constant(_))) {
        return Ok(on_client::fold(call)?.into());
    }
    let a = as_float(builder, call.value(0)?)?;
    if call.node.op_type == "Not" {
        return exceeds(builder, &Value::scalar(0.5), &a);
    }
    let b = as_float(builder, call.value(1)?)?;
    // Integers often tie, and a threshold between two of them survives rounding.
    let margin = if call.values()?.into_iter().any(is_whole) { 0.5 } else { 0.0 };
    let is_above = |builder: &mut Builder, a: &Value, b: &Value| exceeds_by(builder, a, b, margin);
    let mut count_exceeds = |least: f32| {
        let count = Binary::Add.apply(builder, &a, &b)?;
        exceeds(builder, &count, &Value::scalar(least))
    };
    match call.node.op_type.as_str() {
        "And" => count_exceeds(1.5),
        "Or" => count_exceeds(0.5),
        "Xor" => {
            let (either, both) = (count_exceeds(0.5)?, count_exceeds(1.5)?);
            let only_one = Binary::Sub.apply(builder, &either, &both)?;
            exceeds(builder, &only_one, &Value::scalar(0.5))
        }
        "Greater" => is_above(builder, &a, &b),
        "Less" => is_above(builder, &b, &a),
        or_equal => {
            let opposite = if or_equal == "LessOrEqual" {
                is_above(builder, &a, &b)?
            } else {
                is_above(builder, &b, &a)?
            };
            Binary::Sub.apply(builder, &Value::scalar(1.0), &opposite)
        }
    }
}

fn is_whole(value: &Value) -> bool {
    match value {
        Value::Constant(constant) => constant.element_type.range().is_some(),
        Value::Variable(_, deferred) => deferred.encoding.is_some(),
    }
}

fn exceeds(builder: &mut Builder, a: &Value, b: &Value) -> Result<Value> {
    exceeds_by(builder, a, b, 0.0)
}

fn exceeds_by(builder: &mut Builder, a: &Value, b: &Value, margin: f32) -> Result<Value> {
    let difference = Binary::Sub.apply(builder, a, b)?;
    let shifted = if margin == 0.0 { Curve::X } else { Curve::X.affine(1.0, -margin) };
    Ok(builder.curve(difference.real()?, shifted.then(Function::Step))?.into())
}

/// `IsNaN` and `IsInf`. The network's integers are neither.
pub fn is_undefined(_: &mut Builder, call: &Call) -> Result<Value> {
    let Value::Variable(x, _) = call.value(0)? else { return Ok(on_client::fold(call)?.into()) };
    call.without_effect(&["detect_negative", "detect_positive"]);
    Ok(Constant::scalar(0.0).map(ElementType::BOOL, |x| x).broadcast(&x.dims())?.into())
}

pub fn choose(builder: &mut Builder, call: &Call) -> Result<Value> {
    if call.values()?.iter().all(|value| matches!(value, Value::Constant(_))) {
        return Ok(fold::choose(call)?.into());
    }
    let condition = call.value(0)?;
    let dims =
        broadcast_dims(&condition.dims(), &broadcast_dims(&call.value(1)?.dims(), &call.value(2)?.dims())?)?;
    let mut sum = Value::from(Constant::scalar(0.0));
    for (index, holds) in [(1, true), (2, false)] {
        let is_never =
            matches!(condition, Value::Constant(flags) if flags.data.iter().all(|&x| (x != 0.0) != holds));
        let is_zero =
            matches!(call.value(index)?, Value::Constant(branch) if branch.data.iter().all(|&x| x == 0.0));
        if !is_never && !is_zero {
            let term = branch(builder, call, index, holds)?;
            sum = Binary::Add.apply(builder, &term, &sum)?;
        }
    }
    Ok(match &sum {
        Value::Constant(constant) => constant.broadcast(&dims)?.into(),
        Value::Variable(..) => builder.broadcast(sum.real()?, &dims, None)?.into(),
    })
}

/// The operand `index` where the condition `holds`, and zero elsewhere.
fn branch(builder: &mut Builder, call: &Call, index: usize, holds: bool) -> Result<Value> {
    let value = as_float(builder, call.value(index)?)?;
    if let Value::Constant(constant) = &value {
        ensure!(constant.data.iter().all(|x| x.abs() < 1e30), super::arithmetic::STRAY_MASK);
    }
    let flags = match (call.clear(0), call.value(0)?) {
        (Some(condition), _) => {
            let flags = if holds { condition.clone() } else { builder.client.not(condition)? };
            return under_clear_flags(builder, call.clear(index), &value, &flags);
        }
        (None, Value::Constant(flags)) if flags.data.iter().all(|&x| (x != 0.0) == holds) => {
            return Ok(value);
        }
        (None, Value::Constant(flags)) => {
            flags.map(ElementType::Float, |x| f64::from((x != 0.0) == holds)).into()
        }
        (None, flags) if holds => flags.clone(),
        (None, flags) => Binary::Sub.apply(builder, &Value::scalar(1.0), flags)?,
    };
    Binary::Mul.apply(builder, &value, &flags)
}

fn under_clear_flags(
    builder: &mut Builder,
    clear: Option<&Clear>,
    value: &Value,
    flags: &Clear,
) -> Result<Value> {
    let flags = match (clear, value) {
        // It may be NaN where it is not chosen, which a product would keep.
        (Some(clear), _) => {
            let zero = builder.client.number(0.0)?;
            let chosen = builder.client.choose(flags, clear, &zero)?;
            return Ok(builder.feed(&chosen)?.into());
        }
        (None, Value::Constant(_)) => builder.feed(flags)?,
        (None, Value::Variable(..)) => builder.feed_as(flags, FeedKind::Whole(Range::unsigned(1)))?,
    };
    Binary::Mul.apply(builder, value, &flags.into())
}

pub fn equal(_: &mut Builder, call: &Call) -> Result<Value> {
    let (Value::Constant(a), Value::Constant(b)) = (call.value(0)?, call.value(1)?) else {
        bail!(
            "quantized values are seldom exactly equal; compare with Greater or Less, or make the constant public with --public-until"
        )
    };
    Ok(a.zip(b, ElementType::BOOL, |a, b| f64::from(a == b))?.into())
}
