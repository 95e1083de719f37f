//! Gathers by constant coordinates, with which exporters build masks and look up token types.

use super::index::select;
use super::reshape::with_dims;
use crate::frontend::onnx::builder::Builder;
use crate::frontend::onnx::call::{Call, axis};
use crate::frontend::onnx::constant::volume;
use crate::frontend::onnx::value::Value;
use anyhow::{Result, ensure};

/// `GatherElements`.
pub fn elements(builder: &mut Builder, call: &Call) -> Result<Value> {
    let (x, indices) = (call.value(0)?, call.constant(1)?);
    let (dims, axis) = (x.dims(), axis(call.int("axis")?.unwrap_or(0), x.dims().len())?);
    let fits = |at: usize| at == axis || indices.dims[at] <= dims[at];
    ensure!(
        indices.dims.len() == dims.len() && (0..dims.len()).all(fits),
        "indices of shape {:?} do not fit the shape {dims:?}",
        indices.dims
    );
    let source = |(mut at, index): (usize, i64)| {
        let (mut source, mut stride) = (0, 1);
        for (other, (&count, &size)) in indices.dims.iter().zip(&dims).enumerate().rev() {
            source += stride * if other == axis { place(index, size)? } else { at % count };
            (at, stride) = (at / count, stride * size);
        }
        Ok(source)
    };
    let sources: Vec<_> = indices.integers()?.into_iter().enumerate().map(source).collect::<Result<_>>()?;
    with_dims(&pick(builder, x, dims.len(), &sources)?, &indices.dims)
}

/// `GatherND`.
pub fn slices(builder: &mut Builder, call: &Call) -> Result<Value> {
    let (x, indices) = (call.value(0)?, call.constant(1)?);
    let (dims, batch) =
        (x.dims(), usize::try_from(call.int("batch_dims")?.unwrap_or(0)).unwrap_or(usize::MAX));
    let (&depth, counts) = indices.dims.split_last().unwrap_or((&0, &[]));
    ensure!(
        depth > 0 && batch.saturating_add(depth) <= dims.len() && counts.starts_with(&dims[..batch]),
        "indices of shape {:?} and its batch_dims do not fit the shape {dims:?}",
        indices.dims
    );
    let each = volume(&counts[batch..])?;
    let source = |(at, coordinates): (usize, &[i64])| {
        let mut steps = coordinates.iter().zip(&dims[batch..]);
        steps.try_fold(at / each, |outer, (&index, &size)| Ok(outer * size + place(index, size)?))
    };
    let sources: Vec<_> = indices.integers()?.chunks(depth).enumerate().map(source).collect::<Result<_>>()?;
    with_dims(&pick(builder, x, batch + depth, &sources)?, &[counts, &dims[batch + depth..]].concat())
}

fn place(index: i64, size: usize) -> Result<usize> {
    let size = size as i64;
    ensure!((-size..size).contains(&index), "an index lies outside its axis of {size}");
    Ok(index.rem_euclid(size) as usize)
}

/// Picks along the first `axes` of `x`, taken as one.
fn pick(builder: &mut Builder, x: &Value, axes: usize, sources: &[usize]) -> Result<Value> {
    let dims = x.dims();
    if let Value::Variable(tensor, _) = x {
        tensor.ensure_rows_apart(false)?;
    }
    let rows = with_dims(x, &[&[volume(&dims[..axes])?], &dims[axes..]].concat())?;
    select(builder, &rows, 0, sources.len(), |at| Some(sources[at]))
}
