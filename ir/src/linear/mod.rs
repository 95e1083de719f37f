//! Products with secret weights. Each is a batch of matrix products between two public linear maps.

mod codebook;
mod kernel;
mod lane;
mod method;
pub mod winograd;

pub use codebook::Codebook;
pub use kernel::Kernel;
pub use lane::{Element, Lane};
pub use method::{Blocks, Lattice, Method, Widths};

use crate::geometry::{Shape, Window};
use crate::weights::ArrayId;
use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Linear {
    pub algorithm: Algorithm,
    /// Codes in the order `[group][row][inner]` of [`Matrices`].
    pub weights: ArrayId,
    pub codebook: Codebook,
    pub method: Method,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Algorithm {
    Direct {
        window: Window,
        groups: usize,
    },
    /// F(2×2, 3×3) at stride 1, with the weights given in the Winograd domain.
    Winograd {
        pads: [usize; 4],
    },
}

/// `groups` products of a `rows × inner` weight matrix and an `inner × columns` operand.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Matrices {
    pub groups: usize,
    pub rows: usize,
    pub inner: usize,
    pub columns: usize,
}

impl Matrices {
    pub fn weights(self) -> usize {
        self.groups * self.rows * self.inner
    }
}

impl Algorithm {
    /// The window of the convolution that this computes.
    pub fn window(self) -> Window {
        match self {
            Self::Direct { window, .. } => window,
            Self::Winograd { pads } => Window { pads, ..Window::unpadded([3, 3]) },
        }
    }

    pub fn matrices(self, input: Shape, output: Shape) -> Matrices {
        match self {
            Self::Direct { window, groups } => Matrices {
                groups,
                rows: output.channels / groups,
                inner: (input.channels / groups).saturating_mul(window.taps()),
                columns: output.area(),
            },
            Self::Winograd { .. } => Matrices {
                groups: winograd::POSITIONS,
                rows: output.channels,
                inner: input.channels,
                columns: winograd::tiled(output).area(),
            },
        }
    }

    /// The operand matrices, `[group][inner][column]`.
    pub fn spread<T: Element>(self, input: Shape, data: &[T]) -> Vec<T> {
        match self {
            Self::Direct { window, .. } => window.unfold(input, data),
            Self::Winograd { pads } => winograd::transform_input(input, pads, data),
        }
    }

    /// The result, from the products `[group][row][column]`.
    pub fn collect<T: Element>(self, output: Shape, products: Vec<T>) -> Vec<T> {
        match self {
            Self::Direct { .. } => products,
            Self::Winograd { .. } => winograd::transform_output(output, &products),
        }
    }
}
