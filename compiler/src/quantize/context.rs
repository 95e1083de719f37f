//! What quantizing a node reads, and never changes.

use super::builder::Annotation;
use super::calibration::{FloatCache, FloatValues};
use super::partition::Partition;
use super::widths::{ReadBits, Width};
use crate::frontend::float::Graph;
use crate::options::Options;

#[derive(Clone, Copy)]
pub struct Context<'a> {
    pub graph: &'a Graph,
    pub partition: &'a Partition,
    pub options: &'a Options,
    /// These two have an entry for each float node.
    pub widths: &'a [Width],
    pub read_bits: &'a [ReadBits],
    pub floats: &'a FloatValues,
    pub float_cache: Option<&'a FloatCache>,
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
}
