//! Operators that grow a tensor by padding it or repeating its elements.

use super::arithmetic::Binary;
use super::index::select;
use crate::frontend::onnx::builder::Builder;
use crate::frontend::onnx::call::{Call, axes};
use crate::frontend::onnx::constant::{Constant, broadcast_dims, sizes};
use crate::frontend::onnx::value::Value;
use anyhow::{Context, Result, bail, ensure};

/// A larger padding value would round away the elements that it is taken off.
const MAX_FILL: f64 = 255.0;

pub fn pad(builder: &mut Builder, call: &Call) -> Result<Value> {
    let mut x = call.value(0)?.clone();
    let dims = x.dims();
    let (pads, axes) = (call.required_list("pads", 1)?, listed_axes(call.list("axes", 3)?, dims.len())?);
    ensure!(pads.len() == 2 * axes.len(), "it has {} pads for {} axes", pads.len(), axes.len());
    let mode = call.choice("mode", &["constant", "reflect", "edge", "wrap"])?;
    let fill = call.number("value", 2)?.filter(|_| mode == "constant").unwrap_or(0.0);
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

fn listed_axes(list: Option<Vec<i64>>, rank: usize) -> Result<Vec<usize>> {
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
    Ok(match x {
        Value::Known(constant) => constant.broadcast(&dims)?.into(),
        Value::Secret(..) => builder.broadcast(x.real()?, &dims, None)?.into(),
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

pub fn resize(builder: &mut Builder, call: &Call) -> Result<Value> {
    let mut x = call.value(0)?.clone();
    let dims = x.dims();
    let sampling = Sampling::read(call)?;
    let axes = listed_axes(call.ints("axes")?, dims.len())?;
    let old: Vec<_> = axes.iter().map(|&axis| dims[axis]).collect();
    for (axis, stretch) in axes.into_iter().zip(stretches(call, &old)?) {
        ensure!(
            call.opset >= 11 || stretch.scale >= 1.0,
            "shrinking is ambiguous before opset 11; use a later one"
        );
        x = select(builder, &x, axis, stretch.new, |at| Some(sampling.source(at, stretch)))?;
    }
    Ok(x)
}

/// How one axis is resized.
#[derive(Clone, Copy)]
struct Stretch {
    old: usize,
    new: usize,
    scale: f32,
}

fn stretches(call: &Call, old: &[usize]) -> Result<Vec<Stretch>> {
    let scales = match call.optional_constant(if call.opset < 11 { 1 } else { 2 })? {
        Some(scales) => Some(scales.floats()),
        None => call.floats("scales")?,
    };
    let (new, scales): (Vec<_>, Vec<_>) = match (scales, call.optional_constant(3)?) {
        (Some(scales), None) => {
            (old.iter().zip(&scales).map(|(&old, scale)| (old as f32 * scale) as i64).collect(), scales)
        }
        (None, Some(new)) => {
            (new.integers()?, new.floats().iter().zip(old).map(|(new, &old)| new / old as f32).collect())
        }
        _ => bail!("it must have either scales or sizes"),
    };
    ensure!([new.len(), scales.len()] == [old.len(); 2], "its scales or sizes do not fit {} axes", old.len());
    let new = sizes(&new).context("its result is impossible")?;
    Ok((0..old.len()).map(|at| Stretch { old: old[at], new: new[at], scale: scales[at] }).collect())
}

/// Which input element is the nearest.
struct Sampling {
    coordinates: &'static str,
    rounding: &'static str,
}

impl Sampling {
    fn read(call: &Call) -> Result<Self> {
        call.choice("mode", &["nearest"])?;
        if call.opset < 11 {
            return Ok(Self { coordinates: "asymmetric", rounding: "floor" });
        }
        // These, like the region of interest, belong to modes that are refused.
        call.without_effect(&["antialias", "cubic_coeff_a", "exclude_outside", "extrapolation_value"]);
        call.choice("keep_aspect_ratio_policy", &["stretch"])?;
        let systems =
            ["half_pixel", "pytorch_half_pixel", "asymmetric", "align_corners", "tf_half_pixel_for_nn"];
        Ok(Self {
            coordinates: call.choice("coordinate_transformation_mode", &systems)?,
            rounding: call
                .choice("nearest_mode", &["round_prefer_floor", "round_prefer_ceil", "floor", "ceil"])?,
        })
    }

    fn source(&self, at: usize, Stretch { old, new, scale }: Stretch) -> usize {
        // An axis that keeps its size is left alone, whatever the half-pixel offset would do.
        if scale == 1.0 {
            return at;
        }
        let (at, last) = (at as f32, old.saturating_sub(1));
        let place = match self.coordinates {
            "align_corners" | "pytorch_half_pixel" if new == 1 => 0.0,
            "align_corners" => at * last as f32 / (new - 1) as f32,
            "asymmetric" => at / scale,
            "tf_half_pixel_for_nn" => (at + 0.5) / scale,
            _ => (at + 0.5) / scale - 0.5,
        };
        let nearest = match self.rounding {
            "floor" => place.floor(),
            "ceil" => place.ceil(),
            "round_prefer_ceil" => (place + 0.5).floor(),
            _ => (place - 0.5).ceil(),
        };
        (nearest as usize).min(last)
    }
}
