//! Shapes, sliding windows and rearrangements: where elements are, whatever they hold.

mod layout;
mod window;

pub use layout::Layout;
pub use window::Window;

use anyhow::{Result, ensure};
use serde::{Deserialize, Serialize};
use std::fmt;

/// The most elements that one tensor may hold; ResNet-50's largest has 2.4 million.
pub const MAX_ELEMENTS: usize = 1 << 27;

/// The product of `dims`, if it is between 1 and [`MAX_ELEMENTS`].
pub fn checked_volume(dims: &[usize]) -> Result<usize> {
    let volume = dims.iter().fold(1usize, |all, &dim| all.saturating_mul(dim));
    ensure!(
        (1..=MAX_ELEMENTS).contains(&volume),
        "a tensor of shape {dims:?} is empty or above the limit of {MAX_ELEMENTS} elements"
    );
    Ok(volume)
}

pub fn greatest_common_divisor(a: usize, b: usize) -> usize {
    if b == 0 { a } else { greatest_common_divisor(b, a % b) }
}

/// One inference's tensor, stored channel by channel, row by row. A vector is `n×1×1`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Shape {
    pub channels: usize,
    pub height: usize,
    pub width: usize,
}

impl Shape {
    pub const fn new(channels: usize, height: usize, width: usize) -> Self {
        Self { channels, height, width }
    }

    /// Elements in one channel.
    pub const fn area(self) -> usize {
        self.height * self.width
    }

    pub const fn volume(self) -> usize {
        self.channels * self.area()
    }
}

impl fmt::Display for Shape {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{}x{}x{}", self.channels, self.height, self.width)
    }
}
