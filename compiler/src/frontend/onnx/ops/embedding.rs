//! Lookups by ids that the client holds.

use super::arithmetic::Binary;
use super::pool::{Pool, over_axes};
use crate::frontend::float::{FeedKind, Op};
use crate::frontend::onnx::builder::Builder;
use crate::frontend::onnx::client::Clear;
use crate::frontend::onnx::constant::{Constant, around, volume};
use crate::frontend::onnx::value::{Tensor, Value};
use crate::frontend::onnx::view::View;
use anyhow::{Result, ensure};
use ufo_ir::geometry::Shape;
use ufo_ir::prefix::Binary::{Add, Less, Min};
use ufo_ir::range::Range;

/// Ids travel as floats.
const MOST_IDS: usize = 1 << 24;

/// The entries of a secret `table` along `axis`. An id beyond it gives zeros, and the client a warning.
pub fn look_up(builder: &mut Builder, table: &Constant, axis: usize, ids: &Clear) -> Result<Tensor> {
    let [outer, size, inner] = around(&table.dims, axis);
    ensure!((1..MOST_IDS).contains(&size), "its table has {size} rows, but at most {MOST_IDS} are supported");
    let client = &mut builder.client;
    let is_below = client.with_number(Less, ids, size as f64)?;
    let is_negative = client.with_number(Less, ids, 0.0)?;
    let is_inside = client.not(&is_negative).and_then(|is_above| client.binary(Min, &is_above, &is_below))?;
    let from_one = client.with_number(Add, ids, 1.0)?;
    let checked = client.undefined_unless(&is_inside, &from_one)?;
    let fed = builder.feed_as(&checked, FeedKind::Whole(Range { low: 0, high: size as i64 }))?;
    let count = volume(&fed.view.dims)?;
    let row = builder.reshaped(fed.node, Shape::new(1, 1, count))?;

    let mut by_channel = vec![0.0; table.data.len()];
    for (at, &entry) in table.data.iter().enumerate() {
        by_channel[(at / (size * inner) * inner + at % inner) * size + at / inner % size] = entry as f32;
    }
    let node = builder.push(Op::Embedding(by_channel), vec![row], Shape::new(outer * inner, 1, count))?;
    fed.ensure_rows_apart(axis == 0)?;
    let dims = [&table.dims[..axis], &fed.view.dims, &table.dims[axis + 1..]].concat();
    let of_ids = axis..axis + fed.rank();
    let order = Vec::from_iter((0..dims.len()).filter(|at| !of_ids.contains(at)).chain(of_ids.clone()));
    Ok(fed.with(node, View::ordered(dims, &order)))
}

/// The slices of `x` along `axis` that the client names, as a sum under one-hot flags.
pub fn pick(builder: &mut Builder, x: &Tensor, axis: usize, places: &Clear) -> Result<Tensor> {
    x.ensure_rows_apart(false)?;
    let (dims, count) = (x.dims(), volume(&places.dims)?);
    let [outer, size, inner] = around(&dims, axis);
    let flags = builder.client.one_hot(places, size)?.reshape(&[1, count, size, 1])?;
    let flags = builder.feed_as(&flags, FeedKind::Whole(Range::unsigned(1)))?;
    let terms =
        Binary::Mul.apply(builder, &Value::from(x.reshape(&[outer, 1, size, inner])?), &flags.into())?;
    over_axes(builder, terms.real()?, &[2], Pool::Sum)?
        .reshape(&[&dims[..axis], &places.dims, &dims[axis + 1..]].concat())
}
