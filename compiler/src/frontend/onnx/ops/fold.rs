//! Operators that exist only at compile time: constants and the arithmetic of shapes.

use super::pool::reduction;
use crate::frontend::onnx::call::Call;
use crate::frontend::onnx::constant::{Constant, allocatable_volume, broadcast_dims, sizes, volume};
use crate::frontend::onnx::decode::decode;
use crate::frontend::onnx::element::ElementType;
use anyhow::{Result, bail, ensure};

pub fn constant(call: &Call) -> Result<Constant> {
    if let Some(tensor) = call.stored_tensor("value")? {
        decode(tensor)
    } else if let Some(value) = call.float("value_float")? {
        Ok(Constant::scalar(value))
    } else if let Some(values) = call.floats("value_floats")? {
        Constant::new(vec![values.len()], values.into_iter().map(f64::from).collect(), ElementType::Float)
    } else if let Some(value) = call.int("value_int")? {
        Constant::integer_list([value])?.reshape(&[])
    } else if let Some(values) = call.ints("value_ints")? {
        Constant::integer_list(values)
    } else {
        bail!("it holds no dense tensor of numbers")
    }
}

pub fn constant_of_shape(call: &Call) -> Result<Constant> {
    let fill = call.stored_tensor("value")?.map_or(Ok(Constant::scalar(0.0)), decode)?;
    fill.reshape(&[])?.broadcast(&sizes(&call.constant(0)?.integers()?)?)
}

pub fn shape(call: &Call) -> Result<Constant> {
    let dims = call.value(0)?.dims();
    let rank = dims.len() as i64;
    let place = |name, default| {
        let place = call.int(name)?.unwrap_or(default).clamp(-rank, rank);
        anyhow::Ok(if place < 0 { place + rank } else { place } as usize)
    };
    let part = dims.get(place("start", 0)?..place("end", rank)?).unwrap_or_default();
    Constant::integer_list(part.iter().map(|&size| size as i64))
}

pub fn size(call: &Call) -> Result<Constant> {
    Constant::integer_list([volume(&call.value(0)?.dims())? as i64])?.reshape(&[])
}

pub fn range(call: &Call) -> Result<Constant> {
    let (start, limit, step) =
        (call.constant(0)?.item()?, call.constant(1)?.item()?, call.constant(2)?.item()?);
    ensure!(step != 0.0, "its step is zero");
    let count = allocatable_volume(&[((limit - start) / step).ceil() as usize])?;
    let values = (0..count).map(|index| start + index as f64 * step).collect();
    Constant::new(vec![count], values, call.constant(0)?.element_type)
}

pub fn product(call: &Call) -> Result<Constant> {
    let x = call.constant(0)?;
    let (axes, kept) = reduction(call, &x.dims)?;
    let mut perm = Vec::from_iter(0..x.dims.len());
    perm.sort_by_key(|axis| axes.contains(axis));
    let (data, length) = (x.transpose(&perm).data, axes.iter().map(|&axis| x.dims[axis]).product::<usize>());
    let element_type = x.element_type.widened();
    let times = |all: f64, &factor: &f64| element_type.round(element_type.multiply(all, factor));
    let products = (0..volume(&kept)?).map(|at| data[at * length..][..length].iter().fold(1.0, times));
    Constant::new(kept.clone(), products.collect(), element_type)
}

pub fn choose(call: &Call) -> Result<Constant> {
    let (condition, yes, no) = (call.constant(0)?, call.constant(1)?, call.constant(2)?);
    let dims = broadcast_dims(&condition.dims, &broadcast_dims(&yes.dims, &no.dims)?)?;
    let (condition, yes, no) = (condition.broadcast(&dims)?, yes.broadcast(&dims)?, no.broadcast(&dims)?);
    let chosen = |(at, &holds): (usize, &f64)| if holds != 0.0 { yes.data[at] } else { no.data[at] };
    Constant::new(dims, condition.data.iter().enumerate().map(chosen).collect(), yes.element_type)
}

pub fn modulo(call: &Call) -> Result<Constant> {
    let (a, b, sign_of_dividend) = (call.constant(0)?, call.constant(1)?, call.flag("fmod", false)?);
    a.zip(b, a.element_type, |a, b| if sign_of_dividend { a % b } else { a - b * (a / b).floor() })
}

pub fn map(call: &Call, function: fn(f64) -> f64) -> Result<Constant> {
    let x = call.constant(0)?;
    Ok(x.map(x.element_type, function))
}
