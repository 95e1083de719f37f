//! From an ONNX file to the float graph.

pub mod float;
pub mod onnx;
pub mod pixels;
pub mod units;
