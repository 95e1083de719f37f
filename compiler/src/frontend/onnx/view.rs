//! How an ONNX tensor's elements lie in a node's storage.
//!
//! Reshapes and transposes only change the view. Elements move when an operator needs another
//! order, so the transposes that wrap each layer of an NHWC model cancel without a trace.

use super::constant::permuted;
use std::cmp::Reverse;
use ufo_ir::geometry::{Layout, Shape};

/// The storage, seen as `stored`, transposed by `perm` and reshaped to `dims`.
#[derive(Clone, Debug)]
pub struct View {
    pub dims: Vec<usize>,
    stored: Vec<usize>,
    perm: Vec<usize>,
}

/// One of the nested loops that visit the storage in the tensor's own order.
#[derive(Clone, Copy, PartialEq)]
struct Loop {
    count: usize,
    stride: usize,
}

impl View {
    pub fn plain(dims: Vec<usize>) -> Self {
        let order: Vec<_> = (0..dims.len()).collect();
        Self::ordered(dims, &order)
    }

    /// A tensor whose axes are stored in `order`, outermost first.
    pub fn ordered(dims: Vec<usize>, order: &[usize]) -> Self {
        Self { stored: permuted(&dims, order), perm: inverse(order), dims }
    }

    pub fn reshape(&self, dims: Vec<usize>) -> Self {
        Self { dims, ..self.clone() }
    }

    /// The order in which the axes are stored; `None` if one has merged axes that are stored apart.
    pub fn order(&self) -> Option<Vec<usize>> {
        if permuted(&self.stored, &self.perm) == self.dims {
            return Some(inverse(&self.perm));
        }
        let (mut order, units): (Vec<_>, Vec<_>) =
            (0..self.dims.len()).partition(|&axis| self.dims[axis] > 1);
        let mut strides = vec![0; self.dims.len()];
        let mut loops = self.loops();
        for &axis in order.iter().rev() {
            let Loop { count, stride } = loops.pop().filter(|last| last.count % self.dims[axis] == 0)?;
            strides[axis] = stride;
            if count > self.dims[axis] {
                loops.push(Loop { count: count / self.dims[axis], stride: stride * self.dims[axis] });
            }
        }
        order.sort_by_key(|&axis| Reverse(strides[axis]));
        // An axis of size one may go anywhere; it follows the axis before it.
        for axis in units {
            let place = order.iter().position(|&other| other + 1 == axis).map_or(0, |before| before + 1);
            order.insert(place, axis);
        }
        Some(order)
    }

    /// The fewest loops, outermost first.
    fn loops(&self) -> Vec<Loop> {
        let mut loops: Vec<Loop> = Vec::new();
        for &axis in self.perm.iter().filter(|&&axis| self.stored[axis] > 1) {
            let (count, stride) = (self.stored[axis], self.stored[axis + 1..].iter().product());
            match loops.last_mut() {
                Some(outer) if outer.stride == count * stride => {
                    *outer = Loop { count: outer.count * count, stride }
                }
                _ => loops.push(Loop { count, stride }),
            }
        }
        loops
    }

    pub fn is_stored_like(&self, other: &Self) -> bool {
        self.loops() == other.loops()
    }

    /// The layout that brings the storage into the tensor's own order, unless it is in that order.
    pub fn transposition(&self) -> Option<Layout> {
        let loops = self.loops();
        let mut order: Vec<_> = (0..loops.len()).collect();
        order.sort_by_key(|&index| Reverse(loops[index].stride));
        let dims = order.iter().map(|&index| loops[index].count).collect();
        (loops.len() > 1).then(|| Layout::Transpose { dims, perm: inverse(&order) })
    }

    /// Puts `data`, which is in the tensor's own order, into storage order.
    pub fn store<T: Copy + Default>(&self, data: &[T]) -> Vec<T> {
        self.storing().map_or_else(|| data.to_vec(), |layout| layout.apply(data))
    }

    /// The inverse of [`Self::transposition`].
    pub fn storing(&self) -> Option<Layout> {
        let Layout::Transpose { dims, perm } = self.transposition()? else { return None };
        Some(Layout::Transpose { dims: permuted(&dims, &perm), perm: inverse(&perm) })
    }

    /// The storage as a node's shape: the first axis after a batch of one holds the channels.
    pub fn shape(&self) -> Shape {
        let channel_axes = if self.stored.first() == Some(&1) { 2 } else { 1 };
        planes(&self.stored, channel_axes.min(self.stored.len()))
    }

    /// `order` with `axis` outermost, but behind a batch of one.
    pub fn leading(&self, axis: usize, order: &[usize]) -> Vec<usize> {
        let mut order = order.to_vec();
        order.sort_by_key(|&other| (other != 0 || self.dims[0] != 1, other != axis));
        order
    }
}

/// `dims` as a shape whose channels are the first `channel_axes` axes and whose rows are the last.
pub fn planes(dims: &[usize], channel_axes: usize) -> Shape {
    let (channels, plane) = dims.split_at(channel_axes);
    let (width, height) = plane.split_last().unwrap_or((&1, &[]));
    Shape::new(channels.iter().product(), height.iter().product(), *width)
}

pub fn inverse(perm: &[usize]) -> Vec<usize> {
    let mut inverse = vec![0; perm.len()];
    perm.iter().enumerate().for_each(|(place, &axis)| inverse[axis] = place);
    inverse
}
