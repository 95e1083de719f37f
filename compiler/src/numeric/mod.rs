//! The quantized graph on real numbers: products and gradients.

pub mod backward;
pub mod linear;
mod products;
