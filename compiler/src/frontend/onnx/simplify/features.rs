//! A dense layer reads the client's feeds directly, where only scalers, imputers and sums lie between.
//! Those would each round their result, often at a scale that suits no column.

use crate::frontend::float::{Conv, Graph, Node, Op};
use ufo_ir::geometry::{Layout, Shape, Window};

/// Longer tensors are no rows of a table.
const MOST_FEATURES: usize = 1 << 14;
const MOST_TERMS: usize = 8;

/// One element as a constant plus multiples of the feeds' elements, each a feed's node and a place in it.
#[derive(Clone, Default)]
struct Form {
    terms: Vec<((usize, usize), f64)>,
    constant: f64,
}

#[derive(Clone)]
struct Forms {
    elements: Vec<Form>,
    /// Whether more than rearrangements led to them.
    are_computed: bool,
}

pub fn fold(graph: &mut Graph) {
    let (mut known, mut renamed) = (Vec::<Option<Forms>>::new(), Vec::new());
    for index in 0..graph.nodes.len() {
        known.push(forms(graph, index, &known));
    }
    for mut node in std::mem::take(&mut graph.nodes) {
        let operand =
            node.inputs.first().and_then(|&input| known[input].as_ref()).filter(|forms| forms.are_computed);
        node.inputs.iter_mut().for_each(|input| *input = renamed[*input]);
        let operand = operand.filter(|forms| forms.elements.iter().any(|form| !form.terms.is_empty()));
        if let (
            Op::Conv(conv @ Conv { window: Window::POINT, groups: 1, trained_bits: None, .. }),
            Some(operand),
            1,
        ) = (&mut node.op, operand, node.shape.area())
            && known[renamed.len()].is_none()
        {
            node.inputs = vec![read_feeds(&mut graph.nodes, conv, &operand.elements, &renamed)];
        }
        renamed.push(graph.nodes.len());
        graph.nodes.push(node);
    }
    graph.outputs.iter_mut().for_each(|(output, _)| *output = renamed[*output]);
}

fn forms(graph: &Graph, index: usize, known: &[Option<Forms>]) -> Option<Forms> {
    let node = Some(&graph.nodes[index]).filter(|node| node.shape.volume() <= MOST_FEATURES)?;
    if let Op::Feed(_) = node.op {
        let element = |at| Form { terms: vec![((index, at), 1.0)], constant: 0.0 };
        return Some(Forms {
            elements: (0..node.shape.volume()).map(element).collect(),
            are_computed: false,
        });
    }
    let operands: Vec<&Forms> =
        node.inputs.iter().map(|&input| known[input].as_ref()).collect::<Option<_>>()?;
    let first = &operands.first()?.elements;
    let elements: Vec<Form> = match &node.op {
        Op::Layout(layout) => {
            let copy = |source: Option<u32>| source.map_or(Form::default(), |at| first[at as usize].clone());
            layout.sources(first.len()).into_iter().map(copy).collect()
        }
        Op::Concat => operands.iter().flat_map(|operand| operand.elements.clone()).collect(),
        Op::Add => {
            let sum = |(a, b): (&Form, &Form)| Form {
                terms: [&a.terms[..], &b.terms].concat(),
                constant: a.constant + b.constant,
            };
            first.iter().zip(&operands[1].elements).map(sum).collect()
        }
        Op::Conv(conv) if graph.product(index).is_none() => {
            let scaled = |(at, form): (usize, &Form)| {
                let [gain, shift] =
                    [&conv.weights, &conv.bias].map(|values| f64::from(values[at / node.shape.area()]));
                let terms = form.terms.iter().map(|&(source, factor)| (source, factor * gain)).collect();
                Form { terms, constant: form.constant * gain + shift }
            };
            first.iter().enumerate().map(scaled).collect()
        }
        _ => return None,
    };
    let are_computed =
        matches!(node.op, Op::Add | Op::Conv(_)) || operands.iter().any(|operand| operand.are_computed);
    elements.iter().all(|form| form.terms.len() <= MOST_TERMS).then_some(Forms { elements, are_computed })
}

/// Makes `conv` read the feeds behind its `operand`, and returns a new node that joins them.
fn read_feeds(nodes: &mut Vec<Node>, conv: &mut Conv, operand: &[Form], renamed: &[usize]) -> usize {
    let mut feeds = Vec::from_iter(operand.iter().flat_map(|form| &form.terms).map(|((feed, _), _)| *feed));
    feeds.sort_unstable();
    feeds.dedup();
    let (mut columns, mut starts, mut width) = (Vec::new(), Vec::new(), 0);
    for &feed in &feeds {
        let Node { name, shape, .. } = nodes[renamed[feed]].clone();
        starts.push(width);
        width += shape.volume();
        columns.push(nodes.len());
        let shape = Shape::new(shape.volume(), 1, 1);
        nodes.push(Node { name, op: Op::Layout(Layout::Reshape), inputs: vec![renamed[feed]], shape });
    }
    let mut weights = Vec::new();
    for (filter, bias) in conv.weights.chunks_exact(operand.len()).zip(&mut conv.bias) {
        let (mut row, mut sum) = (vec![0.0; width], f64::from(*bias));
        for (&weight, form) in filter.iter().zip(operand) {
            sum += f64::from(weight) * form.constant;
            for ((feed, at), factor) in &form.terms {
                row[starts[feeds.partition_point(|earlier| earlier < feed)] + at] +=
                    f64::from(weight) * factor;
            }
        }
        weights.extend(row.into_iter().map(|weight| weight as f32));
        *bias = sum as f32;
    }
    conv.weights = weights;
    if columns.len() > 1 {
        let name = nodes[columns[0]].name.clone();
        nodes.push(Node { name, op: Op::Concat, inputs: columns, shape: Shape::new(width, 1, 1) });
    }
    nodes.len() - 1
}
