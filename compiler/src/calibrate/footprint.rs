//! The memory that quantizing takes, so that a model which cannot fit is refused before it starts.

use crate::frontend::float::{Graph, Op};
use crate::options::Options;
use anyhow::Result;
use ufo_io::memory;

/// Per element that is alive: its float, its integer, and the next layer's two.
const VALUE_BYTES: usize = 10;
/// Per weight of the whole model, and more for those of the layer at hand.
const WEIGHT_BYTES: usize = 6;
const LAYER_BYTES: usize = 12;
/// A search also keeps a reference, a best plan, and the gradients of a layer on every thread.
const SEARCH_FACTOR: usize = 3;

/// For that many calibration `inputs`.
pub fn ensure_room(graph: &Graph, options: &Options, inputs: usize) -> Result<()> {
    let (mut uses, mut alive, mut most, mut weights) = (graph.uses(), 0, 0, vec![0]);
    for node in &graph.nodes {
        alive += node.shape.volume();
        most = alive.max(most);
        for &input in &node.inputs {
            uses[input] -= 1;
            alive -= if uses[input] == 0 { graph.nodes[input].shape.volume() } else { 0 };
        }
        weights.extend(if let Op::Conv(conv) = &node.op { Some(conv.weights.len()) } else { None });
    }
    let of_weights =
        WEIGHT_BYTES * weights.iter().sum::<usize>() + LAYER_BYTES * weights.iter().max().unwrap_or(&0);
    let (factor, remedy) = match options.searches() {
        false => (1, "use a larger machine, or a smaller input"),
        true => (SEARCH_FACTOR, "use a larger machine, or give --weight-bits and --act-bits"),
    };
    let bytes = VALUE_BYTES * most * inputs + factor * of_weights;
    memory::ensure_room("quantizing this model", bytes as u64, remedy)
}
