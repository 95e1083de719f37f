//! How the float graph's nodes group into integer layers. It does not depend on bit widths.
//!
//! A layer is one accumulator: at most one convolution, any number of terms that are scaled per
//! channel (skip connections), a bias, and the activation that follows.

use super::ties::ties;
use crate::frontend::float::{Conv, Graph, Op};

pub struct Partition {
    /// Per float node.
    pub roles: Vec<Role>,
    /// Per float node: whether only rearrangements and masks lie between it and outputs, its only uses.
    pub is_final: Vec<bool>,
    /// Per float node and channel; see [`ties`].
    pub ties: Vec<Vec<usize>>,
    /// Per float node: whether it only leads to a steep curve, and so must keep its small values.
    pub is_statistic: Vec<bool>,
    /// Per float node: whether it helps to normalize, which magnifies the rounding of small inputs.
    pub normalizes: Vec<bool>,
    /// Per float node: what needs it in more bits than usual.
    pub demanding_readers: Vec<Option<Reader>>,
    edges: Vec<bool>,
}

pub enum Role {
    /// It is computed as part of a later node.
    Absorbed,
    /// It ends a layer.
    Layer(Layer),
    /// It is quantized by itself.
    Alone,
}

#[derive(Clone, Default)]
pub struct Layer {
    /// The float node that the accumulator approximates.
    pub sum: usize,
    /// The convolution's node.
    pub convolution: Option<usize>,
    pub skips: Vec<Skip>,
    /// The nodes after the sum that the layer's clamp computes.
    pub activations: Vec<usize>,
    /// The float biases, added up.
    pub bias: Vec<f32>,
    /// The same for those that differ by position, if there are any.
    pub shifts: Vec<f32>,
}

#[derive(Clone)]
pub struct Skip {
    pub source: usize,
    /// The node whose width the skip has; without one, it keeps its own.
    pub reader: Option<usize>,
    pub gains: Vec<f32>,
}

impl Layer {
    /// A layer that only rescales `source`.
    pub fn rescaling(graph: &Graph, source: usize, reader: Option<usize>) -> Self {
        let channels = graph.nodes[source].shape.channels;
        let skips = vec![Skip { source, reader, gains: vec![1.0; channels] }];
        Self { sum: source, skips, bias: vec![0.0; channels], ..Self::default() }
    }
}

impl Partition {
    pub fn new(graph: &Graph) -> Self {
        let uses = graph.uses();
        let mut roles: Vec<Role> = Vec::new();
        for (index, node) in graph.nodes.iter().enumerate() {
            // The layer that ends at an operand can grow, if nothing else reads it.
            let mut absorb = |operand: usize, fits: &dyn Fn(&Layer) -> bool| match &roles[operand] {
                Role::Layer(layer) if uses[operand] == 1 && fits(layer) => {
                    let layer = layer.clone();
                    roles[operand] = Role::Absorbed;
                    Some(layer)
                }
                _ => None,
            };
            let layer = match &node.op {
                Op::Conv(conv) => Some(convolution(graph, index, conv)),
                Op::Add => Some(addition(graph, index, &mut absorb)),
                Op::Shift(shifts) => {
                    let mut layer = addition(graph, index, &mut absorb);
                    add_shifts(&mut layer, shifts);
                    Some(layer)
                }
                // A mean of squares is too wide for calibration's 32 bits, so the curve computes it too.
                Op::Curve(curve) if curve.is_steep() => {
                    if uses[node.inputs[0]] == 1
                        && matches!(graph.nodes[node.inputs[0]].op, Op::AveragePool { .. })
                    {
                        roles[node.inputs[0]] = Role::Absorbed;
                    }
                    None
                }
                Op::Relu | Op::Clip { .. } | Op::Curve(_) | Op::Quantize { .. } => {
                    let quantizes = matches!(node.op, Op::Quantize { .. });
                    let clamps =
                        |&earlier: &usize| matches!(graph.nodes[earlier].op, Op::Relu | Op::Clip { .. });
                    let fits =
                        |layer: &Layer| layer.activations.iter().all(|earlier| quantizes && clamps(earlier));
                    absorb(node.inputs[0], &fits).map(|layer| Layer {
                        activations: [layer.activations.clone(), vec![index]].concat(),
                        ..layer
                    })
                }
                Op::Input
                | Op::Mul
                | Op::MaxPool(_)
                | Op::AveragePool { .. }
                | Op::Layout(_)
                | Op::Blend(_)
                | Op::Concat
                | Op::Feed(_)
                | Op::Embedding(_)
                | Op::Exclude
                | Op::Exponentials
                | Op::InnerProducts { .. }
                | Op::WeightedMean
                | Op::Normalize { .. }
                | Op::Largest => None,
            };
            roles.push(layer.map_or(Role::Alone, Role::Layer));
        }
        let (consumers, mut is_final) = (graph.consumers(), vec![false; roles.len()]);
        for index in (0..roles.len()).rev() {
            let passes_on =
                |&user: &usize| is_final[user] && matches!(graph.nodes[user].op, Op::Layout(_) | Op::Exclude);
            is_final[index] = consumers[index].iter().all(passes_on);
        }
        let mut is_statistic = vec![false; roles.len()];
        for (index, node) in graph.nodes.iter().enumerate().rev() {
            let passes = matches!(node.op, Op::Layout(_) | Op::AveragePool { .. })
                && uses[index] == consumers[index].len();
            is_statistic[index] =
                passes && consumers[index].iter().all(|&user| is_statistic[user] || graph.is_steep(user));
        }
        Self {
            demanding_readers: demanding_readers(graph, &roles),
            roles,
            is_final,
            ties: ties(graph),
            is_statistic,
            normalizes: normalizing(graph),
            edges: edges(graph),
        }
    }

    /// Whether no other convolution lies between this one and the input, or an output.
    pub fn is_edge(&self, index: usize) -> bool {
        self.edges[index]
    }
}

fn convolution(graph: &Graph, index: usize, conv: &Conv) -> Layer {
    let mut layer = Layer { sum: index, bias: conv.bias.clone(), ..Layer::default() };
    match graph.product(index) {
        Some(_) => layer.convolution = Some(index),
        None => layer.skips.push(Skip {
            source: graph.nodes[index].inputs[0],
            reader: Some(index),
            gains: conv.weights.clone(),
        }),
    }
    layer
}

type Absorb<'a> = dyn FnMut(usize, &dyn Fn(&Layer) -> bool) -> Option<Layer> + 'a;

fn addition(graph: &Graph, index: usize, absorb: &mut Absorb) -> Layer {
    let mut sum =
        Layer { sum: index, bias: vec![0.0; graph.nodes[index].shape.channels], ..Layer::default() };
    // The main branch takes the accumulator: that of the deeper operand, which has the larger kernel or comes later.
    let taps = |operand: usize| graph.product(operand).map_or(0, |conv| conv.window.taps());
    let mut operands = graph.nodes[index].inputs.clone();
    operands.sort_by_key(|&operand| std::cmp::Reverse((taps(operand), operand)));
    for operand in operands {
        let fits = |layer: &Layer| {
            layer.activations.is_empty() && (layer.convolution.is_none() || sum.convolution.is_none())
        };
        let term = absorb(operand, &fits).unwrap_or_else(|| Layer::rescaling(graph, operand, Some(index)));
        sum.convolution = sum.convolution.or(term.convolution);
        sum.skips.extend(term.skips);
        sum.bias.iter_mut().zip(term.bias).for_each(|(sum, bias)| *sum += bias);
        add_shifts(&mut sum, &term.shifts);
    }
    sum
}

fn add_shifts(layer: &mut Layer, shifts: &[f32]) {
    layer.shifts.resize(layer.shifts.len().max(shifts.len()), 0.0);
    layer.shifts.iter_mut().zip(shifts).for_each(|(sum, shift)| *sum += shift);
}

/// The steps before each steep curve, back to and including one addition and the pools that feed it.
fn normalizing(graph: &Graph) -> Vec<bool> {
    let mut reach = Vec::from_iter((0..graph.nodes.len()).map(|index| 2 * u8::from(graph.is_steep(index))));
    for (index, node) in graph.nodes.iter().enumerate().rev() {
        let onwards = if let Op::Add = node.op { reach[index].saturating_sub(1) } else { reach[index] };
        for &input in &node.inputs {
            let is_past = matches!(graph.nodes[input].op, Op::Add | Op::Mul | Op::Curve(_)) && onwards < 2;
            if graph.product(input).is_none() && !is_past {
                reach[input] = reach[input].max(onwards);
            }
        }
    }
    reach.into_iter().map(|reach| reach > 0).collect()
}

fn edges(graph: &Graph) -> Vec<bool> {
    let count = graph.nodes.len();
    let (mut after, mut before) = (vec![false; count], vec![false; count]);
    for (index, node) in graph.nodes.iter().enumerate() {
        after[index] = node.inputs.iter().any(|&input| after[input] || graph.product(input).is_some());
    }
    for (index, node) in graph.nodes.iter().enumerate().rev() {
        let shields = before[index] || graph.product(index).is_some();
        node.inputs.iter().for_each(|&input| before[input] |= shields);
    }
    (0..count).map(|index| !after[index] || !before[index]).collect()
}

/// Why a value gets [surplus bits](super::surplus). Later kinds ask for more.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Reader {
    /// It is a term of a sum that a norm reads.
    Stream,
    /// It has one scale for all channels.
    InnerProducts,
    /// A score's error counts by itself, however large the score.
    Softmax,
    /// The node that reads it.
    Norm(usize),
}

impl Reader {
    pub fn surplus_bits(self) -> u32 {
        match self {
            Self::Stream | Self::InnerProducts | Self::Norm(_) => 2,
            Self::Softmax => 3,
        }
    }
}

fn demanding_readers(graph: &Graph, roles: &[Role]) -> Vec<Option<Reader>> {
    let mut readers = vec![None; graph.nodes.len()];
    for (index, node) in graph.nodes.iter().enumerate().rev() {
        let inherited =
            readers[index].map(|reader| if let Reader::Norm(_) = reader { Reader::Stream } else { reader });
        let (sources, reader) = match (&node.op, &roles[index]) {
            (Op::Normalize { .. }, _) => (node.inputs.clone(), Some(Reader::Norm(index))),
            (Op::InnerProducts { .. }, _) => (node.inputs.clone(), Some(Reader::InnerProducts)),
            (Op::Exponentials, _) => (vec![node.inputs[0]], Some(Reader::Softmax)),
            (Op::Layout(_) | Op::Concat, _) => (node.inputs.clone(), inherited),
            (_, Role::Layer(layer)) => (layer.skips.iter().map(|skip| skip.source).collect(), inherited),
            _ => continue,
        };
        sources.into_iter().for_each(|source| readers[source] = readers[source].max(reader));
    }
    readers
}
