//! Collapses each elementwise expression of one tensor into one curve, where it needs a table.

use crate::frontend::float::{Curve, Function, Graph, Node, Op};
use crate::frontend::onnx::builder::per_channel;

/// Substitution can double an expression at every node; GELU through Tanh has 18 terms.
pub const MAX_TERMS: usize = 128;

/// A node's value as a function of an earlier node's.
#[derive(Clone)]
struct Chain {
    root: usize,
    curve: Curve,
    /// Whether it needs a lookup table. Affine maps, clips and squares have cheaper ops of their own.
    needs_table: bool,
}

impl Chain {
    fn start(root: usize) -> Self {
        Self { root, curve: Curve::X, needs_table: false }
    }
}

pub fn collapse(graph: &mut Graph) {
    let mut chains: Vec<Chain> = Vec::new();
    for (index, node) in graph.nodes.iter_mut().enumerate() {
        let chain = extend(node, &chains).filter(|chain| chain.curve.terms() <= MAX_TERMS);
        let chain = chain.unwrap_or(Chain::start(index));
        if chain.needs_table {
            (node.op, node.inputs) = (Op::Curve(chain.curve.clone()), vec![chain.root]);
        } else if let Op::Curve(curve) = &node.op
            && let Some((scale, shift)) = curve.as_line()
        {
            node.op = per_channel(vec![scale; node.shape.channels], vec![shift; node.shape.channels]);
        }
        chains.push(chain);
    }
}

fn extend(node: &Node, chains: &[Chain]) -> Option<Chain> {
    let first = &chains[*node.inputs.first()?];
    let clip = |low, high| first.curve.clone().then(Function::Clip { low, high });
    let (curve, needs_table) = match &node.op {
        Op::Relu => (clip(0.0, f32::INFINITY), false),
        Op::Clip { low, high } => (clip(*low, *high), false),
        // A table of lines would blur a decision, and so show more than its result.
        Op::Curve(curve) if curve.as_function() == Some(Function::Step) => return None,
        Op::Curve(curve) => (curve.after(&first.curve), curve.as_line().is_none()),
        Op::Add | Op::Mul => {
            let second = Some(&chains[node.inputs[1]]).filter(|second| second.root == first.root)?;
            let join = if matches!(node.op, Op::Add) { Curve::plus } else { Curve::times };
            let curve = join(first.curve.clone(), second.curve.clone());
            let needs_table = node.inputs[0] != node.inputs[1] && curve.as_line().is_none();
            (curve, needs_table)
        }
        Op::Input
        | Op::Conv(_)
        | Op::Quantize { .. }
        | Op::MaxPool(_)
        | Op::AveragePool { .. }
        | Op::Layout(_)
        | Op::Blend(_)
        | Op::Concat
        | Op::Feed(_)
        | Op::Embedding(_)
        | Op::Exclude
        | Op::Exponentials
        | Op::Largest
        | Op::InnerProducts { .. }
        | Op::WeightedMean
        | Op::Normalize { .. }
        | Op::Shift(_) => return None,
    };
    Some(Chain { root: first.root, curve, needs_table: needs_table || first.needs_table })
}
