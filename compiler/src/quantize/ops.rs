//! Quantizes the ops that have no weights.

use super::Quantizer;
use super::activation::{Activation, Goal};
use super::builder::{FULL_WIDTH, Meaning, Tensor};
use crate::frontend::float::Op as FloatOp;
use crate::quantize::outline::Layer;
use ufo_ir::geometry::{Blend, Layout, Shape, Window};
use ufo_ir::local::PoolFactors;
use ufo_ir::program::{Op, Value};

/// The finest weights of a linear resize are this many bits below one.
const BLEND_BITS: u32 = 7;

impl<'a> Quantizer<'a> {
    /// The float node `index` at secret `scales`.
    pub(super) fn meaning(&self, index: usize, scales: Vec<f32>) -> Meaning<'a> {
        let node = &self.graph.nodes[index];
        Meaning { origin: &node.name, shape: node.shape, scales, public: false, float_node: Some(index) }
    }

    pub(super) fn max_pool(&mut self, index: usize, window: &Window) -> Tensor {
        let node = &self.graph.nodes[index];
        let input = self.read(node.inputs[0], self.demands[index].1);
        self.builder.begin(Meaning { shape: node.shape, ..input.rescaled(&node.name, 1.0, Some(index)) });
        if node.shape.area() == 1 && window.sources(input.shape, [0, 0]).count() == input.shape.area() {
            self.push_maximum(input.value);
        } else {
            // Rows first, then columns: overlapping windows share comparisons.
            let along = |axis: usize| {
                let mut part = Window::POINT;
                (part.kernel[axis], part.stride[axis], part.dilation[axis]) =
                    (window.kernel[axis], window.stride[axis], window.dilation[axis]);
                (part.pads[axis], part.pads[axis + 2]) = (window.pads[axis], window.pads[axis + 2]);
                part
            };
            let parts = [along(1), along(0)]
                .into_iter()
                .filter(|part| *part != Window::POINT || *window == Window::POINT);
            parts
                .flat_map(|part| doublings(part, input.shape))
                .fold(input.value, |value, part| self.push_max_pool(value, part));
        }
        self.builder.finish(&[&input])
    }

    /// Each channel's maximum, as a tournament.
    fn push_maximum(&mut self, value: Value) {
        let given = self.builder.program[value].shape;
        let row = Shape::new(given.channels, 1, given.area());
        let mut value =
            self.builder.push_with(Op::Layout(Layout::Reshape), &[value], |node| node.shape = row);
        while self.builder.program[value].shape.width > 1 {
            value = self.push_max_pool(value, Window::PAIRS);
        }
    }

    fn push_max_pool(&mut self, value: Value, window: Window) -> Value {
        let given = self.builder.program[value].shape;
        self.builder.push_with(Op::MaxPool(window), &[value], |node| {
            node.shape = window.output(given, given.channels)
        })
    }

    /// A volume's average takes two pools, between which nothing is rounded.
    fn is_average(&self, mut node: usize) -> bool {
        while let FloatOp::Layout(Layout::Reshape) = self.graph.nodes[node].op {
            node = self.graph.nodes[node].inputs[0];
        }
        matches!(self.graph.nodes[node].op, FloatOp::AveragePool { .. })
    }

    pub(super) fn average_pool(&mut self, index: usize, window: Window, counted: [usize; 4]) -> Tensor {
        let node = &self.graph.nodes[index];
        let factors = PoolFactors::new(&window, counted, self.graph.nodes[node.inputs[0]].shape);
        // Calibration keeps its values in 32 bits.
        let room = 30u32
            .saturating_sub(factors.gain(&window, self.graph.nodes[node.inputs[0]].shape).max(1).ilog2() + 1);
        let input = self.read(
            node.inputs[0],
            if self.is_average(node.inputs[0]) {
                room.max(2)
            } else {
                self.widths[index].operand_bits.min(room.max(2))
            },
        );
        let meaning = input.rescaled(&node.name, (factors.divisor as f32).recip(), Some(index));
        self.builder.begin(Meaning { shape: node.shape, ..meaning });
        self.builder.push(Op::SumPool { window, counted }, &[input.value]);
        self.builder.finish(&[&input])
    }

    pub(super) fn multiply(&mut self, index: usize) -> Tensor {
        let node = &self.graph.nodes[index];
        let widths = [0, 1].map(|side| self.tensor(node.inputs[side]).spare == FULL_WIDTH);
        // A reciprocal keeps all its bits, and the other factor all that any reader has.
        let wide = widths.iter().position(|&wide| wide).filter(|_| node.inputs[0] != node.inputs[1]);
        let [left, right] = [0, 1].map(|side| match (wide, node.inputs[side]) {
            (Some(wide), source) if wide == side => self.tensor(source),
            (Some(_), source) => self.read(source, self.demands[source].1),
            (None, source) => self.read(source, self.widths[index].operand_bits),
        });
        let scales: Vec<f32> =
            left.scales.iter().zip(&right.scales).map(|(left, right)| left * right).collect();
        self.builder.begin(self.meaning(index, scales.clone()));
        let product = self.builder.push(Op::Multiply, &[left.value, right.value]);
        if wide.is_some() {
            self.push_narrowed(product, index, &scales, self.demands[index].1 + 2);
            self.builder.spare = 2;
        }
        self.builder.finish(&[&left, &right])
    }

    /// Its weights become integers, with as few bits as are exact.
    pub(super) fn blend(&mut self, index: usize, blend: &Blend<f32>) -> Tensor {
        let node = &self.graph.nodes[index];
        let input = self.read_with_spare(node.inputs[0], self.demands[index].1);
        let is_exact =
            |bits: &u32| blend.taps.iter().flatten().all(|tap| (tap.1 * (1 << bits) as f32).fract() == 0.0);
        let bits = (0..BLEND_BITS).find(is_exact).unwrap_or(BLEND_BITS);
        let whole = |weight: f32| (weight * (1 << bits) as f32).round() as i32;
        let taps = blend
            .taps
            .iter()
            .map(|&[(left, a), (right, b)]| [(left, whole(a + b) - whole(b)), (right, whole(b))]);
        self.builder.begin(Meaning {
            shape: node.shape,
            ..input.rescaled(&node.name, (-(bits as f32)).exp2(), Some(index))
        });
        self.builder.push(Op::Blend(Blend { dims: blend.dims, taps: taps.collect() }), &[input.value]);
        Tensor { spare: input.spare + bits, ..self.builder.finish(&[&input]) }
    }

    /// Each part keeps its own scales, so their ranges may lie far apart.
    pub(super) fn concat(&mut self, index: usize) -> Tensor {
        let node = &self.graph.nodes[index];
        let parts: Vec<Tensor> =
            node.inputs.iter().map(|&input| self.read_with_spare(input, self.demands[index].1)).collect();
        // With equal spare bits the parts' steps are alike, as are then the weights that read them.
        let spare = parts.iter().map(|part| part.spare).max().unwrap_or(0);
        let align = |part: Tensor| {
            let factor = 1 << (spare - part.spare);
            if factor == 1 {
                return part;
            }
            self.builder.begin(part.rescaled(&node.name, (factor as f32).recip(), None));
            self.builder.push(Op::Blend(Blend::times(part.shape.volume(), factor)), &[part.value]);
            self.builder.finish(&[&part])
        };
        let parts: Vec<Tensor> = parts.into_iter().map(align).collect();
        let scales = parts.iter().flat_map(|part| part.scales.clone()).collect();
        self.builder.begin(self.meaning(index, scales));
        self.builder.push(Op::Concat, &parts.iter().map(|part| part.value).collect::<Vec<_>>());
        Tensor { spare, ..self.builder.finish(&parts.iter().collect::<Vec<_>>()) }
    }

    pub(super) fn layout(&mut self, index: usize, layout: &Layout) -> Tensor {
        let (node, source) = (&self.graph.nodes[index], self.graph.nodes[index].inputs[0]);
        let given = self.tensor(source);
        let mut input = match node.shape.volume() / given.shape.volume() {
            _ if given.public || given.spare == FULL_WIDTH || self.job.outline.is_statistic[index] => given,
            _ if self.is_average(index) => given,
            ..2 => self.read_with_spare(source, self.demands[index].1),
            _ => self.read(source, self.demands[index].1),
        };
        let scales = moved_scales(layout, &input, node.shape).unwrap_or_else(|| {
            // Channels that could not be tied are mixed; two more bits make up for giving them one scale.
            let bits = self.demands[index].1 + 2;
            let activation = if input.range.low < 0 {
                Activation::Identity
            } else {
                Activation::Relu { cap: f32::INFINITY }
            };
            input = self.layer(
                &Layer::rescaling(self.graph, source, None),
                Goal { node: source, activation, bits: (bits, bits), uniform: true },
            );
            vec![input.scales[0]; node.shape.channels]
        });
        let scales = if input.public { vec![input.scales[0]; node.shape.channels] } else { scales };
        self.builder.begin(Meaning { public: input.public, ..self.meaning(index, scales) });
        self.builder.push(Op::Layout(layout.clone()), &[input.value]);
        Tensor { spare: input.spare, ..self.builder.finish(&[&input]) }
    }
}

/// A pool along one axis, as pools of pairs that lie ever further apart, if that takes fewer comparisons.
fn doublings(window: Window, input: Shape) -> Vec<Window> {
    let axis = usize::from(window.kernel[1] > 1);
    let (length, size) = (window.kernel[axis], [input.height, input.width][axis]);
    if length < 4 || length > size || window.stride != [1, 1] || window.dilation != [1, 1] {
        return vec![window];
    }
    let (mut pads, mut covered, mut pairs) = (window.pads, 1, Vec::new());
    while covered < length {
        let (mut pair, distance) = (Window::POINT, covered.min(length - covered));
        (pair.kernel[axis], pair.dilation[axis]) = (2, distance);
        for side in [axis, axis + 2] {
            pair.pads[side] = pads[side].min(distance);
            pads[side] -= pair.pads[side];
        }
        covered += distance;
        pairs.push(pair);
    }
    pairs
}

/// The result's scales, unless one of its channels would need two.
fn moved_scales(layout: &Layout, input: &Tensor, shape: Shape) -> Option<Vec<f32>> {
    let sources = layout.sources(input.shape.volume());
    let channel = |sources: &[Option<u32>]| {
        let mut scales = sources
            .iter()
            .flatten()
            .map(|&at| input.scales[at as usize / input.shape.area()])
            .filter(|scale| *scale != 0.0);
        let first = scales.next().unwrap_or(0.0);
        scales.all(|scale| scale == first).then_some(first)
    };
    sources.chunks_exact(shape.area()).map(channel).collect()
}
