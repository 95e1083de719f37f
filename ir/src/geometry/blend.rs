//! Public mixtures of two elements along one axis: linear resizing, and products with a constant.

use super::checked_volume;
use anyhow::{Result, ensure};
use serde::{Deserialize, Serialize};
use std::ops::{Add, Mul};

/// Views the elements as `dims`. Each place along the result's middle axis has two taps, each an
/// element of that axis and its weight.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Blend<W> {
    pub dims: [usize; 3],
    pub taps: Vec<[(u32, W); 2]>,
}

impl Blend<i32> {
    /// Each of `volume` elements times `factor`.
    pub fn times(volume: usize, factor: i32) -> Self {
        Self { dims: [1, 1, volume], taps: vec![[(0, factor), (0, 0)]] }
    }
}

impl<W: Copy> Blend<W> {
    /// The result's number of elements, or why this cannot apply to `input` elements.
    pub fn checked_volume(&self, input: usize) -> Result<usize> {
        let [outer, size, inner] = self.dims;
        ensure!(checked_volume(&self.dims)? == input, "{:?} does not hold {input} elements", self.dims);
        ensure!(
            self.taps.iter().flatten().all(|tap| (tap.0 as usize) < size),
            "a tap lies outside its axis of {size}"
        );
        checked_volume(&[outer, self.taps.len(), inner])
    }

    pub fn apply<T: Copy + Add<Output = T> + Mul<Output = T>>(
        &self,
        data: &[T],
        weight: impl Fn(W) -> T,
    ) -> Vec<T> {
        let [outer, size, inner] = self.dims;
        let mut result = Vec::with_capacity(outer * self.taps.len() * inner);
        for slab in data.chunks_exact(size * inner) {
            for taps in &self.taps {
                let [(left, a), (right, b)] =
                    taps.map(|(at, by)| (&slab[at as usize * inner..][..inner], weight(by)));
                result.extend(left.iter().zip(right).map(|(&left, &right)| left * a + right * b));
            }
        }
        result
    }
}
