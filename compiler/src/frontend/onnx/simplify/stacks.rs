//! A selection from stacked vectors reads just those that it needs, such as a recurrent layer's last state.

use super::append;
use crate::frontend::float::{Graph, Op};
use std::collections::BTreeSet;
use ufo_ir::geometry::{Layout, Shape};

/// For each element, the vector that it copies and its place there; `None` for a zero.
type Origins = Vec<Option<(usize, u32)>>;

pub fn unstack(graph: &mut Graph) {
    let mut known = Vec::<Option<Origins>>::new();
    for index in 0..graph.nodes.len() {
        known.push(origins(graph, index, &known));
        let (Op::Layout(Layout::Select { .. }), Some(picked)) = (&graph.nodes[index].op, &known[index])
        else {
            continue;
        };
        let used = vectors(picked);
        let offered = known[graph.nodes[index].inputs[0]].as_ref().map_or(0, |all| vectors(all).len());
        if used.is_empty() || used.len() == offered {
            continue;
        }
        let mut starts = vec![0];
        used.iter()
            .for_each(|&vector| starts.push(starts[starts.len() - 1] + graph.nodes[vector].shape.channels));
        let total = starts[used.len()];
        let place = |(vector, at): (usize, u32)| {
            starts[used.partition_point(|&earlier| earlier < vector)] as u32 + at
        };
        let picks = Vec::from_iter(picked.iter().map(|origin| origin.map(place)));
        let is_whole = picks.iter().copied().eq((0..total as u32).map(Some));
        let stack = match used[..] {
            [only] => only,
            _ => append(graph, index, Op::Concat, used, Shape::new(total, 1, 1)),
        };
        let layout = if is_whole { Layout::Reshape } else { Layout::Select { dims: [1, total, 1], picks } };
        (graph.nodes[index].op, graph.nodes[index].inputs) = (Op::Layout(layout), vec![stack]);
    }
}

/// If the node `index` holds a stack of vectors, however rearranged.
fn origins(graph: &Graph, index: usize, known: &[Option<Origins>]) -> Option<Origins> {
    let node = &graph.nodes[index];
    match &node.op {
        Op::Layout(layout) => Some(layout.apply(known[node.inputs[0]].as_ref()?)),
        Op::Concat => {
            let part = |&input: &usize| {
                let shape = graph.nodes[input].shape;
                let own = || (0..shape.channels as u32).map(|at| Some((input, at))).collect();
                known[input].clone().or_else(|| (shape.area() == 1).then(own))
            };
            Some(node.inputs.iter().map(part).collect::<Option<Vec<_>>>()?.concat())
        }
        _ => None,
    }
}

fn vectors(origins: &Origins) -> Vec<usize> {
    BTreeSet::from_iter(origins.iter().flatten().map(|(vector, _)| *vector)).into_iter().collect()
}
