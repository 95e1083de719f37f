//! Moves elementwise steps before the rearrangements that feed them, where they join a layer or
//! work on fewer elements.

use super::affine;
use crate::frontend::float::{Graph, Op};
use ufo_ir::geometry::Layout;

pub fn hoist(graph: &mut Graph) {
    let uses = graph.uses();
    for index in 1..graph.nodes.len() {
        let (mut chain, mut source) = (Vec::new(), graph.nodes[index].inputs[0]);
        while uses[source] == 1 && only_copies(&graph.nodes[source].op) {
            chain.push(source);
            source = graph.nodes[source].inputs[0];
        }
        let is_sum =
            uses[source] == 1 && matches!(graph.nodes[source].op, Op::Conv(_) | Op::Add | Op::Embedding(_));
        if !is_sum && graph.nodes[source].shape.volume() >= graph.nodes[index].shape.volume() {
            continue;
        }
        let through = |op: Op, &at: &usize| before(op, graph, at);
        let Some(op) = Some(index)
            .filter(|&at| !chain.is_empty() && graph.product(at).is_none())
            .and_then(|at| chain.iter().try_fold(graph.nodes[at].op.clone(), through))
        else {
            continue;
        };
        // Each rearrangement moves one node on, and the step takes the place of the first.
        let (name, mut place) = (graph.nodes[index].name.clone(), index);
        for earlier in chain {
            let [from, to] = graph.nodes.get_disjoint_mut([earlier, place]).expect("two different nodes");
            (to.op, to.name, to.shape) = (from.op.clone(), from.name.clone(), from.shape);
            place = earlier;
        }
        let shape = graph.nodes[source].shape;
        (graph.nodes[place].op, graph.nodes[place].name, graph.nodes[place].shape) = (op, name, shape);
    }
}

fn only_copies(op: &Op) -> bool {
    match op {
        Op::Layout(Layout::Select { picks, .. }) => !picks.contains(&None),
        op => matches!(op, Op::Layout(_)),
    }
}

/// What `op` must be to come before the layout at `index`.
fn before(op: Op, graph: &Graph, index: usize) -> Option<Op> {
    let node = &graph.nodes[index];
    match (&op, &node.op) {
        _ if op.is_elementwise() => Some(op),
        (Op::Conv(conv), Op::Layout(layout)) => {
            affine::before(conv, layout, graph.nodes[node.inputs[0]].shape)
        }
        _ => None,
    }
}
