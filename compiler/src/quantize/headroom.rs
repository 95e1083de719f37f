//! Spare high bits for the small layers that end a network.
//!
//! A value is clamped a little above its calibrated range, since each further bit costs bytes for
//! every element. Where there are few elements that cost is nothing beside the keys, so they keep the
//! same step and a far wider range, and an unusual input still gets a right answer.

use super::partition::{Partition, Role};
use crate::frontend::float::{Graph, Node, Op};

/// The high bits that a layer's result gets beyond its width, if its proven range has that many.
pub const HEADROOM_BITS: u32 = 4;

/// The most that the nodes with headroom may hold, and the most weights that may read them.
const MOST_ELEMENTS: usize = 4096;
const MOST_WEIGHTS: usize = 1 << 15;

/// The first of the float nodes from which on headroom is cheap. The input's range is not among them.
pub fn first_cheap_node(graph: &Graph, partition: &Partition) -> usize {
    let (mut elements, mut weights) = (0, 0);
    for index in (1..graph.nodes.len()).rev() {
        if !matches!(partition.roles[index], Role::Absorbed) && !matches!(graph.nodes[index].op, Op::Feed(_))
        {
            elements += graph.nodes[index].shape.volume();
        }
        if elements > MOST_ELEMENTS || weights > MOST_WEIGHTS {
            return index + 1;
        }
        weights += graph.product(index).map_or(0, |conv| conv.weights.len());
    }
    1
}

/// The first of the cheap nodes that come after a mask. These get headroom at any widths, since an average of
/// the few elements that a mask leaves spreads further than calibration may ever have seen.
pub fn first_cheap_masked_node(graph: &Graph, partition: &Partition) -> usize {
    let is_masked = |node: &Node| matches!(node.op, Op::Exclude | Op::Exponentials) && node.inputs.len() > 1;
    let first = graph.nodes.iter().position(is_masked).map_or(graph.nodes.len(), |mask| mask + 1);
    first.max(first_cheap_node(graph, partition))
}
