//! What follows an embedding element by element is applied to its table instead.

use crate::frontend::float::{Graph, Op};
use ufo_ir::geometry::{Layout, Shape};

pub fn fold(graph: &mut Graph) {
    let (uses, mut tables) = (graph.uses(), Vec::from_iter(0..graph.nodes.len()));
    for index in 1..graph.nodes.len() {
        let (operand, op) = (graph.nodes[index].inputs[0], &graph.nodes[index].op);
        let is_pointwise = op.is_elementwise() || matches!(op, Op::Conv(_)) && graph.product(index).is_none();
        let (true, 1, Op::Embedding(table)) = (is_pointwise, uses[operand], &graph.nodes[tables[operand]].op)
        else {
            continue;
        };
        let channels = graph.nodes[index].shape.channels;
        let shape = Shape::new(channels, 1, table.len() / channels);
        graph.nodes[tables[operand]].op = Op::Embedding(op.apply(&[(shape, table)], shape));
        (graph.nodes[index].op, tables[index]) = (Op::Layout(Layout::Reshape), tables[operand]);
    }
}
