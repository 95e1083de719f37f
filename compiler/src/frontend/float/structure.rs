//! Questions about a float graph's structure.

use super::{Conv, Graph, Op};
use ufo_ir::format::{OutputFormat, Tail};
use ufo_ir::geometry::Window;
use ufo_ir::linear::Algorithm;

impl Graph {
    /// The convolution at `index`, unless it only scales channels.
    pub fn product(&self, index: usize) -> Option<&Conv> {
        let node = &self.nodes[index];
        let Op::Conv(conv) = &node.op else { return None };
        let channels = (node.shape.channels, self.nodes[node.inputs[0]].shape.channels);
        (conv.window != Window::POINT || channels != (conv.groups, conv.groups)).then_some(conv)
    }

    /// Those with weights, in one inference; at least one.
    pub fn multiplications(&self) -> usize {
        let of_node = |index: usize| {
            self.product(index).map_or(0, |conv| conv.weights.len() * self.nodes[index].shape.area())
        };
        (0..self.nodes.len()).map(of_node).sum::<usize>().max(1)
    }

    /// For each node, the nodes that read it, once per operand. Being an output does not count.
    pub fn consumers(&self) -> Vec<Vec<usize>> {
        let mut consumers = vec![Vec::new(); self.nodes.len()];
        for (index, node) in self.nodes.iter().enumerate() {
            node.inputs.iter().for_each(|&input| consumers[input].push(index));
        }
        consumers
    }

    /// Per node, whether an output depends on it.
    pub fn live_nodes(&self) -> Vec<bool> {
        let mut live = vec![false; self.nodes.len()];
        self.outputs.iter().for_each(|(output, _)| live[*output] = true);
        for (index, node) in self.nodes.iter().enumerate().rev() {
            if live[index] {
                node.inputs.iter().for_each(|&input| live[input] = true);
            }
        }
        live
    }

    /// Per node, how many nodes and outputs read it.
    pub fn uses(&self) -> Vec<usize> {
        let mut uses: Vec<usize> = self.consumers().iter().map(Vec::len).collect();
        self.outputs.iter().for_each(|&(node, _)| uses[node] += 1);
        uses
    }

    /// Whether `index` is a root, a reciprocal or a logarithm, whose lookup table has a logarithmic scale.
    pub fn is_steep(&self, index: usize) -> bool {
        matches!(&self.nodes[index].op, Op::Curve(curve) if curve.is_steep())
    }

    /// Treats a model that ends by picking one class as a classifier whose label alone is revealed.
    /// scikit-learn's give their class and then its probabilities, which go if only the first output is wanted.
    pub fn expose_scores(&mut self, wants_first_only: bool) {
        if wants_first_only && self.outputs[0].1.holds_class() {
            self.outputs.truncate(1);
        }
        if let [(_, format)] = &mut self.outputs[..]
            && let Tail::ArgMax { size: size @ 2.., reversed: false } = format.tail
            && format.holds_class()
        {
            let scores = OutputFormat::new(&format.name, vec![size], Tail::None);
            self.label = Some(std::mem::replace(format, scores));
        }
    }

    /// Whether the model was quantized before it came here.
    pub fn is_quantized(&self) -> bool {
        self.nodes.iter().any(|node| matches!(node.op, Op::Quantize { .. }))
    }

    /// How many classes there are, if the first output can be one score for each.
    pub fn classes(&self) -> Option<usize> {
        let output = &self.outputs[0].1;
        output.holds_scores().then(|| output.dims.iter().product())
    }

    /// The step and bounds of the quantizer that is the input's only reader, rearrangements aside.
    pub fn input_quantizer(&self) -> Option<(f32, i32, i32)> {
        let (consumers, mut at) = (self.consumers(), 0);
        loop {
            let &[next] = &consumers[at][..] else { return None };
            match self.nodes[next].op {
                Op::Quantize { step, low, high } => return Some((step, low, high)),
                Op::Layout(_) => at = next,
                _ => return None,
            }
        }
    }

    /// Moves a ReLU or clip before the max pool that feeds it, where it joins a layer's clamp.
    pub fn clamp_before_pooling(&mut self) {
        let uses = self.uses();
        for index in 1..self.nodes.len() {
            let pool = self.nodes[index].inputs[0];
            let clamps = matches!(self.nodes[index].op, Op::Relu | Op::Clip { .. });
            if clamps && matches!(self.nodes[pool].op, Op::MaxPool(_)) && uses[pool] == 1 {
                let shape = self.nodes[self.nodes[pool].inputs[0]].shape;
                let [first, second] =
                    self.nodes.get_disjoint_mut([pool, index]).expect("two different nodes");
                std::mem::swap(&mut first.op, &mut second.op);
                std::mem::swap(&mut first.name, &mut second.name);
                first.shape = shape;
            }
        }
    }
}

impl Conv {
    /// Whether F(2×2, 3×3) can compute this.
    pub fn suits_winograd(&self) -> bool {
        self.groups == 1 && Window { pads: [0; 4], ..self.window } == Window::unpadded([3, 3])
    }

    pub fn algorithm(&self, winograd: bool) -> Algorithm {
        if winograd {
            Algorithm::Winograd { pads: self.window.pads }
        } else {
            Algorithm::Direct { window: self.window, groups: self.groups }
        }
    }
}
