//! What quantizing a node reads, and never changes.

use super::calibration::{FloatCache, FloatValues};
use super::decisions::{Decisions, Key};
use super::partition::Partition;
use super::widths::{ReadBits, Width};
use crate::frontend::float::Graph;
use crate::options::Options;
use ufo_ir::geometry::Shape;

#[derive(Clone, Copy)]
pub struct Context<'a> {
    pub graph: &'a Graph,
    pub partition: &'a Partition,
    pub options: &'a Options,
    /// These three have an entry for each float node.
    pub keys: &'a [Key],
    pub widths: &'a [Width],
    pub read_bits: &'a [ReadBits],
    pub floats: &'a FloatValues,
    pub float_cache: Option<&'a FloatCache>,
    /// Those of the same model at a greater length.
    pub earlier: Option<&'a Decisions>,
    /// The inputs that the plan will accept.
    pub input_range: (f32, f32),
    /// Whether the calibration inputs show the ranges of real ones; if not, wide margins are kept.
    pub representative: bool,
}

impl<'a> Context<'a> {
    /// For integer nodes that stand for the float node `index`, at secret `scales`.
    pub fn annotation(self, index: usize, scales: Vec<f32>) -> Annotation<'a> {
        let node = &self.graph.nodes[index];
        Annotation { origin: &node.name, shape: node.shape, scales, public: false, float_node: Some(index) }
    }

    /// For integer nodes of `shape` that only help to compute the float node `index`.
    pub fn helper(self, index: usize, shape: Shape) -> Annotation<'a> {
        Annotation { shape, float_node: None, ..self.annotation(index, vec![1.0]) }
    }

    /// A calibrated range is multiplied by this, where more bits cost little and saturating would cost much.
    pub fn wide_margin(self) -> f32 {
        if self.representative { 2.0 } else { 8.0 }
    }
}

/// The name, shape and scales that consecutive nodes get, and the float node that they approximate.
pub struct Annotation<'a> {
    pub origin: &'a str,
    pub shape: Shape,
    pub scales: Vec<f32>,
    pub public: bool,
    pub float_node: Option<usize>,
}
