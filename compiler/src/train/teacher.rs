//! The float model on interleaved inputs, with Winograd's algorithm wherever it applies.

use super::lanes::{LANES, interleave, lane};
use crate::frontend::float::{Conv, Graph, Node, Op};
use crate::numeric::linear::FloatLinear;
use std::array::from_fn;
use ufo_ir::geometry::Shape;
use ufo_ir::linear::winograd;

pub struct Teacher<'a> {
    graph: &'a Graph,
    /// Per node: a convolution's product, and its weights in that product's order.
    products: Vec<Option<(FloatLinear, Vec<f32>)>>,
    /// Per node: the last node that reads it, or none if its value is wanted.
    last_readers: Vec<Option<usize>>,
}

impl<'a> Teacher<'a> {
    pub fn new(graph: &'a Graph, wanted: impl Iterator<Item = usize>) -> Self {
        let prepare = |node: &Node| match &node.op {
            Op::Conv(conv) => Some(fastest(conv, graph.nodes[node.inputs[0]].shape, node.shape)),
            _ => None,
        };
        let mut last_readers: Vec<_> =
            graph.consumers().iter().map(|readers| readers.last().copied()).collect();
        wanted.for_each(|node| last_readers[node] = None);
        Self { graph, products: graph.nodes.iter().map(prepare).collect(), last_readers }
    }

    /// Per node, its value if that is wanted.
    pub fn run(&self, inputs: &[f32]) -> Vec<Vec<f32>> {
        let mut values = vec![inputs.to_vec()];
        for (index, node) in self.graph.nodes.iter().enumerate().skip(1) {
            values.push(self.compute(index, node, &values));
            for &input in node.inputs.iter().filter(|&&input| self.last_readers[input] == Some(index)) {
                values[input] = Vec::new();
            }
        }
        values
    }

    fn compute(&self, index: usize, node: &Node, values: &[Vec<f32>]) -> Vec<f32> {
        let operands: Vec<_> =
            node.inputs.iter().map(|&at| (self.graph.nodes[at].shape, &values[at][..])).collect();
        match (&node.op, &self.products[index]) {
            (Op::Conv(conv), Some((linear, weights))) => {
                let mut sums = linear.convolve::<LANES>(weights, operands[0].1);
                for (plane, bias) in sums.chunks_exact_mut(node.shape.area() * LANES).zip(&conv.bias) {
                    plane.iter_mut().for_each(|sum| *sum += bias);
                }
                sums
            }
            (
                Op::MaxPool(_)
                | Op::AveragePool { .. }
                | Op::Layout(_)
                | Op::Blend(_)
                | Op::Exponentials
                | Op::Largest
                | Op::InnerProducts { .. }
                | Op::WeightedMean
                | Op::Normalize { .. }
                | Op::Shift(_),
                _,
            ) => interleave(&from_fn(|at| {
                let lanes =
                    Vec::from_iter(operands.iter().map(|operand| Vec::from_iter(lane(operand.1, at))));
                let shaped = operands.iter().zip(&lanes).map(|(operand, data)| (operand.0, &data[..]));
                node.op.apply(&Vec::from_iter(shaped), node.shape)
            })),
            // These do not care where an element lies within its channel.
            (
                Op::Input
                | Op::Add
                | Op::Mul
                | Op::Relu
                | Op::Clip { .. }
                | Op::Quantize { .. }
                | Op::Curve(_)
                | Op::Concat,
                _,
            ) => node.op.apply(&operands, node.shape),
            (Op::Feed(_) | Op::Embedding(_) | Op::Exclude, _) => {
                unreachable!("a model is trained without a client's part")
            }
            (Op::Conv(_), None) => unreachable!("every convolution is prepared"),
        }
    }
}

fn fastest(conv: &Conv, input: Shape, output: Shape) -> (FloatLinear, Vec<f32>) {
    let tiles = conv.suits_winograd();
    let linear = FloatLinear { algorithm: conv.algorithm(tiles), input, output };
    if !tiles {
        return (linear, conv.weights.clone());
    }
    let kernels: Vec<_> =
        conv.weights.chunks_exact(conv.window.taps()).map(winograd::transform_kernel).collect();
    (linear, (0..winograd::POSITIONS).flat_map(|at| kernels.iter().map(move |kernel| kernel[at])).collect())
}
