//! Operators that divide a tensor by a measure of its own size.

use super::arithmetic::Binary;
use super::pool::{Pool, over_axes, reduction};
use crate::frontend::float::Curve::{self, X};
use crate::frontend::float::Function::{Clip, Exp, Leaky, Log, Power};
use crate::frontend::float::Op;
use crate::frontend::onnx::builder::Builder;
use crate::frontend::onnx::call::{Call, axis};
use crate::frontend::onnx::constant::{Constant, sizes};
use crate::frontend::onnx::exclusion::Exclusion;
use crate::frontend::onnx::value::{Tensor, Value};
use anyhow::{Context, Result, ensure};

/// `x * factor(s)`, where `s` is the sum or mean of the squares of `x` over `axes`.
fn rescale(builder: &mut Builder, x: &Tensor, axes: &[usize], pool: Pool, factor: Curve) -> Result<Tensor> {
    let squares = builder.join(Op::Mul, x, x)?;
    let size = over_axes(builder, &squares, axes, pool)?;
    let factor = builder.curve(&size, factor)?;
    builder.join(Op::Mul, x, &factor)
}

/// `x` minus its mean or maximum over `axes`.
fn centre(builder: &mut Builder, x: &Tensor, axes: &[usize], pool: Pool) -> Result<Tensor> {
    let pooled = over_axes(builder, x, axes, pool)?.into();
    Binary::Sub.apply(builder, &x.clone().into(), &pooled)?.real().cloned()
}

/// Over the axes from `first` on, to a mean square of one, and if `centred` to a mean of zero.
fn standardize(
    builder: &mut Builder,
    call: &Call,
    x: &Tensor,
    first: usize,
    centred: bool,
) -> Result<Tensor> {
    // It can only choose among float types, which are all computed alike.
    call.without_effect(&["stash_type"]);
    let (axes, epsilon) = (Vec::from_iter(first..x.rank()), call.float("epsilon")?.unwrap_or(1e-5));
    if let Some(clear) = call.clear(0) {
        let normal = builder.client.standardize(&clear.reshape(&x.dims())?, &axes, centred, epsilon)?;
        return builder.feed(&normal);
    }
    ensure!(epsilon >= 0.0, "its epsilon is negative");
    let mut long_axes = axes.iter().filter(|&&axis| x.view.dims[axis] > 1);
    let is_layer = matches!(&*call.node.op_type, "LayerNormalization" | "RMSNormalization");
    if let (true, Some(&axis), None) = (is_layer, long_axes.next(), long_axes.next()) {
        x.ensure_rows_apart(first != 0)?;
        let (x, _) = builder.along_channels(x, axis)?;
        return Ok(x.at(builder.push(
            Op::Normalize { centred, epsilon },
            vec![x.node],
            builder.shape(x.node),
        )?));
    }
    let x = if centred { centre(builder, x, &axes, Pool::Mean)? } else { x.clone() };
    rescale(builder, &x, &axes, Pool::Mean, X.affine(1.0, epsilon).then(Power { exponent: -0.5 }))
}

/// `InstanceNormalization` has a group for each channel.
pub fn group(builder: &mut Builder, call: &Call) -> Result<Value> {
    let (x, dims) = (call.tensor(0)?, call.tensor(0)?.dims());
    let channels = *dims.get(1).with_context(|| format!("a tensor of shape {dims:?} has no channels"))?;
    let groups = match call.node.op_type.as_str() {
        "InstanceNormalization" => channels,
        _ => sizes(&[call.int("num_groups")?.context("it has no num_groups")?])?[0],
    };
    ensure!(groups > 0 && channels % groups == 0, "{groups} groups do not divide its {channels} channels");
    let grouped = x.reshape(&[&[dims[0], groups, channels / groups], &dims[2..]].concat())?;
    let normal = standardize(builder, call, &grouped, 2, true)?;
    // Before opset 21, a group has one scale and one bias.
    let spread = |index: usize| {
        let values = call.constant(index)?;
        let each = if values.data.len() == groups { 1 } else { channels / groups };
        values.reshape(&[vec![groups, each], vec![1; dims.len() - 2]].concat())
    };
    Ok(builder.scale_and_shift(&normal, &spread(1)?, &spread(2)?)?.reshape(&dims)?.into())
}

/// `RMSNormalization` keeps the mean.
pub fn layer(builder: &mut Builder, call: &Call) -> Result<Value> {
    let (x, zero) = (call.tensor(0)?, Constant::scalar(0.0));
    let first = axis(call.int("axis")?.unwrap_or(-1), x.rank())?;
    let normal = standardize(builder, call, x, first, call.node.op_type == "LayerNormalization")?;
    Ok(builder
        .scale_and_shift(&normal, call.constant(1)?, call.optional_constant(2)?.unwrap_or(&zero))?
        .into())
}

pub fn unit_length(builder: &mut Builder, call: &Call) -> Result<Value> {
    let x = call.tensor(0)?;
    ensure!(
        call.int("p")?.unwrap_or(2) == 2,
        "only p = 2 is supported; divide by the ReduceSum of Abs instead"
    );
    let axis = axis(call.int("axis")?.unwrap_or(-1), x.rank())?;
    if let Some(clear) = call.clear(0) {
        let normal = builder.client.standardize(clear, &[axis], false, f32::MIN_POSITIVE)?;
        let unit = builder.client.curve(&X.affine((clear.dims[axis] as f32).sqrt().recip(), 0.0), &normal)?;
        return Ok(builder.feed(&unit)?.into());
    }
    Ok(rescale(builder, x, &[axis], Pool::Sum, X.then(Power { exponent: -0.5 }))?.into())
}

/// `ReduceSumSquare` and `ReduceL2`.
pub fn reduce_squares(builder: &mut Builder, call: &Call) -> Result<Value> {
    let x = call.tensor(0)?;
    let ((axes, kept), squares) = (reduction(call, &x.dims())?, builder.join(Op::Mul, x, x)?);
    let sum = over_axes(builder, &squares, &axes, Pool::Sum)?.reshape(&kept)?;
    let last = if call.node.op_type == "ReduceL2" { X.then(Power { exponent: 0.5 }) } else { X };
    Ok(builder.curve(&sum, last)?.into())
}

pub fn reduce_magnitudes(builder: &mut Builder, call: &Call) -> Result<Value> {
    let sizes = builder.curve(call.tensor(0)?, X.then(Leaky { alpha: -1.0 }))?;
    let (axes, kept) = reduction(call, &sizes.dims())?;
    Ok(over_axes(builder, &sizes, &axes, Pool::Sum)?.reshape(&kept)?.into())
}

/// A sum of exponentials is at least one, or zero if all are masked. The clip keeps its table's range small.
fn of_sum() -> Curve {
    X.then(Clip { low: 0.5, high: f32::INFINITY })
}

/// A softmax that the parties compute.
pub fn softmax(
    builder: &mut Builder,
    x: &Tensor,
    axes: &[usize],
    exclusion: Option<&Exclusion>,
) -> Result<Tensor> {
    let rows = builder.as_rows(x, axes)?;
    let masks = exclusion.map(|exclusion| exclusion.of_exponentials(builder, &rows, axes)).transpose()?;
    let operands = [rows.node].into_iter().chain(masks.into_iter().flatten()).collect();
    let powers = rows.at(builder.push(Op::Exponentials, operands, builder.shape(rows.node))?);
    let sum = over_axes(builder, &powers, axes, Pool::Sum)?;
    let reciprocal = builder.curve(&sum, of_sum().then(Power { exponent: -1.0 }))?;
    let shares = builder.join(Op::Mul, &powers, &reciprocal)?;
    if shares.view.is_stored_like(&powers.view) {
        builder.softmaxes.insert(shares.node, powers.node);
    }
    Ok(shares)
}

pub fn log_softmax(builder: &mut Builder, x: &Tensor, axes: &[usize]) -> Result<Tensor> {
    let below = centre(builder, x, axes, Pool::Max)?;
    let powers = builder.curve(&below, X.then(Clip { low: f32::NEG_INFINITY, high: 0.0 }).then(Exp))?;
    let sum = over_axes(builder, &powers, axes, Pool::Sum)?;
    let logarithm = builder.curve(&sum, of_sum().then(Log).affine(-1.0, 0.0))?;
    builder.join(Op::Add, &below, &logarithm)
}
