//! Masks before a softmax or a maximum. Their huge constant means "never this one", and must not set any scale.
//!
//! So it is not added. The tensor goes on unmasked, with an [`Exclusion`] that the client computes, up to
//! the operator that selects.

use super::builder::Builder;
use super::call::{Call, Operand};
use super::client::{Clear, Content};
use super::constant::{Constant, HUGE, broadcast_dims};
use super::element::ElementType;
use super::exclusion::{ABSORBING, Exclusion, exclude};
use super::ops::{self, Binary, on_client};
use super::value::Value;
use anyhow::{Result, bail, ensure};
use std::collections::HashMap;
use tract_onnx::pb::{NodeProto, ValueInfoProto};
use ufo_ir::prefix::Binary::{Add, Less, Min};

const MAXIMA: [&str; 5] = ["ReduceMax", "MaxPool", "GlobalMaxPool", "ArgMax", "TopK"];
/// A masked element stays masked through these.
const CARRIERS: [&str; 15] = [
    "Add",
    "Sub",
    "Mul",
    "Div",
    "Where",
    "Max",
    "Clip",
    "Cast",
    "Identity",
    "Dropout",
    "Reshape",
    "Flatten",
    "Squeeze",
    "Unsqueeze",
    "Transpose",
];

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Selector {
    Maximum,
    Softmax,
}

/// The tensors that only a softmax or a maximum reads in the end. `nodes` are in order.
pub fn selected_tensors(nodes: &[&NodeProto], outputs: &[ValueInfoProto]) -> HashMap<String, Selector> {
    let mut readers: HashMap<&str, Option<Selector>> =
        outputs.iter().map(|output| (&*output.name, None)).collect();
    for node in nodes.iter().rev().filter(|node| !matches!(&*node.op_type, "Shape" | "Size")) {
        let selector = match node.op_type.as_str() {
            "Softmax" | "LogSoftmax" => Some(Selector::Softmax),
            other if MAXIMA.contains(&other) => Some(Selector::Maximum),
            other if CARRIERS.contains(&other) => {
                node.output.first().and_then(|output| *readers.get(&**output)?)
            }
            _ => None,
        };
        for input in &node.input {
            readers.entry(input).and_modify(|known| *known = selector.min(*known)).or_insert(selector);
        }
    }
    readers.into_iter().filter_map(|(name, selector)| Some((name.to_owned(), selector?))).collect()
}

/// The result of `call`, which only a `selector` reads, if it is masked.
pub fn lower(builder: &mut Builder, call: &Call, selector: Selector) -> Result<Option<Operand>> {
    let op_type = call.node.op_type.as_str();
    if !CARRIERS.contains(&op_type) {
        return Ok(None);
    }
    let masked = match op_type {
        "Add" | "Sub" => added(builder, call, selector)?,
        "Where" => replaced(builder, call)?,
        _ => None,
    };
    let earlier = call.operands().iter().flatten().filter_map(|operand| operand.exclusion.clone());
    let (mut exclusions, value) = match masked {
        Some((value, exclusion)) => (Vec::from_iter(earlier.chain([exclusion])), value),
        None if earlier.clone().next().is_none() => return Ok(None),
        None => (earlier.collect(), carried(builder, call)?),
    };
    let mut all = exclusions.swap_remove(0);
    for other in exclusions {
        all = Exclusion {
            kept: builder.client.binary(Min, &all.kept, &other.kept)?,
            // A replacement discards what earlier masks added.
            penalty: match op_type {
                "Where" => builder.client.choose(&other.kept, &all.penalty, &other.penalty)?,
                _ => builder.client.binary(Add, &all.penalty, &other.penalty)?,
            },
            if_none: all.if_none.min(other.if_none),
            absorbs: all.absorbs || other.absorbs,
        };
    }
    if on_client::rearranges(call.node) {
        for part in [&mut all.kept, &mut all.penalty] {
            let whole = builder.client.broadcast(part, &call.value(0)?.dims())?;
            *part = on_client::rearrange(builder, call, &[whole])?.swap_remove(0);
        }
    }
    let dims = broadcast_dims(&value.dims(), &all.kept.dims)?;
    let value: Value = match &value {
        Value::Constant(bias) => bias.broadcast(&dims)?.into(),
        Value::Variable(..) => builder.broadcast(value.real()?, &dims, None)?.into(),
    };
    Ok(Some(Operand { exclusion: Some(all), ..value.into() }))
}

/// The value of an operator that a masked tensor passes through.
fn carried(builder: &mut Builder, call: &Call) -> Result<Value> {
    let at = call
        .operands()
        .iter()
        .position(|operand| operand.as_ref().is_some_and(|operand| operand.exclusion.is_some()));
    let (at, all) = (
        at.unwrap_or(0),
        |index: usize, holds: fn(f64) -> bool| matches!(call.optional(index), Some(Value::Constant(constant)) if constant.data.iter().all(|&x| holds(x))),
    );
    match (call.node.op_type.as_str(), at) {
        ("Max", 0 | 1) if all(1 - at, |x| x <= -HUGE) => return call.value(at).cloned(),
        ("Clip", 0) if all(1, |x| x <= -HUGE) && (call.optional(2).is_none() || all(2, |x| x >= HUGE)) => {
            return call.value(0).cloned();
        }
        ("Mul", 0 | 1) | ("Div", 0) if all(1 - at, |x| x > 0.0) => (),
        ("Mul" | "Div" | "Max" | "Clip" | "Where", _) | ("Sub", 1) => {
            bail!(
                "it changes scores that are masked already; apply the mask directly before the softmax or maximum"
            )
        }
        _ => (),
    }
    Ok(ops::lower(builder, Call::new(call.node, call.opset, false, call.operands().to_vec())?)?
        .swap_remove(0))
}

fn is_secret_variable(call: &Call, index: usize) -> bool {
    matches!(call.optional(index), Some(Value::Variable(..))) && call.clear(index).is_none()
}

/// Whether the operand `index` can be what a mask applies to. Some models mask a learnt bias, and
/// add that to their scores.
fn is_maskable(call: &Call, index: usize) -> bool {
    let is_mask = |operand: &Operand| match &operand.clear {
        Some(clear) => call.node.op_type == "Where" || matches!(clear.content, Content::Mask { .. }),
        None => false,
    };
    let is_bias =
        matches!(call.operand(index), Some(Operand { value: Value::Constant(_), is_public: false, .. }));
    is_secret_variable(call, index) || is_bias && call.operands().iter().flatten().any(is_mask)
}

/// Scores plus a mask: the scores plus its finite part, and the exclusion.
fn added(builder: &mut Builder, call: &Call, selector: Selector) -> Result<Option<(Value, Exclusion)>> {
    let is_difference = call.node.op_type == "Sub";
    let (scores, mask) = match [0, 1].map(|index| is_maskable(call, index)) {
        [true, false] => (call.value(0)?, 1),
        [false, true] if !is_difference => (call.value(1)?, 0),
        _ => return Ok(None),
    };
    let split = match (call.clear(mask), call.value(mask)?) {
        (Some(addend), _) if is_difference => {
            builder.client.negate(addend).and_then(|addend| split_clear(builder, &addend, selector))?
        }
        (Some(addend), _) => split_clear(builder, addend, selector)?,
        (None, Value::Constant(addend)) => split_constant(
            builder,
            &addend.map(ElementType::Float, |x| if is_difference { -x } else { x }),
            &call.node.input[mask],
        )?,
        (None, Value::Variable(..)) => None,
    };
    let Some((rest, exclusion)) = split else { return Ok(None) };
    Ok(Some((rest.map_or(Ok(scores.clone()), |rest| Binary::Add.apply(builder, scores, &rest))?, exclusion)))
}

fn split_constant(
    builder: &mut Builder,
    addend: &Constant,
    name: &str,
) -> Result<Option<(Option<Value>, Exclusion)>> {
    let fill = addend.data.iter().copied().fold(0.0, f64::min);
    let is_masked = |x: f64| x <= if fill > -ABSORBING { -HUGE } else { -ABSORBING };
    let rest = addend.map(ElementType::Float, |x| if is_masked(x) { 0.0 } else { x });
    let is_pure = rest.data.iter().all(|&x| x == 0.0);
    // Beside other numbers, a merely large one may be a bias.
    if !is_masked(fill) || addend.data.iter().all(|&x| is_masked(x)) || !is_pure && fill > -ABSORBING {
        return Ok(None);
    }
    let kept = builder.client.publish(
        &addend.map(ElementType::BOOL, |x| f64::from(!is_masked(x))),
        &format!("the mask in {name}"),
    )?;
    Ok(Some(((!is_pure).then(|| rest.into()), Exclusion::new(&mut builder.client, kept, fill)?)))
}

fn split_clear(
    builder: &mut Builder,
    addend: &Clear,
    selector: Selector,
) -> Result<Option<(Option<Value>, Exclusion)>> {
    let (fill, is_pure) = match addend.content {
        Content::Mask { fill, is_pure }
            if selector == Selector::Softmax || !(0.0..ABSORBING).contains(&fill) =>
        {
            (fill, is_pure)
        }
        Content::Input if selector == Selector::Softmax => (-HUGE, false),
        _ => return Ok(None),
    };
    let client = &mut builder.client;
    let is_masked = client.with_number(Less, addend, -HUGE / 2.0)?;
    let (zero, mut kept) = (client.number(0.0)?, client.not(&is_masked)?);
    let rest = client.choose(&is_masked, &zero, addend)?;
    if is_pure {
        let is_sound = client.not(&rest)?;
        kept = client.undefined_unless(&is_sound, &kept)?;
    }
    let exclusion = Exclusion::new(client, kept, -fill.abs())?;
    Ok(Some(match is_pure {
        true => (None, Exclusion { penalty: addend.clone(), ..exclusion }),
        false => (Some(builder.feed(&rest)?.into()), exclusion),
    }))
}

/// A `Where` that puts a huge constant in place of scores.
fn replaced(builder: &mut Builder, call: &Call) -> Result<Option<(Value, Exclusion)>> {
    let fill = |index: usize| match call.optional(index)? {
        Value::Constant(fill) if fill.data.iter().all(|&x| x <= -HUGE) => fill.data.first().copied(),
        _ => None,
    };
    let (scores, fill) = match (fill(1), fill(2)) {
        _ if is_secret_variable(call, 0) => return Ok(None),
        (Some(fill), None) if is_maskable(call, 2) => (2, fill),
        (None, Some(fill)) if is_maskable(call, 1) => (1, fill),
        _ => return Ok(None),
    };
    let condition = builder.client.operand(call, 0)?;
    let kept = if scores == 1 { condition } else { builder.client.not(&condition)? };
    // However small the constant is, the scores are lost.
    Ok(Some((call.value(scores)?.clone(), Exclusion::new(&mut builder.client, kept, fill.min(-ABSORBING))?)))
}

/// `call` with its operand's mask applied, if it takes a maximum.
pub fn apply_for_maximum<'a>(builder: &mut Builder, call: Call<'a>) -> Result<Call<'a>> {
    let exclusion = call.operand(0).and_then(|operand| operand.exclusion.as_ref());
    let Some(exclusion) = exclusion.filter(|_| MAXIMA.contains(&&*call.node.op_type)) else {
        return Ok(call);
    };
    ensure!(call.flag("largest", true)?, "it takes the least of scores that are masked for a maximum");
    let value = Value::from(exclude(builder, call.tensor(0)?, &exclusion.kept)?);
    Ok(call.with(0, value.into()))
}
