//! Orders the nodes, merges layouts, and drops the nodes that do nothing or that nothing reads.

use crate::frontend::float::{Graph, Node, Op};
use ufo_ir::geometry::Layout;

pub fn tidy(graph: &mut Graph) {
    sort(graph);
    merge_layouts(graph);
    prune(graph);
    reshape_input(graph);
    merge_layouts(graph);
    prune(graph);
}

/// The input and its feeds have no shape of their own to keep, so each takes the one in which it is first needed.
fn reshape_input(graph: &mut Graph) {
    let consumers = graph.consumers();
    let starts = Vec::from_iter(graph.feeds().map(|(node, _)| node).chain([0]));
    starts.into_iter().for_each(|start| reshape_from(graph, &consumers, start));
}

fn reshape_from(graph: &mut Graph, consumers: &[Vec<usize>], start: usize) {
    let mut chain = vec![start];
    while let [only] = consumers[chain[chain.len() - 1]][..] {
        match graph.nodes[only].op {
            ref op if op.is_elementwise() => chain.push(only),
            Op::Layout(Layout::Reshape) => {
                let shape = graph.nodes[only].shape;
                return chain.into_iter().for_each(|node| graph.nodes[node].shape = shape);
            }
            _ => return,
        }
    }
}

fn is_reshape(node: &Node) -> bool {
    matches!(node.op, Op::Layout(Layout::Reshape))
}

fn merge_layouts(graph: &mut Graph) {
    for index in 1..graph.nodes.len() {
        let (earlier, rest) = graph.nodes.split_at_mut(index);
        let node = &mut rest[0];
        let is_layout = matches!(node.op, Op::Layout(_));
        for (slot, input) in node.inputs.iter_mut().enumerate() {
            let operand = &earlier[*input];
            if !is_reshape(operand) {
                continue;
            }
            let before = earlier[operand.inputs[0]].shape;
            let ignores_rows =
                matches!((&node.op, slot), (Op::InnerProducts { .. }, _) | (Op::WeightedMean, 0));
            if is_layout
                || before == operand.shape
                || ignores_rows && before.channels == operand.shape.channels
            {
                *input = operand.inputs[0];
            }
        }
        let operand = &earlier[node.inputs[0]];
        if let (Op::Layout(first), Op::Layout(second)) = (&operand.op, &node.op)
            && !(is_reshape(node) && operand.shape == node.shape)
            && let Some(merged) = merged(first, second, node.shape.volume())
        {
            (node.op, node.inputs) = (Op::Layout(merged), operand.inputs.clone());
        }
    }
    for (output, _) in &mut graph.outputs {
        while is_reshape(&graph.nodes[*output]) {
            *output = graph.nodes[*output].inputs[0];
        }
    }
}

/// One layout for two in a row, if there is one.
fn merged(first: &Layout, second: &Layout, volume: usize) -> Option<Layout> {
    match (first, second) {
        (_, Layout::Reshape) => Some(first.clone()),
        (Layout::Transpose { .. }, Layout::Transpose { .. }) => {
            let cancel = second.apply(&first.sources(volume)).into_iter().eq((0..volume as u32).map(Some));
            cancel.then_some(Layout::Reshape)
        }
        _ => None,
    }
}

fn prune(graph: &mut Graph) {
    let live = graph.live_nodes();
    keep(graph, &Vec::from_iter((0..live.len()).filter(|&index| live[index])));
}

/// Moves each node that was appended to just before its first reader.
fn sort(graph: &mut Graph) {
    let (mut order, mut is_placed) = (Vec::new(), vec![false; graph.nodes.len()]);
    let mut pending = Vec::from_iter((0..graph.nodes.len()).rev());
    while let Some(&node) = pending.last() {
        if let Some(&operand) = graph.nodes[node].inputs.iter().find(|&&input| !is_placed[input]) {
            pending.push(operand);
            continue;
        }
        pending.pop();
        if !std::mem::replace(&mut is_placed[node], true) {
            order.push(node);
        }
    }
    keep(graph, &order);
}

/// Leaves the nodes in `order`, which has each after its operands.
fn keep(graph: &mut Graph, order: &[usize]) {
    let mut nodes = Vec::from_iter(std::mem::take(&mut graph.nodes).into_iter().map(Some));
    let mut renamed = vec![0; nodes.len()];
    for &index in order {
        let mut node = nodes[index].take().expect("each node is listed once");
        node.inputs.iter_mut().for_each(|input| *input = renamed[*input]);
        renamed[index] = graph.nodes.len();
        graph.nodes.push(node);
    }
    graph.outputs.iter_mut().for_each(|(output, _)| *output = renamed[*output]);
}
