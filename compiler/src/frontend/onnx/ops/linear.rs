//! Matrix products and batch normalization, which with constant weights become convolutions of a single tap.

use super::arithmetic::Binary;
use super::on_client;
use super::reshape::{permute, with_dims};
use super::{embedding, products};
use crate::frontend::float::{Conv, Op};
use crate::frontend::onnx::builder::Builder;
use crate::frontend::onnx::call::Call;
use crate::frontend::onnx::client::{Clear, Content};
use crate::frontend::onnx::constant::{Constant, broadcast_dims, with_rank};
use crate::frontend::onnx::element::ElementType;
use crate::frontend::onnx::value::{Tensor, Value};
use crate::frontend::onnx::view::View;
use anyhow::{Result, bail, ensure};
use ufo_ir::geometry::{Shape, Window};

pub fn gemm(builder: &mut Builder, call: &Call) -> Result<Value> {
    let (mut a, mut b) = (call.value(0)?.clone(), call.value(1)?.clone());
    ensure!(
        a.dims().len() == 2 && b.dims().len() == 2,
        "{:?} and {:?} are not both matrices",
        a.dims(),
        b.dims()
    );
    if call.flag("transA", false)? {
        a = flip(builder, &a)?;
    }
    if !call.flag("transB", false)? {
        b = flip(builder, &b)?;
    }
    let [alpha, beta] =
        ["alpha", "beta"].map(|name| anyhow::Ok(Value::scalar(call.float(name)?.unwrap_or(1.0))));
    let product = row_products(builder, &a, &b)?;
    let product = Binary::Mul.apply(builder, &product, &alpha?)?;
    let beta = beta?;
    let Some(c) = call.optional(2) else { return Ok(product) };
    let c = Binary::Mul.apply(builder, c, &beta)?;
    Binary::Add.apply(builder, &product, &c)
}

pub fn mat_mul(builder: &mut Builder, call: &Call) -> Result<Value> {
    if let (Some(Clear { content: Content::OneHot(ids), dims, .. }), Value::Constant(table)) =
        (call.clear(0), call.value(1)?)
        && table.dims.len() == 2
        && dims.last() == table.dims.first()
        && !ids.dims.is_empty()
    {
        return Ok(embedding::look_up(builder, table, 0, ids)?.into());
    }
    if let (Value::Constant(_), Value::Constant(_)) = (call.value(0)?, call.value(1)?) {
        return Ok(on_client::fold(call)?.into());
    }
    let b = flip(builder, call.value(1)?)?;
    row_products(builder, call.value(0)?, &b)
}

/// Swaps the last two axes, if there are two.
fn flip(builder: &mut Builder, x: &Value) -> Result<Value> {
    let mut perm = Vec::from_iter(0..x.dims().len());
    if let [.., rows, columns] = &mut perm[..] {
        std::mem::swap(rows, columns);
    }
    permute(builder, x, &perm)
}

/// The product of each row of `a` with each row of `b`.
fn row_products(builder: &mut Builder, a: &Value, b: &Value) -> Result<Value> {
    match (a, b) {
        (_, Value::Constant(weights)) if weights.dims.len() <= 2 => {
            Ok(dense(builder, a.real()?, weights)?.into())
        }
        (Value::Constant(weights), _) if weights.dims.len() <= 2 => {
            let product = dense(builder, b.real()?, weights)?.into();
            if weights.dims.len() == 2 && b.dims().len() >= 2 { flip(builder, &product) } else { Ok(product) }
        }
        _ => batched_row_products(builder, a, b),
    }
}

fn batched_row_products(builder: &mut Builder, a: &Value, b: &Value) -> Result<Value> {
    let (left, right) = (a.dims(), b.dims());
    ensure!(!left.is_empty() && !right.is_empty(), "a factor is a single number; use Mul");
    let rank = left.len().max(right.len()).max(2);
    let [mut rows, mut columns] = [&left, &right].map(|dims| with_rank(dims, rank));
    let mut dims = broadcast_dims(&rows[..rank - 2], &columns[..rank - 2])?;
    rows.insert(rank - 1, 1);
    columns.insert(rank - 2, 1);
    let (a, mut b) = (with_dims(a, &rows)?, with_dims(b, &columns)?);
    // Keys and values that several heads share are repeated, so that each head keeps its own channels.
    if let (Value::Variable(..), Value::Variable(shared, _)) = (&a, &b)
        && products::exponentials(builder, shared, &[rank]).is_none()
    {
        b = builder.broadcast(b.real()?, &[&dims, &columns[rank - 2..]].concat(), None)?.into();
    }
    dims.extend([left, right].iter().filter_map(|factor| factor.iter().rev().nth(1)));
    Ok(products::contract(builder, &a, &b, &[rank])?.reshape(&dims)?.into())
}

/// Multiplies the last axis of `x` with each row of `weights`, which is a matrix or one row.
fn dense(builder: &mut Builder, x: &Tensor, weights: &Constant) -> Result<Tensor> {
    x.ensure_rows_apart(x.rank() > 1)?;
    let (&[depth] | &[(1..), depth]) = &weights.dims[..] else {
        bail!("its weights of shape {:?} are empty or a single number", weights.dims);
    };
    ensure!(
        x.view.dims.last() == Some(&depth),
        "weights for {depth} values do not fit the shape {:?}",
        x.dims()
    );
    let (last, channels) = (x.rank() - 1, weights.data.len() / depth);
    let mut dims = x.view.dims.clone();
    dims[last] = channels;
    let mut matrix = weights.floats();
    let (node, input, view) = if builder.shape(x.node).volume() == depth {
        // Reordering the weights spares reordering the variable.
        if x.view.transposition().is_some() {
            matrix = matrix.chunks(depth).flat_map(|row| x.view.store(row)).collect();
        }
        (x.node, Shape::new(depth, 1, 1), View::plain(dims))
    } else {
        let (x, order) = builder.along_channels(x, last)?;
        (x.node, builder.shape(x.node), View::ordered(dims, &order))
    };
    let (bias, trained_bits) = (vec![0.0; channels], weights.trained_bits);
    let conv =
        Conv { window: Window::POINT, groups: 1, weights: matrix, bias, trained_bits, has_shortcut: false };
    let source = builder.reshaped(node, input)?;
    let product = x.with(builder.push(Op::Conv(conv), vec![source], Shape { channels, ..input })?, view);
    if weights.dims.len() == 1 { product.reshape(&product.dims()[..last]) } else { Ok(product) }
}

pub fn batch_normalization(builder: &mut Builder, call: &Call) -> Result<Value> {
    let x = call.tensor(0)?;
    let keeps_statistics = call.node.output.iter().skip(1).any(|output| !output.is_empty());
    ensure!(
        !call.flag("training_mode", false)? && !keeps_statistics,
        "it is in training mode; call model.eval() before exporting"
    );
    call.without_effect(&["momentum"]);
    let epsilon = f64::from(call.float("epsilon")?.unwrap_or(1e-5));
    ensure!(x.rank() >= 2, "a tensor of shape {:?} has no channels", x.dims());
    let mut dims = x.view.dims[1..].to_vec();
    if call.flag("spatial", true)? {
        dims[1..].fill(1);
    }
    let [gain, bias, mean, variance] = [1, 2, 3, 4].map(|index| call.constant(index)?.reshape(&dims));
    let variance = variance?;
    ensure!(
        variance.data.iter().all(|variance| variance + epsilon > 0.0),
        "a variance is not positive; export a sound checkpoint"
    );
    let scale =
        gain?.zip(&variance, ElementType::Float, |gain, variance| gain / (variance + epsilon).sqrt())?;
    let centre = mean?.zip(&scale, ElementType::Float, |mean, scale| mean * scale)?;
    let shift = bias?.zip(&centre, ElementType::Float, |bias, centre| bias - centre)?;
    Ok(builder.scale_and_shift(x, &scale, &shift)?.into())
}
