//! A dense layer whose channels are only read in parts, such as queries, keys and values in one
//! product, becomes a layer for each part.

use super::append;
use crate::frontend::float::{Conv, Graph, Op};
use std::collections::BTreeSet;
use ufo_ir::geometry::{Layout, Shape, Window};

pub fn split(graph: &mut Graph) {
    let (consumers, uses) = (graph.consumers(), graph.uses());
    for (index, readers) in consumers.iter().enumerate().filter(|(index, all)| all.len() == uses[*index]) {
        let whole = &graph.nodes[index];
        let Op::Conv(conv @ Conv { window: Window::POINT, groups: 1, .. }) = &whole.op else { continue };
        let parts = readers.iter().map(|&reader| picked_channels(&graph.nodes[reader].op, whole.shape));
        let Some(parts) = parts.collect::<Option<Vec<_>>>() else { continue };
        let distinct = BTreeSet::from_iter(&parts);
        if distinct.iter().map(|part| part.len()).sum::<usize>() > whole.shape.channels {
            continue;
        }
        let (inputs, shape) = (whole.inputs.clone(), whole.shape);
        for (channels, layer) in Vec::from_iter(distinct.into_iter().map(|part| (part, filters(conv, part))))
        {
            let shape = Shape { channels: channels.len(), ..shape };
            let first = readers[parts.iter().take_while(|part| *part != channels).count()];
            let layer = append(graph, first, Op::Conv(layer), inputs.clone(), shape);
            for (&reader, _) in readers.iter().zip(&parts).filter(|(_, part)| *part == channels) {
                (graph.nodes[reader].op, graph.nodes[reader].inputs) =
                    (Op::Layout(Layout::Reshape), vec![layer]);
            }
        }
    }
}

/// The channels that `op` takes from an operand of `shape`, if it does nothing else.
fn picked_channels(op: &Op, shape: Shape) -> Option<Vec<u32>> {
    let Op::Layout(Layout::Select { dims: [outer, size, inner], picks }) = op else { return None };
    (inner % shape.area() == 0).then_some(())?;
    let by_channel = Layout::Select { dims: [*outer, *size, inner / shape.area()], picks: picks.clone() };
    by_channel.sources(shape.channels).into_iter().collect()
}

fn filters(conv: &Conv, channels: &[u32]) -> Conv {
    let picks = Vec::from_iter(channels.iter().copied().map(Some));
    let rows = |values: &[f32]| {
        let dims = [1, conv.bias.len(), values.len() / conv.bias.len()];
        Layout::Select { dims, picks: picks.clone() }.apply(values)
    };
    Conv { weights: rows(&conv.weights), bias: rows(&conv.bias), ..*conv }
}
