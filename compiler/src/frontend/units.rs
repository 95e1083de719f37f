//! Rewrites the float graph to take and give standardized values, all of about one size. The conversions become per-channel
//! steps, which mostly fold into the first and last layers.

use super::float::{Graph, Node, Op};
use super::onnx::{per_channel, simplify};
use anyhow::Result;
use std::collections::HashMap;
use ufo_io::{Unit, Units};
use ufo_ir::geometry::{Layout, Shape};

/// Deeper rearrangements count as sources, which bounds the walk.
const MAX_DEPTH: usize = 8;

/// The node and the channel that an output's element is a copy of; `None` for padding.
pub type Source = Option<(usize, usize)>;

/// For each element of `node`, where it was computed.
pub fn sources(graph: &Graph, node: usize) -> Vec<Source> {
    walk(graph, node, MAX_DEPTH)
}

fn walk(graph: &Graph, index: usize, depth: usize) -> Vec<Source> {
    let node = &graph.nodes[index];
    match &node.op {
        Op::Layout(layout) if depth > 0 => layout.apply(&walk(graph, node.inputs[0], depth - 1)),
        Op::Concat if depth > 0 => {
            node.inputs.iter().flat_map(|&part| walk(graph, part, depth - 1)).collect()
        }
        _ => (0..node.shape.volume()).map(|at| Some((index, at / node.shape.area()))).collect(),
    }
}

/// `graph`, which has no units yet, with these on its input. Several inputs are converted apart, so
/// that one whose steps cannot fold does not hold back the others.
pub fn on_input(graph: &Graph, units: &Units) -> Result<Graph> {
    let mut graph = graph.clone();
    if units.is_empty() {
        return Ok(graph);
    }
    let starts = if graph.input.parts.is_empty() && graph.client.is_none() {
        vec![0]
    } else {
        graph.consumers().swap_remove(0)
    };
    for start in starts.into_iter().rev() {
        let own = match &graph.nodes[start].op {
            Op::Layout(part) => {
                let places = part.sources(graph.nodes[0].shape.volume()).into_iter().flatten();
                Units::of_elements(&Vec::from_iter(places.map(|at| units.at(at as usize))))
            }
            Op::Feed(feed) => Units::of_elements(&Vec::from_iter(
                (feed.start..).take(graph.nodes[start].shape.volume()).map(|at| units.at(at)),
            )),
            _ => units.clone(),
        };
        restore_after(&mut graph, start, &own);
    }
    graph.input.units = units.clone();
    simplify(graph)
}

fn restore_after(graph: &mut Graph, start: usize, units: &Units) {
    let input = graph.nodes[start].clone();
    let columns = match input.shape {
        _ if units.is_empty() => return,
        shape if units.run.is_multiple_of(shape.area()) => shape,
        shape => Shape::new(shape.volume() / units.run, 1, units.run),
    };
    let unit = |column: usize| units.at(column * columns.area());
    let (scales, offsets) = (0..columns.channels).map(|at| (unit(at).scale, unit(at).offset)).unzip();
    let reshape = Op::Layout(Layout::Reshape);
    let steps = [(reshape.clone(), columns), (per_channel(scales, offsets), columns), (reshape, input.shape)];
    let outputs = graph.outputs.iter_mut().map(|(node, _)| node);
    let readers = graph.nodes.iter_mut().flat_map(|node| &mut node.inputs).chain(outputs);
    readers.filter(|node| **node >= start).for_each(|node| *node += steps.len());
    let step = |(before, (op, shape))| Node { name: input.name.clone(), op, inputs: vec![before], shape };
    graph.nodes.splice(start + 1..start + 1, (start..).zip(steps).map(step));
}

/// `graph` with these units on its outputs. Elements with one [`Source`] must have one unit.
pub fn on_outputs(mut graph: Graph, units: &[Units]) -> Result<Graph> {
    if units.iter().all(Units::is_empty) {
        return Ok(graph);
    }
    for (output, units) in units.iter().enumerate().filter(|(_, units)| !units.is_empty()) {
        let node = graph.outputs[output].0;
        let elements = sources(&graph, node).into_iter().enumerate();
        let channels = elements.filter_map(|(element, source)| Some((source?, units.at(element)))).collect();
        graph.outputs[output].0 = standardized(&mut graph, node, &channels, MAX_DEPTH);
        graph.outputs[output].1.units = units.clone();
    }
    simplify(graph)
}

/// Appends a copy of the rearrangements that lead to `index`, which starts from standard values.
fn standardized(
    graph: &mut Graph,
    index: usize,
    channels: &HashMap<(usize, usize), Unit>,
    depth: usize,
) -> usize {
    let Node { name, op, inputs, shape } = &graph.nodes[index];
    let (name, shape) = (name.clone(), *shape);
    let (op, inputs) = if depth > 0 && matches!(op, Op::Layout(_) | Op::Concat) {
        let (op, inputs) = (op.clone(), inputs.clone());
        (op, inputs.into_iter().map(|input| standardized(graph, input, channels, depth - 1)).collect())
    } else {
        let units = (0..shape.channels).map(|channel| channels.get(&(index, channel)).unwrap_or(&Unit::ONE));
        let (gains, shifts) = units.map(|unit| (unit.scale.recip(), -unit.offset / unit.scale)).unzip();
        (per_channel(gains, shifts), vec![index])
    };
    graph.nodes.push(Node { name, op, inputs, shape });
    graph.nodes.len() - 1
}
