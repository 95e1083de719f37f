//! Operators that keep every element and change only how a tensor is seen.

use crate::frontend::onnx::builder::Builder;
use crate::frontend::onnx::call::{Call, axes, axis};
use crate::frontend::onnx::constant::{MAX_RANK, around, permuted, sizes, volume};
use crate::frontend::onnx::value::{Deferred, Value};
use crate::frontend::onnx::view::inverse;
use anyhow::{Context, Result, bail, ensure};
use ufo_ir::format::Tail;

pub fn with_dims(x: &Value, dims: &[usize]) -> Result<Value> {
    Ok(match x {
        Value::Constant(constant) => constant.reshape(dims)?.into(),
        Value::Variable(tensor, deferred) => Value::Variable(tensor.reshape(dims)?, *deferred),
    })
}

/// `perm` must be a permutation of the axes.
pub fn permute(builder: &mut Builder, x: &Value, perm: &[usize]) -> Result<Value> {
    Ok(match x {
        Value::Constant(constant) => constant.transpose(perm).into(),
        Value::Variable(tensor, deferred) => {
            let tail = permute_tail(deferred.tail, &tensor.view.dims, perm)?;
            Value::Variable(builder.transpose(tensor, perm)?, Deferred { tail, ..*deferred })
        }
    })
}

/// Exporters wrap a softmax over channels in transposes, so its axis has to follow them.
fn permute_tail(mut tail: Tail, dims: &[usize], perm: &[usize]) -> Result<Tail> {
    ensure!(!tail.is_index(), "it transposes indices; transpose the scores before their ArgMax instead");
    if let Tail::Softmax { size, inner } | Tail::LogSoftmax { size, inner } = &mut tail {
        let axis = (0..dims.len()).find(|&axis| around(dims, axis)[1..] == [*size, *inner]);
        let axis = axis.context("it follows a softmax over several axes; cut the model after the softmax")?;
        *inner = around(&permuted(dims, perm), inverse(perm)[axis])[2];
    }
    Ok(tail)
}

pub fn transpose(builder: &mut Builder, call: &Call) -> Result<Value> {
    let x = call.value(0)?;
    let rank = x.dims().len();
    let perm = match call.ints("perm")? {
        Some(perm) => axes(&perm, rank)?,
        None => (0..rank).rev().collect(),
    };
    ensure!(perm.len() == rank, "its perm {perm:?} does not fit a tensor of shape {:?}", x.dims());
    permute(builder, x, &perm)
}

pub fn reshape(_: &mut Builder, call: &Call) -> Result<Value> {
    let (x, wanted) = (call.value(0)?, call.constant(1)?.integers()?);
    let (old, zero_is_a_size) = (x.dims(), call.flag("allowzero", false)?);
    let open = wanted.iter().position(|&size| size == -1);
    let size = |(axis, &size): (usize, &i64)| match size {
        0 if !zero_is_a_size => old.get(axis).map_or(0, |&kept| kept as i64),
        -1 if open == Some(axis) => 1,
        _ => size,
    };
    let mut dims = sizes(&wanted.iter().enumerate().map(size).collect::<Vec<_>>())?;
    if let Some(open) = open {
        let (all, rest) = (volume(&old)?, volume(&dims)?);
        ensure!(rest > 0 && all % rest == 0, "the shape {old:?} cannot become {wanted:?}");
        dims[open] = all / rest;
    }
    with_dims(x, &dims)
}

pub fn flatten(_: &mut Builder, call: &Call) -> Result<Value> {
    let x = call.value(0)?;
    let dims = x.dims();
    let split = match call.int("axis")?.unwrap_or(1) {
        end if end == dims.len() as i64 => dims.len(),
        inside => axis(inside, dims.len())?,
    };
    with_dims(x, &[volume(&dims[..split])?, volume(&dims[split..])?])
}

pub fn squeeze(_: &mut Builder, call: &Call) -> Result<Value> {
    let x = call.value(0)?;
    let dims = x.dims();
    let gone = match call.list("axes", 1)? {
        Some(list) if !list.is_empty() => axes(&list, dims.len())?,
        _ => (0..dims.len()).filter(|&axis| dims[axis] == 1).collect(),
    };
    ensure!(gone.iter().all(|&axis| dims[axis] == 1), "the axes {gone:?} of {dims:?} are not all of size 1");
    with_dims(x, &Vec::from_iter((0..dims.len()).filter(|axis| !gone.contains(axis)).map(|axis| dims[axis])))
}

pub fn unsqueeze(_: &mut Builder, call: &Call) -> Result<Value> {
    let (x, list) = (call.value(0)?, call.required_list("axes", 1)?);
    let mut dims = x.dims();
    ensure!(list.len() <= MAX_RANK, "it adds {} axes, above the limit of {MAX_RANK}", list.len());
    let mut new = axes(&list, dims.len() + list.len())?;
    new.sort_unstable();
    new.into_iter().for_each(|axis| dims.insert(axis, 1));
    with_dims(x, &dims)
}

/// `DepthToSpace` and `SpaceToDepth`.
pub fn move_blocks(builder: &mut Builder, call: &Call) -> Result<Value> {
    let (x, block) = (call.value(0)?, sizes(&[call.int("blocksize")?.context("it has no blocksize")?])?[0]);
    let ([batch, channels, height, width], 1..) =
        (<[usize; 4]>::try_from(x.dims()).ok().context("its operand must have four axes")?, block)
    else {
        bail!("its blocksize is zero");
    };
    let (cells, blocks_first) = (block * block, call.choice("mode", &["DCR", "CRD"])? == "DCR");
    let (split, perm, joined) = if call.node.op_type == "DepthToSpace" {
        let (depth, joined) = (channels / cells, [batch, channels / cells, height * block, width * block]);
        match blocks_first {
            true => ([batch, block, block, depth, height, width], [0, 3, 4, 1, 5, 2], joined),
            false => ([batch, depth, block, block, height, width], [0, 1, 4, 2, 5, 3], joined),
        }
    } else {
        let (rows, columns) = (height / block, width / block);
        let perm = if blocks_first { [0, 3, 5, 1, 2, 4] } else { [0, 1, 3, 5, 2, 4] };
        (
            [batch, channels, rows, block, columns, block],
            perm,
            [batch, channels.saturating_mul(cells), rows, columns],
        )
    };
    let split = with_dims(x, &split).with_context(|| format!("blocks of {block} do not fit"))?;
    with_dims(&permute(builder, &split, &perm)?, &joined)
}

pub fn dropout(_: &mut Builder, call: &Call) -> Result<Value> {
    call.without_effect(&["seed"]);
    let ratio = call.number("ratio", 1)?.unwrap_or(0.5);
    let training = call.optional_constant(2)?.is_some_and(|flag| flag.data[0] != 0.0);
    ensure!(!training || ratio == 0.0, "it is in training mode; call model.eval() before exporting");
    call.value(0).cloned()
}
