//! Sums of products over any axes: attention's two products, and weights with batch axes.

use crate::frontend::float::{Conv, Op};
use crate::frontend::onnx::builder::Builder;
use crate::frontend::onnx::constant::{Constant, broadcast_dims, permuted, volume};
use crate::frontend::onnx::value::{Tensor, Value};
use crate::frontend::onnx::view::View;
use anyhow::{Result, bail, ensure};
use ufo_ir::geometry::{Shape, Window};

/// The sum of `a * b` over the axes `summed`, which keep a size of one. The factors have the same rank,
/// and broadcast along the other axes.
pub fn contract(builder: &mut Builder, a: &Value, b: &Value, summed: &[usize]) -> Result<Tensor> {
    let (left, right) = (a.dims(), b.dims());
    ensure!(
        permuted(&left, summed) == permuted(&right, summed),
        "its factors have {:?} and {:?} elements to sum over",
        permuted(&left, summed),
        permuted(&right, summed)
    );
    match (a, b) {
        (Value::Constant(_), Value::Constant(_)) => {
            bail!("neither factor depends on the input; fold such nodes before exporting")
        }
        (x, Value::Constant(weights)) | (Value::Constant(weights), x) => {
            with_weights(builder, x.real()?, weights, summed)
        }
        _ => {
            let (a, b) = (a.real()?, b.real()?);
            match [a, b].map(|factor| exponentials(builder, factor, summed)) {
                [Some(weights), _] => weighted_mean(builder, b, &weights, summed),
                [_, Some(weights)] => weighted_mean(builder, a, &weights, summed),
                _ => inner_products(builder, a, b, summed),
            }
        }
    }
}

/// The axes of a product by their roles, without those of size one.
struct Axes {
    /// Both factors have these, and so does the result.
    shared: Vec<usize>,
    summed: Vec<usize>,
    /// Those that only the first factor has, and those of the second.
    own: [Vec<usize>; 2],
    /// The result's shape.
    dims: Vec<usize>,
}

impl Axes {
    /// Each role lists its axes as the factor stores them, so that as little as possible moves.
    fn new(a: &Tensor, b: &View, summed: &[usize]) -> Result<Self> {
        a.ensure_rows_apart(!summed.contains(&0) && b.dims.first() == Some(&1))?;
        let stored = |view: &View| {
            let order = view.order().unwrap_or_else(|| (0..view.dims.len()).collect());
            Vec::from_iter(order.into_iter().filter(|&axis| view.dims[axis] > 1))
        };
        let [mut left, mut right] = [a.view.dims.clone(), b.dims.clone()];
        summed.iter().for_each(|&axis| (left[axis], right[axis]) = (1, 1));
        let (summed, kept): (Vec<_>, Vec<_>) =
            stored(&a.view).into_iter().partition(|axis| summed.contains(axis));
        let (shared, first) = kept.into_iter().partition(|&axis| right[axis] > 1);
        let second = stored(b).into_iter().filter(|&axis| left[axis] < right[axis]).collect();
        let dims = broadcast_dims(&left, &right)?;
        ensure!(volume(&dims)? > 0, "its result is an empty tensor");
        Ok(Self { shared, summed, own: [first, second], dims })
    }

    fn size(&self, axes: &[usize]) -> usize {
        permuted(&self.dims, axes).iter().product()
    }

    /// The result, if it stores the shared axes, then the own axes of the factor `outer`, then the other's.
    fn view(&self, outer: usize) -> View {
        let order = [&self.shared[..], &self.own[outer], &self.own[1 - outer]].concat();
        View::ordered(self.dims.clone(), &completed(&order, self.dims.len()))
    }
}

/// `order`, after the other axes of a tensor of `rank`.
fn completed(order: &[usize], rank: usize) -> Vec<usize> {
    (0..rank).filter(|axis| !order.contains(axis)).chain(order.iter().copied()).collect()
}

/// The node that holds `x` with these axes as its `channels` and `positions`. All others have size one.
fn operand(builder: &mut Builder, x: &Tensor, channels: &[&[usize]], positions: &[usize]) -> Result<usize> {
    let order = completed(&[&channels.concat(), positions].concat(), x.rank());
    Ok(builder.as_channels(x, &order, x.rank() - positions.len())?.node)
}

fn inner_products(builder: &mut Builder, a: &Tensor, b: &Tensor, summed: &[usize]) -> Result<Tensor> {
    let axes = Axes::new(a, &b.view, summed)?;
    let channels = [&axes.shared[..], &axes.summed];
    let inputs =
        vec![operand(builder, a, &channels, &axes.own[0])?, operand(builder, b, &channels, &axes.own[1])?];
    let shape = Shape::new(axes.size(&axes.shared), axes.size(&axes.own[0]), axes.size(&axes.own[1]));
    Ok(a.with(builder.push(Op::InnerProducts { factor: 1.0 }, inputs, shape)?, axes.view(0)))
}

/// The exponentials of `x`, if it is a softmax along just the axes `summed`.
pub fn exponentials(builder: &Builder, x: &Tensor, summed: &[usize]) -> Option<Tensor> {
    let (&powers, order) = (builder.softmaxes.get(&x.node)?, x.view.order()?);
    let size = |axis: &usize| x.view.dims[*axis];
    let innermost = order.iter().rev().take_while(|axis| summed.contains(axis) || size(axis) == 1);
    let rows: [usize; 2] = [innermost.map(size).product(), summed.iter().map(size).product()];
    (rows == [builder.shape(powers).width; 2]).then(|| x.at(powers))
}

fn weighted_mean(builder: &mut Builder, x: &Tensor, weights: &Tensor, summed: &[usize]) -> Result<Tensor> {
    let axes = Axes::new(weights, &x.view, summed)?;
    let values = operand(builder, x, &[&axes.shared, &axes.own[1]], &axes.summed)?;
    // The exponentials are taken anew, from scores that have a channel for each group of the values.
    let order = completed(&[&axes.shared[..], &axes.own[0], &axes.summed].concat(), x.rank());
    let rows =
        Shape::new(axes.size(&axes.shared), axes.size(&axes.own[0]), builder.shape(weights.node).width);
    let mut scores = builder.nodes[weights.node].inputs.clone();
    for input in &mut scores {
        let arranged = builder.arrange(&weights.at(*input), &order)?;
        *input = builder.reshaped(arranged.node, rows)?;
    }
    let softmax = builder.nodes[weights.node].name.clone();
    let own_name = std::mem::replace(&mut builder.name, softmax);
    let powers = builder.push(Op::Exponentials, scores, rows)?;
    builder.name = own_name;
    let shape = Shape::new(builder.shape(values).channels, 1, rows.height);
    Ok(x.with(builder.push(Op::WeightedMean, vec![values, powers], shape)?, axes.view(1)))
}

/// A convolution of one tap, with a group for each matrix of `weights`.
fn with_weights(builder: &mut Builder, x: &Tensor, weights: &Constant, summed: &[usize]) -> Result<Tensor> {
    let axes = Axes::new(x, &View::plain(weights.dims.clone()), summed)?;
    let source = operand(builder, x, &[&axes.shared, &axes.summed], &axes.own[0])?;
    let filters = completed(&[&axes.shared[..], &axes.own[1], &axes.summed].concat(), x.rank());
    let groups = axes.size(&axes.shared);
    let shape = Shape { channels: groups * axes.size(&axes.own[1]), ..builder.shape(source) };
    let conv = Conv {
        window: Window::POINT,
        groups,
        weights: weights.transpose(&filters).floats(),
        bias: vec![0.0; shape.channels],
        trained_bits: weights.trained_bits,
        has_shortcut: false,
    };
    Ok(x.with(builder.push(Op::Conv(conv), vec![source], shape)?, axes.view(1)))
}
