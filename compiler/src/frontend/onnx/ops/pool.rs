//! Pools, and reductions, which are pools over whole axes.

use super::on_client;
use super::window::{Axis, Sliding};
use crate::frontend::float::{Curve, Op};
use crate::frontend::onnx::attribute::COUNT_WHOLE_KERNEL;
use crate::frontend::onnx::builder::Builder;
use crate::frontend::onnx::call::{Call, axes};
use crate::frontend::onnx::constant::{permuted, sizes};
use crate::frontend::onnx::value::{Deferred, Tensor, Value};
use crate::frontend::onnx::view::View;
use anyhow::{Context, Result, ensure};
use ufo_ir::format::Tail;
use ufo_ir::geometry::{Shape, Window};

const EMPTY_WINDOW: &str = "a window lies wholly in the padding; use pads smaller than the kernel";

#[derive(Clone, Copy, PartialEq)]
pub enum Pool {
    Max,
    Mean,
    Sum,
}

/// Pools a tensor with a window of one or two axes, which comes with its pads before `ceil_mode` added any.
type Step<'a> = &'a dyn Fn(&mut Builder, Sliding, [usize; 4]) -> Result<Tensor>;

/// A volume is pooled slice by slice, and then across its slices.
fn slide(builder: &mut Builder, call: &Call, x: &Tensor, step: Step) -> Result<Tensor> {
    let kernel = sizes(&call.ints("kernel_shape")?.context("it has no kernel_shape")?)?;
    let (axes, rounds_up) = (Axis::read(call, x, &kernel)?, call.flag("ceil_mode", false)?);
    let mut pool = |x: &Tensor, axes: &[Axis]| {
        let mut sliding = Sliding::new(builder, x, axes)?;
        let pads = sliding.window.pads;
        if rounds_up {
            sliding.round_up();
        }
        step(builder, sliding, pads)
    };
    let [batch, channels, slices, height, width] = x.dims()[..] else { return pool(x, &axes) };
    let planes = pool(&x.reshape(&[batch, channels * slices, height, width])?, &axes[1..])?;
    let plane = &planes.dims()[2..];
    let pooled =
        pool(&planes.reshape(&[batch, channels, slices, plane[0] * plane[1]])?, &[axes[0], Axis::POINT])?;
    pooled.reshape(&[&pooled.dims()[..3], plane].concat())
}

pub fn max_pool(builder: &mut Builder, call: &Call) -> Result<Value> {
    // The largest integer code stands for the largest value.
    let (x, deferred) = match call.value(0)? {
        Value::Variable(x, deferred @ Deferred { tail: Tail::None, .. }) => (x, *deferred),
        other => (other.real()?, Deferred::NOTHING),
    };
    // This orders the indices, which are refused wherever they are read.
    call.without_effect(&["storage_order"]);
    let step = |builder: &mut Builder, mut sliding: Sliding, _| {
        ensure!(sliding.is_never_empty([0; 4])?, EMPTY_WINDOW);
        // A zero never wins against a value that is not negative.
        if builder.is_never_negative(sliding.node) {
            let (inner, _) = sliding.over_padding(builder)?;
            if inner.is_never_empty([0; 4])? {
                sliding = inner;
            }
        }
        let (op, channels) = (Op::MaxPool(sliding.window), sliding.input.channels);
        sliding.emit(builder, op, channels)
    };
    Ok(Value::Variable(slide(builder, call, x, &step)?, deferred))
}

pub fn average_pool(builder: &mut Builder, call: &Call) -> Result<Value> {
    let step = |builder: &mut Builder, sliding: Sliding, pads: [usize; 4]| {
        let pads = if call.flag(COUNT_WHOLE_KERNEL, false)? { sliding.window.pads } else { pads };
        let counted = if call.flag("count_include_pad", false)? { pads } else { [0; 4] };
        ensure!(sliding.is_never_empty(counted)?, EMPTY_WINDOW);
        let (sliding, zeros) = sliding.over_padding(builder)?;
        let counted = std::array::from_fn(|side| counted[side] + zeros[side]);
        let (op, channels) = (Op::AveragePool { window: sliding.window, counted }, sliding.input.channels);
        sliding.emit(builder, op, channels)
    };
    Ok(slide(builder, call, call.tensor(0)?, &step)?.into())
}

pub fn global(builder: &mut Builder, call: &Call, pool: Pool) -> Result<Value> {
    let x = call.tensor(0)?;
    Ok(over_axes(builder, x, &Vec::from_iter(2..x.rank()), pool)?.into())
}

pub fn reduce(builder: &mut Builder, call: &Call, pool: Pool) -> Result<Value> {
    if let Value::Constant(_) = call.value(0)? {
        return Ok(on_client::fold(call)?.into());
    }
    let x = call.tensor(0)?;
    let (axes, kept) = reduction(call, &x.dims())?;
    Ok(over_axes(builder, x, &axes, pool)?.reshape(&kept)?.into())
}

pub fn reduce_min(builder: &mut Builder, call: &Call) -> Result<Value> {
    let x = builder.curve(call.tensor(0)?, Curve::X.affine(-1.0, 0.0))?;
    let (axes, kept) = reduction(call, &x.dims())?;
    let largest = over_axes(builder, &x, &axes, Pool::Max)?.reshape(&kept)?;
    Ok(builder.curve(&largest, Curve::X.affine(-1.0, 0.0))?.into())
}

/// The axes that a `Reduce` operator takes from a tensor of shape `dims`, and its result's shape.
pub fn reduction(call: &Call, dims: &[usize]) -> Result<(Vec<usize>, Vec<usize>)> {
    let mut axes = axes(&call.list("axes", 1)?.unwrap_or_default(), dims.len())?;
    if !call.flag("noop_with_empty_axes", false)? && axes.is_empty() {
        axes.extend(0..dims.len());
    }
    let remnant = call.flag("keepdims", true)?.then_some(1);
    let kept =
        (0..dims.len()).filter_map(|axis| if axes.contains(&axis) { remnant } else { Some(dims[axis]) });
    let kept = kept.collect();
    Ok((axes, kept))
}

/// Pools `axes` down to size one.
pub fn over_axes(builder: &mut Builder, x: &Tensor, axes: &[usize], pool: Pool) -> Result<Tensor> {
    x.ensure_rows_apart(!axes.contains(&0))?;
    let mut dims = x.view.dims.clone();
    let count: usize = permuted(&dims, axes).iter().product();
    if count == 1 {
        return Ok(x.clone());
    }
    // Gathers the pooled axes where the outermost of them is stored.
    let (x, mut order) = builder.aligned(x)?;
    let start = order.iter().take_while(|axis| !axes.contains(axis) || dims[**axis] == 1).count();
    order[start..].sort_by_key(|axis| !axes.contains(axis));
    let x = builder.arrange(&x, &order)?;
    let outer = permuted(&dims, &order[..start]).iter().product();
    let (input, kernel) = fit_window(builder.shape(x.node), outer, count);
    let window = Window::unpadded(kernel);
    let op =
        if pool == Pool::Max { Op::MaxPool(window) } else { Op::AveragePool { window, counted: [0; 4] } };
    let source = builder.reshaped(x.node, input)?;
    let node = builder.push(op, vec![source], window.output(input, input.channels))?;
    axes.iter().for_each(|&axis| dims[axis] = 1);
    let factor = if pool == Pool::Sum { count as f32 } else { 1.0 };
    builder.curve(&x.with(node, View::ordered(dims, &order)), Curve::X.affine(factor, 0.0))
}

/// A shape and a kernel that pool the middle axis of `[outer, count, rest]`; `shape` if it serves.
fn fit_window(shape: Shape, outer: usize, count: usize) -> (Shape, [usize; 2]) {
    if (outer, count) == (shape.channels, shape.area()) {
        (shape, [shape.height, shape.width])
    } else if (outer, count) == (shape.channels * shape.height, shape.width) {
        (shape, [1, count])
    } else {
        (Shape::new(outer, count, shape.volume() / outer / count), [count, 1])
    }
}
