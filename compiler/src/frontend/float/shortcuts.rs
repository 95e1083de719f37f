//! Makes a residual block's projection shortcut part of the block's last convolution.
//!
//! `conv(y) + project(x)` is one convolution of `y` and `x` side by side, in which `x` has weights at one tap only.
//! The shortcut then needs no requantization, and no lattice keys or replies, of its own. Weights of zero cost a lattice
//! layer nothing, but OT pays for each.

use super::{Conv, Graph, Node, Op};
use ufo_ir::geometry::{Layout, Shape, Window};

/// Two convolutions whose only use is their sum.
struct Block {
    main: usize,
    shortcut: usize,
    /// The main convolution's tap that reads the position of its result.
    centre: usize,
    /// Of both operands side by side.
    operand: Shape,
}

impl Graph {
    /// Joins each shortcut that `is_wanted`, which is told the name and the shape of its concatenation. All other nodes
    /// keep their places and their values.
    pub fn join_shortcuts(&mut self, is_wanted: impl Fn(&str, Shape) -> bool) {
        let uses = self.uses();
        for sum in 0..self.nodes.len() {
            let (Op::Add, &[a, b]) = (&self.nodes[sum].op, &self.nodes[sum].inputs[..]) else { continue };
            let block =
                self.block(a, b).or_else(|| self.block(b, a)).filter(|_| uses[a] == 1 && uses[b] == 1);
            if let Some(block) =
                block.filter(|block| is_wanted(&self.nodes[block.shortcut].name, block.operand))
            {
                self.join(block, sum);
            }
        }
    }

    /// The value that reaches the convolution at `index` as its shortcut, if one was joined to it.
    pub fn shortcut_into(&self, index: usize) -> Option<usize> {
        self.product(index).filter(|conv| conv.has_shortcut)?;
        let part = *self.nodes[self.nodes[index].inputs[0]].inputs.last()?;
        // A selection of all positions may have been simplified away.
        Some(if let Op::Layout(_) = self.nodes[part].op { self.nodes[part].inputs[0] } else { part })
    }

    fn block(&self, main: usize, shortcut: usize) -> Option<Block> {
        let plain = |node| self.product(node).filter(|conv| conv.groups == 1 && conv.trained_bits.is_none());
        let (window, projection) = (plain(main)?.window, plain(shortcut)?.window);
        let [y, x] = [main, shortcut].map(|node| self.nodes[node].inputs[0]);
        let size = |node: usize| (self.nodes[node].shape.height, self.nodes[node].shape.width);
        let is_aligned = |axis: usize| {
            window.pads[axis].is_multiple_of(window.dilation[axis])
                && window.pads[axis] / window.dilation[axis] < window.kernel[axis]
        };
        let fits = Window { stride: [1, 1], ..projection } == Window::POINT
            && window.stride == [1, 1]
            && size(y) == size(main)
            && (0..2).all(is_aligned)
            && x < main
            // Other values may be wider than they were asked to be, and would widen the whole layer.
            && self.is_rectified(x)
            && self.is_rectified(y);
        let [row, column] = [0, 1].map(|axis| window.pads[axis] / window.dilation[axis]);
        let operand = Shape {
            channels: self.nodes[y].shape.channels + self.nodes[x].shape.channels,
            ..self.nodes[y].shape
        };
        fits.then_some(Block { main, shortcut, centre: row * window.kernel[1] + column, operand })
    }

    fn is_rectified(&self, index: usize) -> bool {
        match self.nodes[index].op {
            Op::MaxPool(_) => self.is_rectified(self.nodes[index].inputs[0]),
            Op::Relu | Op::Clip { low: 0.0, .. } => true,
            _ => false,
        }
    }

    /// The two convolutions make way for a selection and a concatenation, and their `sum` for the joint one.
    fn join(&mut self, Block { main, shortcut, centre, operand }: Block, sum: usize) {
        let [conv, projection] =
            [main, shortcut].map(|node| self.product(node).expect("a block has two convolutions"));
        let [y, x] = [main, shortcut].map(|node| self.nodes[node].inputs[0]);
        let (given, shape) = (self.nodes[x].shape, self.nodes[sum].shape);
        let [down, across] = projection.window.stride;
        let rows = (0..shape.height).map(|row| row * down * given.width);
        let places = rows.flat_map(|start| (0..shape.width).map(move |column| start + column * across));
        let layout = if given.area() == shape.area() {
            Layout::Reshape
        } else {
            Layout::Select {
                dims: [given.channels, given.area(), 1],
                picks: places.map(|place| Some(place as u32)).collect(),
            }
        };
        let joint = Op::Conv(conv.beside(projection, centre));

        let [name, shortcut_name] = [main, shortcut].map(|node| self.nodes[node].name.clone());
        let part = |op, inputs, channels| Node {
            name: shortcut_name.clone(),
            op,
            inputs,
            shape: Shape { channels, ..shape },
        };
        let (first, second) = (main.min(shortcut), main.max(shortcut));
        self.nodes[first] = part(Op::Layout(layout), vec![x], given.channels);
        self.nodes[second] = part(Op::Concat, vec![y, first], operand.channels);
        self.nodes[sum] = Node { name, op: joint, inputs: vec![second], shape };
    }
}

impl Conv {
    /// With more input channels, which have the weights of `projection` at the tap `centre`.
    fn beside(&self, projection: &Self, centre: usize) -> Self {
        let (channels, taps) = (self.bias.len(), self.window.taps());
        let [own, other] = [self, projection].map(|conv| conv.weights.chunks(conv.weights.len() / channels));
        let kernel = |&weight: &f32| (0..taps).map(move |tap| if tap == centre { weight } else { 0.0 });
        let filters =
            own.zip(other).flat_map(|(own, other)| own.iter().copied().chain(other.iter().flat_map(kernel)));
        let bias = self.bias.iter().zip(&projection.bias).map(|(own, other)| own + other).collect();
        Self { weights: filters.collect(), bias, has_shortcut: true, ..*self }
    }
}
