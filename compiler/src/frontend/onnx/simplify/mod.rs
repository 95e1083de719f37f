//! Removes nodes from the lowered graph, since each one costs cryptography.
//!
//! A pass removes a node by turning it into a reshape to the same shape, or by leaving it unread. It may
//! append nodes, which are put in order before the next pass.

mod affine;
mod channels;
mod curves;
mod embeddings;
mod features;
mod hoist;
mod norms;
mod positions;
mod shifts;
mod stacks;
mod tidy;

use crate::frontend::float::{Graph, Node, Op};
use anyhow::{Result, ensure};
use ufo_ir::geometry::Shape;

pub fn simplify(mut graph: Graph) -> Result<Graph> {
    // Biases go into their convolutions first, or a curve would take them for its own constants.
    let passes = [
        norms::recognize,
        stacks::unstack,
        hoist::hoist,
        affine::fold_backward,
        channels::split,
        affine::fold_backward,
        shifts::fold,
        embeddings::fold,
        curves::collapse,
        hoist::hoist,
        embeddings::fold,
        affine::fold_forward,
        features::fold,
        positions::narrow,
        hoist::hoist,
    ];
    for pass in passes {
        tidy::tidy(&mut graph);
        pass(&mut graph);
    }
    tidy::tidy(&mut graph);
    graph.pack_feeds();
    ensure_finite(&graph)?;
    Ok(graph)
}

/// Adds a node with the name of the node `like`.
fn append(graph: &mut Graph, like: usize, op: Op, inputs: Vec<usize>, shape: Shape) -> usize {
    graph.nodes.push(Node { name: graph.nodes[like].name.clone(), op, inputs, shape });
    graph.nodes.len() - 1
}

fn ensure_finite(graph: &Graph) -> Result<()> {
    for node in &graph.nodes {
        let finite = match &node.op {
            Op::Conv(conv) => conv.weights.iter().chain(&conv.bias).all(|x| x.is_finite()),
            Op::Embedding(table) | Op::Shift(table) => table.iter().all(|x| x.is_finite()),
            Op::Curve(curve) => curve.eval(0.0).is_finite(),
            Op::InnerProducts { factor } => factor.is_normal(),
            Op::Input
            | Op::Add
            | Op::Mul
            | Op::Relu
            | Op::Clip { .. }
            | Op::Quantize { .. }
            | Op::MaxPool(_)
            | Op::AveragePool { .. }
            | Op::Layout(_)
            | Op::Blend(_)
            | Op::Concat
            | Op::Feed(_)
            | Op::Exclude
            | Op::Exponentials
            | Op::Largest
            | Op::WeightedMean
            | Op::Normalize { .. } => true,
        };
        ensure!(
            finite,
            "the weights of node {:?}, with the constants next to it, are infinite or NaN; export a \
             sound checkpoint",
            node.name
        );
    }
    Ok(())
}
