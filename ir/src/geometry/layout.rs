//! Rearrangements, which move elements and compute nothing.

use super::checked_volume;
use anyhow::{Result, ensure};
use serde::{Deserialize, Serialize};

/// A public rearrangement of a tensor's elements, which are taken in storage order.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Layout {
    /// The same elements in the same order.
    Reshape,
    /// Views the elements as `dims`; result axis `i` is axis `perm[i]`.
    Transpose { dims: Vec<usize>, perm: Vec<usize> },
    /// Views the elements as `dims` and picks along the middle axis; `None` gives zeros.
    /// Slicing, padding, broadcasting and nearest-neighbour resizing are all of this kind.
    Select { dims: [usize; 3], picks: Vec<Option<u32>> },
}

impl Layout {
    /// The result's number of elements, or why this cannot apply to `input` elements.
    pub fn checked_volume(&self, input: usize) -> Result<usize> {
        match self {
            Self::Reshape => Ok(input),
            Self::Transpose { dims, perm } => {
                let mut axes = perm.clone();
                axes.sort_unstable();
                ensure!(axes.into_iter().eq(0..dims.len()), "{perm:?} is not a permutation");
                ensure!(checked_volume(dims)? == input, "{dims:?} does not hold {input} elements");
                Ok(input)
            }
            Self::Select { dims, picks } => {
                ensure!(checked_volume(dims)? == input, "{dims:?} does not hold {input} elements");
                let inside = picks.iter().flatten().all(|&pick| (pick as usize) < dims[1]);
                ensure!(inside, "a pick lies outside its axis of {}", dims[1]);
                checked_volume(&[dims[0], picks.len(), dims[2]])
            }
        }
    }

    pub fn apply<T: Copy + Default>(&self, data: &[T]) -> Vec<T> {
        match self {
            Self::Reshape => data.to_vec(),
            Self::Transpose { dims, perm } => {
                // Axes of one element are left out, which bounds the recursion.
                let strides = perm.iter().map(|&axis| (dims[axis], dims[axis + 1..].iter().product()));
                let (mut result, axes) =
                    (Vec::with_capacity(data.len()), Vec::from_iter(strides.filter(|axis| axis.0 != 1)));
                push_strided(&mut result, data, &axes);
                result
            }
            Self::Select { dims: [outer, size, inner], picks } => {
                let mut result = Vec::with_capacity(outer * picks.len() * inner);
                for slab in data.chunks_exact(size * inner) {
                    for pick in picks {
                        match pick {
                            Some(at) => result.extend_from_slice(&slab[*at as usize * inner..][..*inner]),
                            None => result.resize(result.len() + inner, T::default()),
                        }
                    }
                }
                result
            }
        }
    }

    /// For each result element, the input element that it copies; `None` for a zero.
    pub fn sources(&self, input: usize) -> Vec<Option<u32>> {
        self.apply(&(0..input as u32).map(Some).collect::<Vec<_>>())
    }
}

/// Each of the `axes` is a count and a stride, outermost first.
fn push_strided<T: Copy>(result: &mut Vec<T>, data: &[T], axes: &[(usize, usize)]) {
    match *axes {
        _ if data.is_empty() => (),
        [] => result.push(data[0]),
        [(count, stride)] => result.extend((0..count).map(|at| data[at * stride])),
        [(count, stride), ref inner @ ..] => {
            (0..count).for_each(|at| push_strided(result, &data[at * stride..], inner))
        }
    }
}
