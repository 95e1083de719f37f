//! Operators that take tensors apart and put them together.

use super::arithmetic::Binary;
use super::embedding;
use super::reshape::with_dims;
use crate::frontend::onnx::builder::Builder;
use crate::frontend::onnx::call::{Call, axes, axis};
use crate::frontend::onnx::constant::{Constant, allocatable_volume, sizes, volume};
use crate::frontend::onnx::element::ElementType;
use crate::frontend::onnx::value::{Deferred, Tensor, Value};
use anyhow::{Context, Result, bail, ensure};
use ufo_ir::format::Tail;

/// Makes `axis` `length` long; place `at` takes element `pick(at)`, or zero for `None`.
pub fn select(
    builder: &mut Builder,
    x: &Value,
    axis: usize,
    length: usize,
    pick: impl Fn(usize) -> Option<usize>,
) -> Result<Value> {
    let mut dims = x.dims();
    let size = std::mem::replace(&mut dims[axis], length);
    allocatable_volume(&dims)?;
    let picks: Vec<_> = (0..length).map(|at| pick(at).map(|pick| pick as u32)).collect();
    ensure!(
        picks.iter().flatten().all(|&pick| (pick as usize) < size),
        "it reads beyond an axis of size {size}"
    );
    Ok(match x {
        Value::Constant(constant) => constant.select(axis, picks)?.into(),
        Value::Variable(tensor, deferred) => {
            deferred.ensure_no_tail()?;
            Value::Variable(builder.select(tensor, axis, picks)?, *deferred)
        }
    })
}

pub fn slice(builder: &mut Builder, call: &Call) -> Result<Value> {
    let mut x = call.value(0)?.clone();
    let dims = x.dims();
    let (starts, ends) = (call.required_list("starts", 1)?, call.required_list("ends", 2)?);
    let axes =
        axes(&call.list("axes", 3)?.unwrap_or_else(|| (0..starts.len() as i64).collect()), dims.len())?;
    let steps = call.optional_constant(4)?.map_or(Ok(vec![1; starts.len()]), Constant::integers)?;
    ensure!(
        [ends.len(), axes.len(), steps.len()] == [starts.len(); 3],
        "its starts, ends, axes and steps differ in length"
    );
    ensure!(!steps.contains(&0), "a step is zero");
    for (index, &axis) in axes.iter().enumerate() {
        let step = steps[index];
        let (start, length) = slice_span(dims[axis] as i64, starts[index], ends[index], step);
        x = select(builder, &x, axis, length, |at| Some((start + at as i64 * step) as usize))?;
    }
    Ok(x)
}

/// The first element and the number of elements of a slice of an axis of `size`.
fn slice_span(size: i64, start: i64, end: i64, step: i64) -> (i64, usize) {
    let [start, end] = [start, end].map(|bound| if bound < 0 { bound + size } else { bound });
    let (start, distance) = if step > 0 {
        let start = start.clamp(0, size);
        (start, end.clamp(0, size) - start)
    } else {
        let start = start.max(0).min(size - 1);
        (start, start - end.clamp(-1, size - 1))
    };
    (start, (distance.max(0) as u64).div_ceil(step.unsigned_abs()) as usize)
}

pub fn split(builder: &mut Builder, call: &Call) -> Result<Vec<Value>> {
    let (x, parts) = (call.value(0)?, call.node.output.len());
    let axis = axis(call.int("axis")?.unwrap_or(0), x.dims().len())?;
    let size = x.dims()[axis];
    ensure!(call.int("num_outputs")?.is_none_or(|count| count == parts as i64), "its num_outputs is wrong");
    let lengths = match call.list("split", 1)? {
        Some(lengths) => sizes(&lengths)?,
        None => {
            let even = size.div_ceil(parts);
            (0..parts).map(|part| size.saturating_sub(part * even).min(even)).collect()
        }
    };
    ensure!(
        lengths.len() == parts && lengths.iter().sum::<usize>() == size,
        "an axis of size {size} does not split into {parts} parts of {lengths:?}"
    );
    let mut end = 0;
    let part = |length| {
        let start = end;
        end += length;
        select(builder, x, axis, length, |at| Some(start + at))
    };
    lengths.into_iter().map(part).collect()
}

/// What `call` gives for any ids, if it looks them up in a public table of one number. RoBERTa finds its token types so.
pub fn uniform_lookup(builder: &Builder, call: &Call) -> Option<Constant> {
    let is_lookup = call.node.op_type == "Gather" && call.clear(1).is_some() && builder.client.rows == 1;
    let table = call.operand(0).filter(|table| is_lookup && table.is_public)?;
    let Value::Constant(table) = &table.value else { return None };
    Constant::new(Vec::new(), vec![table.only_value()?], table.element_type).ok()
}

pub fn gather(builder: &mut Builder, call: &Call) -> Result<Value> {
    let (x, dims) = (call.value(0)?, call.value(0)?.dims());
    let axis = axis(call.int("axis")?.unwrap_or(0), dims.len())?;
    if let Some(ids) = call.clear(1) {
        if let Some(entry) = uniform_lookup(builder, call) {
            return Ok(entry.broadcast(&[&dims[..axis], &ids.dims, &dims[axis + 1..]].concat())?.into());
        }
        let ids = builder.client.wrapped(ids, dims[axis])?;
        return Ok(match x {
            Value::Constant(table) => embedding::look_up(builder, table, axis, &ids)?.into(),
            Value::Variable(..) => embedding::pick(builder, x.real()?, axis, &ids)?.into(),
        });
    }
    let Value::Constant(indices) = call.value(1)? else {
        bail!(match builder.has_client {
            true =>
                "its indices depend on weights, but the client must know them; name their node in --public-until",
            false =>
                "its indices are the client's, which --disable prefix and --finetune rule out; leave them out",
        })
    };
    let (picks, size) = (indices.integers()?, dims[axis] as i64);
    ensure!(
        picks.iter().all(|pick| (-size..size).contains(pick)),
        "an index lies outside its axis of {size}"
    );
    let picked = select(builder, x, axis, picks.len(), |at| Some(picks[at].rem_euclid(size) as usize))?;
    with_dims(&picked, &[&dims[..axis], &indices.dims, &dims[axis + 1..]].concat())
}

pub fn concat(builder: &mut Builder, call: &Call) -> Result<Value> {
    let parts = call.values()?;
    let axis = axis(call.int("axis")?.context("it has no axis")?, parts[0].dims().len())?;
    let dims = joined_dims(&parts, axis)?;
    if let Some((tensors, deferred)) = encoded_alike(&parts) {
        return Ok(Value::Variable(builder.concat(&tensors, axis)?, deferred));
    }
    let (mut known, mut variable) = (Vec::new(), Vec::new());
    for part in &parts {
        match part {
            Value::Constant(constant) => known.push(constant),
            Value::Variable(..) => variable.push(part.real()?),
        }
    }
    if variable.is_empty() {
        return Ok(Constant::concat(&known, axis, dims)?.into());
    }
    let joined = builder.concat(&variable, axis)?.into();
    if known.is_empty() { Ok(joined) } else { insert_constants(builder, &joined, &parts, axis, dims) }
}

/// The tensors, if all `parts` are variables whose integers stand for real numbers in the same way.
fn encoded_alike<'a>(parts: &[&'a Value]) -> Option<(Vec<&'a Tensor>, Deferred)> {
    let &Value::Variable(_, first @ Deferred { encoding: Some(_), tail: Tail::None }) = parts[0] else {
        return None;
    };
    let tensor = |part: &&'a Value| match part {
        Value::Variable(tensor, deferred) if *deferred == first => Some(tensor),
        _ => None,
    };
    Some((parts.iter().map(tensor).collect::<Option<_>>()?, first))
}

fn joined_dims(parts: &[&Value], axis: usize) -> Result<Vec<usize>> {
    let mut dims = parts[0].dims();
    for other in parts[1..].iter().map(|part| part.dims()) {
        let fits = other.len() == dims.len() && (0..dims.len()).all(|at| at == axis || other[at] == dims[at]);
        ensure!(fits, "the shapes {:?} and {other:?} cannot be joined along axis {axis}", parts[0].dims());
        dims[axis] += other[axis];
    }
    volume(&dims)?;
    Ok(dims)
}

/// Opens gaps in the `joined` variable parts, and adds the constant parts there.
fn insert_constants(
    builder: &mut Builder,
    joined: &Value,
    parts: &[&Value],
    axis: usize,
    dims: Vec<usize>,
) -> Result<Value> {
    let (mut picks, mut taken, mut fill) = (Vec::new(), 0.., Vec::new());
    for part in parts {
        let length = part.dims()[axis];
        match part {
            Value::Constant(constant) => {
                picks.extend(vec![None; length]);
                fill.push(constant.clone());
            }
            Value::Variable(..) => {
                picks.extend(taken.by_ref().take(length).map(Some));
                fill.push(Constant::scalar(0.0).broadcast(&part.dims())?);
            }
        }
    }
    let spread = select(builder, joined, axis, picks.len(), |at| picks[at])?;
    let fill = Constant {
        element_type: ElementType::Float,
        ..Constant::concat(&Vec::from_iter(&fill), axis, dims)?
    };
    if fill.data.iter().all(|&x| x == 0.0) {
        Ok(spread)
    } else {
        Binary::Add.apply(builder, &spread, &fill.into())
    }
}
