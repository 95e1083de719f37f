//! Which channels must share a scale, because a later rearrangement mixes them.

use crate::frontend::float::{Graph, Op};
use petgraph::unionfind::UnionFind;

/// Per node and channel, the one channel that stands for all those tied to it.
pub fn ties(graph: &Graph) -> Vec<Vec<usize>> {
    let mut sets: Vec<UnionFind<usize>> =
        graph.nodes.iter().map(|node| UnionFind::new(node.shape.channels)).collect();
    for (index, node) in graph.nodes.iter().enumerate().rev() {
        let (own, mut start) = (sets[index].clone().into_labeling(), 0);
        for &input in &node.inputs {
            let (shape, mut firsts) = (graph.nodes[input].shape, vec![None; own.len()]);
            let mut copy =
                |from: usize, to: usize| _ = sets[input].union(from, *firsts[own[to]].get_or_insert(from));
            match &node.op {
                // The input has one scale anyway.
                _ if input == 0 => (),
                Op::Layout(layout) => {
                    for (to, sources) in layout.sources(shape.volume()).chunks(node.shape.area()).enumerate()
                    {
                        let mut channels =
                            Vec::from_iter(sources.iter().flatten().map(|&at| at as usize / shape.area()));
                        channels.dedup();
                        channels.into_iter().for_each(|from| copy(from, to));
                    }
                }
                Op::Concat => (0..shape.channels).for_each(|at| copy(at, start + at)),
                // One table serves all of a softmax, and an inner product adds up its channels.
                Op::Exponentials | Op::InnerProducts { .. } => (0..shape.channels).for_each(|at| copy(at, 0)),
                Op::WeightedMean if input != node.inputs[0] => (),
                Op::Mul
                | Op::Exclude
                | Op::Largest
                | Op::WeightedMean
                | Op::Normalize { .. }
                | Op::Relu
                | Op::Clip { .. }
                | Op::MaxPool(_)
                | Op::AveragePool { .. }
                | Op::Blend(_) => (0..shape.channels).for_each(|at| copy(at, at)),
                Op::Curve(curve) if curve.leak().is_some() => (0..shape.channels).for_each(|at| copy(at, at)),
                // These choose their scales anew.
                Op::Input
                | Op::Feed(_)
                | Op::Embedding(_)
                | Op::Conv(_)
                | Op::Add
                | Op::Shift(_)
                | Op::Curve(_)
                | Op::Quantize { .. } => (),
            }
            start += shape.channels;
        }
    }
    sets.into_iter().map(UnionFind::into_labeling).collect()
}

/// Raises each scale to the largest among those tied to it.
pub fn equalize(scales: &mut [f32], ties: &[usize]) {
    (0..scales.len()).for_each(|at| scales[ties[at]] = scales[ties[at]].max(scales[at]));
    (0..scales.len()).for_each(|at| scales[at] = scales[ties[at]]);
}
