//! Operators that grow a tensor by padding it or repeating it.

use super::arithmetic::Binary;
use super::index::select;
use super::quantize::on_real_values;
use crate::frontend::onnx::builder::Builder;
use crate::frontend::onnx::call::{Call, axes};
use crate::frontend::onnx::constant::{Constant, broadcast_dims, sizes};
use crate::frontend::onnx::value::{Encoding, Value};
use anyhow::{Result, ensure};

/// The padding value is subtracted from every element and added again, so a larger one would cost precision.
pub const MAX_FILL: f64 = 255.0;

pub fn pad(builder: &mut Builder, call: &Call) -> Result<Value> {
    on_real_values(builder, call.value(0)?, |builder, x, encoding| pad_reals(builder, call, x, encoding))
}

/// The padding value is given in `encoding`, if there is one.
fn pad_reals(builder: &mut Builder, call: &Call, mut x: Value, encoding: Option<Encoding>) -> Result<Value> {
    let dims = x.dims();
    let (pads, axes) = (call.required_list("pads", 1)?, listed_axes(call.list("axes", 3)?, dims.len())?);
    ensure!(pads.len() == 2 * axes.len(), "it has {} pads for {} axes", pads.len(), axes.len());
    let mode = call.choice("mode", &["constant", "reflect", "edge", "wrap"])?;
    let fill = call.number("value", 2)?.unwrap_or(0.0);
    let fill = if mode == "constant" { encoding.map_or(fill, |encoding| encoding.decode(fill)) } else { 0.0 };
    ensure!(
        fill.abs() <= MAX_FILL,
        "it pads with {fill}, beyond the limit of ±{MAX_FILL}; before a MaxPool, use the pool's own pads"
    );
    // Layouts pad with zeros, so any other value is taken off before and added after.
    let fill = Constant::scalar(fill).into();
    x = Binary::Sub.apply(builder, &x, &fill)?;
    for (index, &axis) in axes.iter().enumerate() {
        let (size, before, after) = (dims[axis] as i64, pads[index], pads[index + axes.len()]);
        sizes(&[before.saturating_abs(), after.saturating_abs()])?;
        // Negative pads crop first.
        let (first, kept) = ((-before).max(0), size + before.min(0) + after.min(0));
        ensure!(kept > 0, "its pads {pads:?} leave nothing of the shape {dims:?}");
        let pick = |at| Some((first + padded_source(mode, at as i64 - before.max(0), kept)?) as usize);
        x = select(builder, &x, axis, (size + before + after) as usize, pick)?;
    }
    Binary::Add.apply(builder, &x, &fill)
}

pub fn listed_axes(list: Option<Vec<i64>>, rank: usize) -> Result<Vec<usize>> {
    list.map_or(Ok((0..rank).collect()), |list| axes(&list, rank))
}

/// The element of an axis of `size` that place `at`, inside or outside it, shows.
fn padded_source(mode: &str, at: i64, size: i64) -> Option<i64> {
    match mode {
        "edge" => Some(at.clamp(0, size - 1)),
        "wrap" => Some(at.rem_euclid(size)),
        "reflect" => {
            let period = (2 * size - 2).max(1);
            Some(at.rem_euclid(period).min((-at).rem_euclid(period)))
        }
        _ => (0..size).contains(&at).then_some(at),
    }
}

pub fn expand(builder: &mut Builder, call: &Call) -> Result<Value> {
    let x = call.value(0)?;
    let dims = broadcast_dims(&x.dims(), &sizes(&call.constant(1)?.integers()?)?)?;
    on_real_values(builder, x, |builder, x, _| {
        Ok(match x {
            Value::Constant(constant) => constant.broadcast(&dims)?.into(),
            Value::Variable(..) => builder.broadcast(x.real()?, &dims, None)?.into(),
        })
    })
}

pub fn tile(builder: &mut Builder, call: &Call) -> Result<Value> {
    let mut x = call.value(0)?.clone();
    let (dims, repeats) = (x.dims(), sizes(&call.constant(1)?.integers()?)?);
    ensure!(repeats.len() == dims.len(), "its repeats {repeats:?} do not fit the shape {dims:?}");
    for (axis, (size, repeats)) in dims.into_iter().zip(repeats).enumerate() {
        x = select(builder, &x, axis, size * repeats, |at| Some(at % size))?;
    }
    Ok(x)
}
