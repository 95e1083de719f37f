//! Appends nodes to the float graph, leaving out those that earlier nodes make redundant.

use super::client::{Clear, Client, Content};
use super::constant::{Constant, allocatable_volume, broadcast_dims};
use super::value::{MixesRows, Tensor};
use super::view::{View, planes};
use crate::frontend::float::{Conv, Curve, Feed, FeedKind, Node, Op};
use anyhow::{Result, ensure};
use std::collections::HashMap;
use ufo_ir::geometry::{Layout, Shape, Window, checked_volume, greatest_common_divisor};

/// The most elements of all constants, weights and activations together; BERT-base at 128 tokens has 300 million.
const MAX_TOTAL_ELEMENTS: usize = 1 << 30;

/// The most nodes before simplification; one operator may need several.
const MAX_STEPS: usize = 100_000;

pub struct Builder {
    pub nodes: Vec<Node>,
    /// The ONNX node that is being lowered.
    pub name: String,
    pub client: Client,
    /// Whether node 0 holds what the client computes, and not the input itself.
    pub has_client: bool,
    /// For each node that holds a softmax, the node of its exponentials.
    pub softmaxes: HashMap<usize, usize>,
    consumers: Vec<Vec<usize>>,
    elements: usize,
}

impl Builder {
    pub fn new(name: &str, input: Shape) -> Self {
        let input = Node { name: name.to_owned(), op: Op::Input, inputs: Vec::new(), shape: input };
        let (name, client) = (name.to_owned(), Client::new(1));
        Self {
            nodes: vec![input],
            name,
            client,
            has_client: false,
            softmaxes: HashMap::new(),
            consumers: vec![Vec::new()],
            elements: 0,
        }
    }

    /// Hands `x` to the network, as real numbers.
    pub fn feed(&mut self, x: &Clear) -> Result<Tensor> {
        let kind = match x.content {
            _ if x.holds_flags() => FeedKind::Flag,
            Content::Input => FeedKind::Input,
            _ => FeedKind::Real,
        };
        self.feed_as(x, kind)
    }

    pub fn feed_as(&mut self, x: &Clear, kind: FeedKind) -> Result<Tensor> {
        ensure!(
            self.has_client,
            "it needs the client's help, which --disable prefix and --finetune rule out; leave them out"
        );
        let (rows, mut dims) = (self.client.rows, x.dims.clone());
        let step = if rows == 1 {
            x.step
        } else {
            ensure!(dims.first() == Some(&rows), MixesRows(rows));
            dims[0] = 1;
            let first_row = Layout::Select { dims: [1, rows, dims.iter().product()], picks: vec![Some(0)] };
            self.client.layout(x, first_row, dims.clone())?.step
        };
        let shape = planes(&dims, if dims.first() == Some(&1) { 2 } else { 1 }.min(dims.len()));
        let node = self.push(Op::Feed(Feed { step, start: 0, kind }), vec![0], shape)?;
        Ok(Tensor { node, view: View::plain(dims), rows })
    }

    /// Feeds whole numbers within `low..=high`, for a tensor that is shaped and stored like `x`.
    pub fn feed_like(&mut self, x: &Tensor, wholes: &Clear, [low, high]: [i64; 2]) -> Result<usize> {
        let wholes = self.client.broadcast(wholes, &x.dims())?;
        let fed = self.feed_as(&wholes, FeedKind::Whole(ufo_ir::range::Range { low, high }))?;
        match x.view.storing() {
            Some(layout) => self.push(Op::Layout(layout), vec![fed.node], self.shape(x.node)),
            None => self.reshaped(fed.node, self.shape(x.node)),
        }
    }

    /// Counts `elements` towards the limit on the whole model.
    pub fn charge(&mut self, elements: usize) -> Result<()> {
        self.elements += elements;
        ensure!(
            self.elements <= MAX_TOTAL_ELEMENTS,
            "the model's tensors together are above the limit of {MAX_TOTAL_ELEMENTS} elements"
        );
        Ok(())
    }

    pub fn shape(&self, node: usize) -> Shape {
        self.nodes[node].shape
    }

    pub fn push(&mut self, op: Op, inputs: Vec<usize>, shape: Shape) -> Result<usize> {
        let is_duplicate =
            |node: &Node| node.inputs == inputs && node.shape == shape && is_same_step(&node.op, &op);
        if let Some(&duplicate) =
            self.consumers[inputs[0]].iter().find(|&&node| is_duplicate(&self.nodes[node]))
        {
            return Ok(duplicate);
        }

        let dims = [shape.channels, shape.height, shape.width];
        self.charge(weight_count(&op) + checked_volume(&dims)?)?;
        allocatable_volume(&dims)?;
        let index = self.nodes.len();
        ensure!(index < MAX_STEPS, "the model takes more steps than the limit of {MAX_STEPS}");
        self.consumers[inputs[0]].push(index);
        self.consumers.push(Vec::new());
        self.nodes.push(Node { name: self.name.clone(), op, inputs, shape });
        Ok(index)
    }

    pub fn reshaped(&mut self, node: usize, shape: Shape) -> Result<usize> {
        if self.shape(node) == shape {
            return Ok(node);
        }
        self.push(Op::Layout(Layout::Reshape), vec![node], shape)
    }

    fn elementwise(&mut self, op: Op, x: &Tensor) -> Result<Tensor> {
        Ok(x.at(self.push(op, vec![x.node], self.shape(x.node))?))
    }

    /// Even `a * x + b` is kept as a curve for now, since it may be part of a larger activation.
    pub fn curve(&mut self, x: &Tensor, curve: Curve) -> Result<Tensor> {
        if curve == Curve::X { Ok(x.clone()) } else { self.elementwise(Op::Curve(curve), x) }
    }

    /// `min(max(x, low), high)`.
    pub fn clip(&mut self, x: &Tensor, low: f32, high: f32) -> Result<Tensor> {
        let (source, bounds) = self.unclipped(x);
        match bounds.map(|bound| bound.max(low).min(high)) {
            [f32::NEG_INFINITY, f32::INFINITY] => Ok(source),
            [0.0, f32::INFINITY] => self.elementwise(Op::Relu, &source),
            [low, high] => {
                ensure!(low < f32::INFINITY && high > f32::NEG_INFINITY, "its result is infinite");
                self.elementwise(Op::Clip { low, high }, &source)
            }
        }
    }

    /// If `x` comes from a clip or a ReLU, its operand and bounds; otherwise `x` and infinite bounds.
    fn unclipped(&self, x: &Tensor) -> (Tensor, [f32; 2]) {
        let node = &self.nodes[x.node];
        match node.op {
            Op::Relu => (x.at(node.inputs[0]), [0.0, f32::INFINITY]),
            Op::Clip { low, high } => (x.at(node.inputs[0]), [low, high]),
            _ => (x.clone(), [f32::NEG_INFINITY, f32::INFINITY]),
        }
    }

    /// A clip or a quantizer of the same step directly before this one is merged into its bounds.
    pub fn quantize(&mut self, x: &Tensor, step: f32, low: i32, high: i32) -> Result<Tensor> {
        let producer = &self.nodes[self.origin(x.node)];
        let (source, levels) = match producer.op {
            Op::Quantize { step: same, low: from, high: to } if same == step => {
                // Padding on the way may have added zeros.
                if low <= from.min(0) && to.max(0) <= high {
                    return Ok(x.clone());
                }
                match &self.nodes[x.node] {
                    Node { op: Op::Quantize { .. }, inputs, .. } => (x.at(inputs[0]), [from, to]),
                    _ => (x.clone(), [low, high]),
                }
            }
            _ => {
                let (source, bounds) = self.unclipped(x);
                (source, bounds.map(|bound| (bound / step).round_ties_even() as i32))
            }
        };
        let [low, high] = levels.map(|level| level.max(low).min(high));
        self.elementwise(Op::Quantize { step, low, high }, &source)
    }

    /// The node that computed the values which `node` holds, apart from zeros.
    fn origin(&self, mut node: usize) -> usize {
        loop {
            match self.nodes[node].op {
                Op::Layout(_) | Op::MaxPool(_) => node = self.nodes[node].inputs[0],
                Op::Input
                | Op::Conv(_)
                | Op::Add
                | Op::Mul
                | Op::Relu
                | Op::Clip { .. }
                | Op::Quantize { .. }
                | Op::Curve(_)
                | Op::AveragePool { .. }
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
                | Op::Shift(_) => return node,
            }
        }
    }

    /// Whether nothing but layouts lies between the node `from` and the later node `to`.
    pub fn only_rearranges(&self, from: usize, mut to: usize) -> bool {
        while to != from && matches!(self.nodes[to].op, Op::Layout(_)) {
            to = self.nodes[to].inputs[0];
        }
        to == from
    }

    pub fn is_never_negative(&self, node: usize) -> bool {
        matches!(
            self.nodes[self.origin(node)].op,
            Op::Relu | Op::Clip { low: 0.0.., .. } | Op::Quantize { low: 0.., .. }
        )
    }

    /// `x * scale + shift`, with broadcasting, as a convolution with one group per channel. A table
    /// that is only added, such as position embeddings, is a shift.
    pub fn scale_and_shift(&mut self, x: &Tensor, scale: &Constant, shift: &Constant) -> Result<Tensor> {
        let dims = broadcast_dims(&scale.dims, &shift.dims)?;
        x.ensure_rows_apart(dims.len() < x.rank() || dims.first() == Some(&1))?;
        let x = self.broadcast(x, &broadcast_dims(&x.dims(), &dims)?, None)?;
        let is_table = shift.dims.iter().filter(|&&size| size > 1).count() > 1 && scale.data[..] == [1.0];
        let spread =
            |constant: &Constant| anyhow::Ok(x.view.store(&constant.broadcast(&x.view.dims)?.floats()));
        let (scale, shift) = (spread(scale)?, spread(shift)?);
        // Constants that vary within a channel split it into as few channels as they need.
        let mut shape = self.shape(x.node);
        let changes = (1..scale.len()).filter(|&at| (scale[at], shift[at]) != (scale[at - 1], shift[at - 1]));
        let run = changes.fold(shape.area(), greatest_common_divisor);
        if run < shape.area() {
            if is_table {
                return self.elementwise(Op::Shift(shift), &x);
            }
            shape = Shape::new(shape.volume() / run, 1, run);
        }
        let [weights, bias] = [scale, shift].map(|values| values.into_iter().step_by(run).collect());
        let source = self.reshaped(x.node, shape)?;
        Ok(x.at(self.push(per_channel(weights, bias), vec![source], shape)?))
    }

    /// Adds or multiplies two variables, with broadcasting.
    pub fn join(&mut self, op: Op, a: &Tensor, b: &Tensor) -> Result<Tensor> {
        let dims = broadcast_dims(&a.dims(), &b.dims())?;
        // One operand keeps its storage order and the other is rearranged to match. The larger one
        // keeps it; at equal size, one that is the result of arithmetic.
        let priority = |x: &Tensor| {
            let node = &self.nodes[x.node];
            (node.shape.volume(), !matches!(node.op, Op::Input | Op::Feed(_) | Op::Layout(_)), x.node)
        };
        let swapped = priority(b) > priority(a);
        let (major, minor) = if swapped { (b, a) } else { (a, b) };
        let (mut major, mut minor) = (self.broadcast(major, &dims, None)?, minor.clone());
        if minor.dims() != dims || !minor.view.is_stored_like(&major.view) {
            let order;
            (major, order) = self.aligned(&major)?;
            minor = self.broadcast(&minor, &dims, Some(&order))?;
        }
        let shape = self.shape(major.node);
        let minor = self.reshaped(minor.node, shape)?;
        let inputs = if swapped { vec![minor, major.node] } else { vec![major.node, minor] };
        Ok(major.at(self.push(op, inputs, shape)?))
    }
}

/// A scale and a shift for each channel.
pub fn per_channel(weights: Vec<f32>, bias: Vec<f32>) -> Op {
    Op::Conv(Conv {
        window: Window::POINT,
        groups: bias.len(),
        weights,
        bias,
        trained_bits: None,
        has_shortcut: false,
    })
}

fn weight_count(op: &Op) -> usize {
    match op {
        Op::Conv(conv) => conv.weights.len(),
        Op::Embedding(table) | Op::Shift(table) => table.len(),
        Op::Input
        | Op::Add
        | Op::Mul
        | Op::Relu
        | Op::Clip { .. }
        | Op::Quantize { .. }
        | Op::Curve(_)
        | Op::MaxPool(_)
        | Op::AveragePool { .. }
        | Op::Layout(_)
        | Op::Blend(_)
        | Op::Concat
        | Op::Feed(_)
        | Op::Exclude
        | Op::Exponentials
        | Op::Largest
        | Op::InnerProducts { .. }
        | Op::WeightedMean
        | Op::Normalize { .. } => 0,
    }
}

/// Whether two ops are the same, among those that lowering tends to repeat.
fn is_same_step(a: &Op, b: &Op) -> bool {
    match (a, b) {
        (Op::Relu, Op::Relu) | (Op::Add, Op::Add) | (Op::Exponentials, Op::Exponentials) => true,
        (Op::Feed(a), Op::Feed(b)) => a == b,
        (Op::Curve(a), Op::Curve(b)) => a == b,
        (Op::Layout(a), Op::Layout(b)) => a == b,
        (Op::Clip { low, high }, Op::Clip { low: from, high: to }) => (low, high) == (from, to),
        (Op::Quantize { step, low, high }, Op::Quantize { step: other, low: from, high: to }) => {
            (step, low, high) == (other, from, to)
        }
        _ => false,
    }
}
