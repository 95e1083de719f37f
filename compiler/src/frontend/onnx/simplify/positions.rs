//! Computes only the positions that an output needs. Under a classifier, a Transformer's last layer
//! has keys and values for all tokens, but the rest for one.

use super::append;
use crate::frontend::float::{Conv, Graph, Node, Op};
use std::collections::{BTreeSet, HashMap};
use ufo_ir::geometry::{Layout, Shape, Window};

/// Places within a channel, in ascending order.
type Positions = Vec<u32>;

pub fn narrow(graph: &mut Graph) {
    let kept = kept_positions(graph);
    let old_shapes = Vec::from_iter(graph.nodes.iter().map(|node| node.shape));
    let mut selections = HashMap::new();
    for index in 1..kept.len() {
        let (operand, node) = (graph.nodes[index].inputs[0], &mut graph.nodes[index]);
        if let (Some(held), Some(picks)) = (&kept[operand], picks_in_plane(node, old_shapes[operand])) {
            node.op = selection(old_shapes[operand].channels, held, &picks);
        }
        let Some(positions) = &kept[index] else { continue };
        for slot in 0..graph.nodes[index].inputs.len() {
            let operand = graph.nodes[index].inputs[slot];
            let Some(wanted) = read_by(&graph.nodes[index], slot, old_shapes[operand], positions) else {
                continue;
            };
            let (shape, held) = (old_shapes[operand], &kept[operand]);
            if held.as_ref() != Some(&wanted) {
                let held = held.clone().unwrap_or_else(|| (0..shape.area() as u32).collect());
                let op = selection(shape.channels, &held, &Vec::from_iter(wanted.iter().copied().map(Some)));
                let shape = narrowed(shape, &wanted);
                let entry = selections.entry((operand, wanted));
                graph.nodes[index].inputs[slot] =
                    *entry.or_insert_with(|| append(graph, index, op, vec![operand], shape));
            }
        }
        let node = &mut graph.nodes[index];
        let (channels, area) = (node.shape.channels, node.shape.area());
        match &mut node.op {
            Op::Shift(constants) => {
                let picks = positions.iter().copied().map(Some).collect();
                *constants = Layout::Select { dims: [channels, area, 1], picks }.apply(constants);
            }
            Op::Layout(Layout::Select { dims: [_, _, inner], .. }) => {
                *inner = *inner / area * positions.len()
            }
            _ => (),
        }
        node.shape = narrowed(node.shape, positions);
    }
}

/// For each node that is to compute only some of its positions, those.
fn kept_positions(graph: &Graph) -> Vec<Option<Positions>> {
    // `None` stands for all.
    let mut needed = vec![Some(BTreeSet::new()); graph.nodes.len()];
    graph.outputs.iter().for_each(|(output, _)| needed[*output] = None);
    let mut kept = vec![None; graph.nodes.len()];
    for (index, node) in graph.nodes.iter().enumerate().skip(1).rev() {
        let first = graph.nodes[node.inputs[0]].shape;
        let positions = needed[index].take().map(|needed| computed_together(node, needed));
        // A slight crop would not pay for parting layers from their activations.
        kept[index] = positions.filter(|positions| {
            (1..=node.shape.area() / 2).contains(&positions.len()) && can_narrow(node, first)
        });
        for (slot, &operand) in node.inputs.iter().enumerate() {
            let read = match &kept[index] {
                Some(positions) => read_by(node, slot, graph.nodes[operand].shape, positions),
                None => picks_in_plane(node, first).map(|picks| picks.into_iter().flatten().collect()),
            };
            match (read, &mut needed[operand]) {
                (Some(read), Some(needed)) => needed.extend(read),
                (_, needed) => *needed = None,
            }
        }
    }
    kept
}

/// Scores and their exponentials come in whole rows.
fn computed_together(node: &Node, needed: BTreeSet<u32>) -> Positions {
    if !matches!(node.op, Op::Exponentials | Op::InnerProducts { .. }) {
        return needed.into_iter().collect();
    }
    whole_rows(&rows_of(needed, node.shape), node.shape)
}

fn rows_of(positions: impl IntoIterator<Item = u32>, shape: Shape) -> Vec<u32> {
    let mut rows = Vec::from_iter(positions.into_iter().map(|at| at / shape.width as u32));
    rows.dedup();
    rows
}

fn whole_rows(rows: &[u32], shape: Shape) -> Positions {
    let width = shape.width as u32;
    rows.iter().flat_map(|row| row * width..(row + 1) * width).collect()
}

/// Whether `node`, whose first operand has the shape `first`, can leave out positions.
fn can_narrow(node: &Node, first: Shape) -> bool {
    match &node.op {
        Op::Conv(Conv { window: Window::POINT, .. })
        | Op::Add
        | Op::Mul
        | Op::Concat
        | Op::Normalize { .. }
        | Op::Shift(_)
        | Op::Exponentials
        | Op::InnerProducts { .. }
        | Op::WeightedMean => true,
        Op::Layout(Layout::Reshape) => first.area() == node.shape.area(),
        Op::Layout(Layout::Select { dims: [_, _, inner], .. }) => {
            first.area() == node.shape.area()
                && inner % first.area() == 0
                && picks_in_plane(node, first).is_none()
        }
        op => op.is_elementwise(),
    }
}

/// The positions of its `operand` at `slot` from which `node` computes these of its own; `None` for all.
fn read_by(node: &Node, slot: usize, operand: Shape, positions: &Positions) -> Option<Positions> {
    match (&node.op, slot) {
        (Op::InnerProducts { .. }, 0) => Some(rows_of(positions.iter().copied(), node.shape)),
        (Op::InnerProducts { .. }, _) | (Op::WeightedMean, 0) => None,
        (Op::WeightedMean, _) => Some(whole_rows(positions, operand)),
        _ => Some(positions.clone()),
    }
}

/// If `node` picks the same positions from each channel of its `operand`, those.
fn picks_in_plane(node: &Node, operand: Shape) -> Option<Vec<Option<u32>>> {
    let Op::Layout(Layout::Select { dims: [outer, size, inner], picks }) = &node.op else { return None };
    let plane = || Layout::Select { dims: [outer / operand.channels, *size, *inner], picks: picks.clone() };
    (outer % operand.channels == 0).then(|| plane().sources(operand.area()))
}

/// Takes `picks` from a node that has only the positions `held`.
fn selection(channels: usize, held: &[u32], picks: &[Option<u32>]) -> Op {
    if picks.iter().copied().eq(held.iter().copied().map(Some)) {
        return Op::Layout(Layout::Reshape);
    }
    let place = |position: u32| held.partition_point(|&earlier| earlier < position) as u32;
    let picks = picks.iter().map(|pick| pick.map(place)).collect();
    Op::Layout(Layout::Select { dims: [channels, held.len(), 1], picks })
}

/// Whole rows stay rows.
fn narrowed(shape: Shape, positions: &Positions) -> Shape {
    let rows = rows_of(positions.iter().copied(), shape).len();
    if rows * shape.width == positions.len() {
        Shape { height: rows, ..shape }
    } else {
        Shape::new(shape.channels, 1, positions.len())
    }
}
