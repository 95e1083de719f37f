//! Shapes, sliding windows and rearrangements: where elements are, whatever they hold.

mod blend;
mod layout;
mod long_rows;
mod window;

pub use blend::Blend;
pub use layout::Layout;
#[doc(hidden)]
pub use long_rows::LongRows;
pub use ufo_io::shape::{MAX_ELEMENTS, checked_volume};
pub use window::Window;

use serde::{Deserialize, Serialize};
use std::fmt;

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
