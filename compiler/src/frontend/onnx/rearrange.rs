//! Moves the elements of variables, as seldom as possible and keeping channels whole.

use super::builder::Builder;
use super::constant::{allocatable_volume, permuted, volume, with_rank};
use super::value::Tensor;
use super::view::{View, inverse, planes};
use crate::frontend::float::Op;
use anyhow::{Result, ensure};
use std::ops::Range;
use ufo_ir::geometry::{Layout, Shape, greatest_common_divisor};

impl Builder {
    /// `x`, stored in its own order.
    pub fn plain(&mut self, x: &Tensor) -> Result<Tensor> {
        self.store(x, &x.view, View::plain(x.view.dims.clone()))
    }

    /// `x`, stored axis by axis, and the order of those axes.
    pub fn aligned(&mut self, x: &Tensor) -> Result<(Tensor, Vec<usize>)> {
        match x.view.order() {
            Some(order) => Ok((x.clone(), order)),
            None => Ok((self.plain(x)?, (0..x.rank()).collect())),
        }
    }

    /// `x`, with its axes stored in `order`.
    pub fn arrange(&mut self, x: &Tensor, order: &[usize]) -> Result<Tensor> {
        let (x, stored) = self.aligned(x)?;
        let wanted = transposed(&x.view.dims, &stored, order);
        self.store(&x, &wanted, View::ordered(x.view.dims.clone(), order))
    }

    /// `x`, in a node each of whose rows holds the elements along `axes`.
    pub fn as_rows(&mut self, x: &Tensor, axes: &[usize]) -> Result<Tensor> {
        x.ensure_rows_apart(!axes.contains(&0))?;
        let (x, mut order) = self.aligned(x)?;
        order.retain(|axis| !axes.contains(axis));
        order.extend(axes);
        let x = self.arrange(&x, &order)?;
        let (stored, width) = (self.shape(x.node), axes.iter().map(|&axis| x.view.dims[axis]).product());
        let channels = greatest_common_divisor(stored.channels, stored.volume() / width);
        Ok(x.at(self.reshaped(x.node, Shape::new(channels, stored.volume() / width / channels, width))?))
    }

    /// `x`, with its axes stored in `order`, in a node whose channels are the first `count` of them.
    pub fn as_channels(&mut self, x: &Tensor, order: &[usize], count: usize) -> Result<Tensor> {
        let (arranged, stored) = (self.arrange(x, order)?, permuted(&x.view.dims, order));
        let channels = stored[..count].iter().product();
        if arranged.node == x.node && self.shape(x.node).channels == channels {
            return Ok(arranged);
        }
        let plane = Vec::from_iter(stored[count..].iter().copied().filter(|&size| size > 1));
        Ok(arranged.at(self.reshaped(arranged.node, Shape { channels, ..planes(&plane, 0) })?))
    }

    /// `x`, in a node that has a channel for each place along `axis`.
    pub fn along_channels(&mut self, x: &Tensor, axis: usize) -> Result<(Tensor, Vec<usize>)> {
        x.ensure_rows_apart(axis != 0)?;
        let (x, order) = self.aligned(x)?;
        let order = x.view.leading(axis, &order);
        Ok((self.as_channels(&x, &order, inverse(&order)[axis] + 1)?, order))
    }

    /// Stores the elements in the order in which `wanted` lists them, to be seen through `view`.
    fn store(&mut self, x: &Tensor, wanted: &View, view: View) -> Result<Tensor> {
        let node = match wanted.transposition() {
            Some(layout) => self.push(Op::Layout(layout), vec![x.node], view.shape())?,
            None => x.node,
        };
        Ok(x.with(node, view))
    }

    pub fn transpose(&mut self, x: &Tensor, perm: &[usize]) -> Result<Tensor> {
        x.ensure_rows_apart(perm.first() == Some(&0))?;
        let (x, order) = self.aligned(x)?;
        Ok(x.with(x.node, transposed(&x.view.dims, &order, perm)))
    }

    /// Picks along `axis`, within its size; `None` gives zeros.
    pub fn select(&mut self, x: &Tensor, axis: usize, picks: Vec<Option<u32>>) -> Result<Tensor> {
        if picks.iter().copied().eq((0..x.dims()[axis] as u32).map(Some)) {
            return Ok(x.clone());
        }
        x.ensure_rows_apart(axis != 0)?;
        ensure!(!picks.is_empty(), "its result is an empty tensor");
        let (x, order) = self.aligned(x)?;
        let mut dims = x.view.dims.clone();
        dims[axis] = picks.len();
        let place = inverse(&order)[axis];
        self.select_stored(&x, &order, place..place + 1, dims, picks)
    }

    /// Picks along the stored axes at `places`, taken as one, for a result of shape `dims`.
    fn select_stored(
        &mut self,
        x: &Tensor,
        order: &[usize],
        places: Range<usize>,
        dims: Vec<usize>,
        picks: Vec<Option<u32>>,
    ) -> Result<Tensor> {
        volume(&dims)?;
        let stored = permuted(&x.view.dims, order);
        let span = |axes: &[usize]| axes.iter().product::<usize>();
        let parts = [&stored[..places.start], &stored[places.clone()], &stored[places.end..]].map(span);
        let channels = self.shape(x.node).channels;
        let channel_axes = (0..stored.len()).find(|&axes| span(&stored[..axes]) % channels == 0);
        let shape = planes(&permuted(&dims, order), channel_axes.unwrap_or(stored.len()));
        let node = self.push(Op::Layout(Layout::Select { dims: parts, picks }), vec![x.node], shape)?;
        Ok(x.with(node, View::ordered(dims, order)))
    }

    /// Repeats `x` to fill `dims`, which it must broadcast to; stored in `order`, if that is given.
    pub fn broadcast(&mut self, x: &Tensor, dims: &[usize], order: Option<&[usize]>) -> Result<Tensor> {
        let x = x.reshape(&with_rank(&x.dims(), dims.len()))?;
        let dims = x.row_dims(dims)?;
        ensure!(allocatable_volume(&dims)? > 0, "its result is an empty tensor");
        let (mut x, order) = match order {
            Some(order) => (self.arrange(&x, order)?, order.to_vec()),
            None if x.view.dims == dims => return Ok(x),
            None => self.aligned(&x)?,
        };
        // Neighbouring axes of size one grow in one step.
        while let Some(start) = order.iter().position(|&axis| x.view.dims[axis] != dims[axis]) {
            let axes: Vec<_> =
                order[start..].iter().copied().take_while(|&axis| x.view.dims[axis] == 1).collect();
            let mut grown = x.view.dims.clone();
            axes.iter().for_each(|&axis| grown[axis] = dims[axis]);
            let picks = vec![Some(0); permuted(&dims, &axes).iter().product()];
            x = self.select_stored(&x, &order, start..start + axes.len(), grown, picks)?;
        }
        Ok(x)
    }

    /// Joins tensors whose shapes differ only along `axis`.
    pub fn concat(&mut self, parts: &[&Tensor], axis: usize) -> Result<Tensor> {
        if let [only] = parts {
            return Ok((*only).clone());
        }
        parts[0].ensure_rows_apart(axis != 0)?;
        let (first, order) = self.aligned(parts[0])?;
        let order = first.view.leading(axis, &order);
        let parts = parts.iter().map(|part| self.arrange(part, &order)).collect::<Result<Vec<_>>>()?;
        let mut dims = first.view.dims.clone();
        dims[axis] = parts.iter().map(|part| part.view.dims[axis]).sum();
        let mut plane = self.shape(parts[0].node);
        if parts.iter().any(|part| self.shape(part.node).area() != plane.area()) {
            plane = planes(&permuted(&dims, &order), inverse(&order)[axis] + 1);
        }
        let stack = |volume: usize| Shape { channels: volume / plane.area(), ..plane };
        let inputs = parts.iter().map(|part| self.reshaped(part.node, stack(self.shape(part.node).volume())));
        let inputs = inputs.collect::<Result<_>>()?;
        let node = self.push(Op::Concat, inputs, stack(volume(&dims)?))?;
        Ok(first.with(node, View::ordered(dims, &order)))
    }

    /// If `node`, seen as `shape`, is another node with zeros around its planes: that node, and the
    /// pads in a [`Window`](ufo_ir::geometry::Window)'s order. Otherwise `node` and no pads.
    pub fn unpadded(&mut self, mut node: usize, mut shape: Shape) -> Result<(usize, [usize; 4])> {
        let mut pads = [0; 4];
        loop {
            match &self.nodes[node].op {
                Op::Layout(Layout::Reshape) => {}
                Op::Layout(Layout::Select { dims: [outer, size, inner], picks }) => {
                    let Some([before, after]) = margins(picks, *size) else { break };
                    let (axis, extent) = match [*outer, picks.len(), *inner] {
                        parts if parts == [shape.channels, shape.height, shape.width] => {
                            (0, &mut shape.height)
                        }
                        parts if parts == [shape.channels * shape.height, shape.width, 1] => {
                            (1, &mut shape.width)
                        }
                        _ => break,
                    };
                    *extent = *size;
                    pads[axis] += before;
                    pads[axis + 2] += after;
                }
                _ => break,
            }
            node = self.nodes[node].inputs[0];
        }
        Ok((self.reshaped(node, shape)?, pads))
    }
}

/// The view after a transpose by `perm` of a tensor that is stored in `order`.
fn transposed(dims: &[usize], order: &[usize], perm: &[usize]) -> View {
    View::ordered(permuted(dims, perm), &permuted(&inverse(perm), order))
}

/// The zeros before and after, if `picks` does nothing but pad an axis of `size`.
fn margins(picks: &[Option<u32>], size: usize) -> Option<[usize; 2]> {
    let before = picks.iter().position(Option::is_some)?;
    let (inside, after) = picks[before..].split_at_checked(size)?;
    let pads = inside.iter().copied().eq((0..size as u32).map(Some)) && after.iter().all(Option::is_none);
    pads.then_some([before, after.len()])
}
