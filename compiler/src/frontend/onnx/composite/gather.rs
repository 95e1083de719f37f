//! Gathers and scatters by coordinates, as a `Gather` from the flattened tensor. Exporters build masks and look up
//! token types with them.

use super::{Results, input};
use crate::frontend::onnx::call::{Call, axis};
use crate::frontend::onnx::constant::{allocatable_volume, volume};
use crate::frontend::onnx::emit::Emitter;
use anyhow::{Result, ensure};

/// `GatherElements`.
pub fn elements(emitter: &mut Emitter, call: &Call) -> Results {
    let (dims, counts, indices) = (call.value(0)?.dims(), call.value(1)?.dims(), input(call, 1)?);
    let axis = axis(call.int("axis")?.unwrap_or(0), dims.len())?;
    ensure!(
        counts.len() == dims.len() && (0..dims.len()).all(|at| at == axis || counts[at] <= dims[at]),
        "indices of shape {counts:?} do not fit the shape {dims:?}"
    );
    let coordinate = |at: usize| match at == axis {
        true => checked(emitter, indices, dims[at]),
        false => places(emitter, &counts, at),
    };
    let coordinates = Vec::from_iter((0..dims.len()).map(coordinate));
    Ok(vec![gather(emitter, call, &coordinates)?])
}

/// `GatherND`.
pub fn slices(emitter: &mut Emitter, call: &Call) -> Results {
    let (dims, shape) = (call.value(0)?.dims(), call.value(1)?.dims());
    let batch = usize::try_from(call.int("batch_dims")?.unwrap_or(0)).unwrap_or(usize::MAX);
    let (&depth, counts) = shape.split_last().unwrap_or((&0, &[]));
    ensure!(
        depth > 0 && batch.saturating_add(depth) <= dims.len() && counts.starts_with(&dims[..batch]),
        "indices of shape {shape:?} and its batch_dims do not fit the shape {dims:?}"
    );
    let mut coordinates = Vec::from_iter((0..batch).map(|at| places(emitter, counts, at)));
    for at in 0..depth {
        let indices = emitter.at(input(call, 1)?, counts.len() as i64, at);
        coordinates.push(checked(emitter, &indices, dims[batch + at]));
    }
    Ok(vec![gather(emitter, call, &coordinates)?])
}

/// Each element's place along `axis`, for a tensor of shape `dims`.
fn places(emitter: &mut Emitter, dims: &[usize], axis: usize) -> String {
    let count = emitter.ints(&Vec::from_iter(0..dims[axis] as i64));
    emitter.reshape(&count, &[vec![dims[axis]], vec![1; dims.len() - axis - 1]].concat())
}

/// Looking the indices up counts negative ones from the end, and catches those beyond `size`.
fn checked(emitter: &mut Emitter, indices: &str, size: usize) -> String {
    let count = places(emitter, &[size], 0);
    emitter.op("Gather", &[&count, indices])
}

/// The first input's slices at `coordinates`, which has one tensor for each of its first axes.
fn gather(emitter: &mut Emitter, call: &Call, coordinates: &[String]) -> Result<String> {
    let (dims, mut flat) = (call.value(0)?.dims(), coordinates[0].clone());
    for (coordinate, &size) in coordinates.iter().zip(&dims).skip(1) {
        let size = emitter.int(size as i64);
        let outer = emitter.op("Mul", &[&flat, &size]);
        flat = emitter.op("Add", &[&outer, coordinate]);
    }
    let (outer, inner) = dims.split_at(coordinates.len());
    let rows = emitter.reshape(input(call, 0)?, &[&[volume(outer)?], inner].concat());
    Ok(emitter.op("Gather", &[&rows, &flat]))
}

/// `ScatterND`, by which exporters assign to a slice.
pub fn scatter(emitter: &mut Emitter, call: &Call) -> Results {
    call.choice("reduction", &["none"])?;
    let (dims, indices, given) = (call.value(0)?.dims(), call.constant(1)?, call.value(2)?.dims());
    let (&depth, counts) = indices.dims.split_last().unwrap_or((&0, &[]));
    let (outer, inner) = dims.split_at(depth.min(dims.len()));
    ensure!(
        (1..=dims.len()).contains(&depth) && given == [counts, inner].concat(),
        "indices of shape {:?} and updates of shape {given:?} do not fit the shape {dims:?}",
        indices.dims
    );
    let mut sources = Vec::from_iter(0..allocatable_volume(outer)?);
    for (update, coordinates) in (sources.len()..).zip(indices.integers()?.chunks(depth)) {
        let mut flat = 0;
        for (&index, &size) in coordinates.iter().zip(outer) {
            let size = size as i64;
            ensure!((-size..size).contains(&index), "an index lies outside its axis of {size}");
            flat = flat * size + index.rem_euclid(size);
        }
        sources[flat as usize] = update;
    }
    let old = emitter.reshape(input(call, 0)?, &[&[sources.len()], inner].concat());
    let new = emitter.reshape(input(call, 2)?, &[&[volume(counts)?], inner].concat());
    let both = emitter.concat(&[old, new], 0);
    let result = emitter.pick(&both, 0, sources.into_iter());
    Ok(vec![emitter.reshape(&result, &dims)])
}
