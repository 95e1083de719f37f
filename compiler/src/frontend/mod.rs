//! From an ONNX file to the float graph.

pub mod float;
pub mod onnx;

use anyhow::Result;
use float::Graph;

/// The imported graph as the quantizer takes it, with the normalization that was given.
pub fn prepare(mut graph: Graph, mean: &[f32], std: &[f32]) -> Result<Graph> {
    for (given, kept) in [(mean, &mut graph.input.mean), (std, &mut graph.input.std)] {
        if !given.is_empty() {
            *kept = given.to_vec();
        }
    }
    graph.input.check_normalization()?;
    graph.clamp_before_pooling();
    Ok(graph)
}
