//! A softmax from `Exp` and `Div`, its logarithm, and the two classes of one sigmoid.

use super::{Producers, either_way, operands};
use crate::frontend::onnx::attribute::{ONE_AXIS, int};
use crate::frontend::onnx::constant::Constant;
use crate::frontend::onnx::decode::decode;
use crate::frontend::onnx::emit::Emitter;
use crate::frontend::onnx::file::Model;
use crate::frontend::onnx::node;
use std::borrow::Cow;
use std::collections::HashSet;
use tract_onnx::pb::NodeProto;

/// What lies between a reduction and the tensor that it is broadcast against.
const SPREADING: &[&str] = &["Identity", "Reshape", "Unsqueeze", "Expand"];

/// `nodes`, which are in order, with each such pattern as one operator.
pub fn softmaxes<'a>(model: &'a Model, nodes: &[&'a NodeProto]) -> Vec<Cow<'a, NodeProto>> {
    let finder = Finder { model, producers: Producers::new(nodes) };
    let rewritten = nodes.iter().flat_map(|&node| match finder.replacement(node) {
        Some(replacement) => replacement.into_iter().map(Cow::Owned).collect(),
        None => vec![Cow::Borrowed(node)],
    });
    let mut needed: HashSet<String> = model.graph.output.iter().map(|output| output.name.clone()).collect();
    let mut is_needed = |node: &Cow<NodeProto>| {
        let is_needed = node.output.iter().any(|output| needed.contains(output));
        needed.extend(node.input.iter().filter(|input| is_needed && !input.is_empty()).cloned());
        is_needed
    };
    let mut live = Vec::from_iter(Vec::from_iter(rewritten).into_iter().rev().filter(&mut is_needed));
    live.reverse();
    live
}

struct Finder<'a> {
    model: &'a Model,
    producers: Producers<'a>,
}

impl<'a> Finder<'a> {
    fn replacement(&self, node: &'a NodeProto) -> Option<Vec<NodeProto>> {
        let (mut emitter, pair) = (Emitter::new(node, self.model.opset), operands(node)?);
        let (op_type, (scores, axis)) = match node.op_type.as_str() {
            "Div" => ("Softmax", self.share(pair)?),
            "Mul" => {
                let over = |[powers, factor]: [&'a str; 2]| {
                    let reciprocal =
                        self.producers.node(self.producers.before(factor, SPREADING), &["Reciprocal"])?;
                    self.share([powers, &reciprocal.input[0]])
                };
                ("Softmax", either_way(pair).find_map(over)?)
            }
            "Sub" => ("LogSoftmax", self.log_share(pair)?),
            "Concat" => {
                let ([one, other], sigmoid) =
                    (self.producers.pair(pair[0], "Sub")?, self.producers.node(pair[1], &["Sigmoid"])?);
                let axis = node::attribute(node, "axis")?.i;
                (other == pair[1] && self.constant(one)?.data[..] == [1.0]).then_some(())?;
                return (axis == 1 && self.is_column(&sigmoid.input[0]))
                    .then(|| two_classes(emitter, &sigmoid.input[0]));
            }
            _ => return None,
        };
        let result = emitter.with(op_type, &[scores], vec![int("axis", axis), int(ONE_AXIS, 1)]);
        Some(emitter.finish(&[&result]))
    }

    fn constant(&self, tensor: &str) -> Option<Constant> {
        let stored = self.model.graph.initializer.iter().find(|initializer| initializer.name == tensor);
        decode(stored.or_else(|| self.producers.0.get(tensor)?.attribute.first()?.t.as_ref())?).ok()
    }

    /// Whether `scores` are those of a dense layer with one result.
    fn is_column(&self, scores: &str) -> bool {
        let bias = self.producers.pair(scores, "Add").and_then(|[product, bias]| {
            Some((self.constant(self.producers.pair(product, "MatMul")?[1])?, self.constant(bias)?))
        });
        bias.is_some_and(|(weights, bias)| matches!(weights.dims[..], [_, 1]) && bias.dims == [1, 1])
    }

    /// The operand and the one axis of the `op_type` that gave `tensor`, before it was broadcast.
    fn reduction(&self, tensor: &'a str, op_type: &str) -> Option<(&'a str, i64)> {
        let node = self.producers.node(self.producers.before(tensor, SPREADING), &[op_type])?;
        let attribute = |name: &str| node::attribute(node, name);
        let is_restored = self
            .producers
            .node(self.producers.before(tensor, &["Identity", "Expand"]), &["Reshape", "Unsqueeze"])
            .is_some();
        (is_restored || attribute("keepdims").is_none_or(|kept| kept.i != 0)).then_some(())?;
        Some((&node.input[0], self.axis_of(node)?))
    }

    /// The scores and the axis, if the pair is their exponentials and the sum of those.
    fn share(&self, [powers, sum]: [&'a str; 2]) -> Option<(&'a str, i64)> {
        let (summed, axis) = self.reduction(sum, "ReduceSum")?;
        let exponential = self.producers.node(powers, &["Exp"]).filter(|_| summed == powers)?;
        Some((self.unshifted(&exponential.input[0], axis), axis))
    }

    fn log_share(&self, [shifted, total]: [&'a str; 2]) -> Option<(&'a str, i64)> {
        let logarithm = self.producers.node(self.producers.before(total, SPREADING), &["Log"])?;
        let (powers, axis) = self.reduction(&logarithm.input[0], "ReduceSum")?;
        self.producers.node(powers, &["Exp"]).filter(|exponential| exponential.input[0] == shifted)?;
        Some((self.unshifted(shifted, axis), axis))
    }

    /// The scores before their maximum was taken off, which changes no softmax.
    fn unshifted(&self, shifted: &'a str, axis: i64) -> &'a str {
        let scores = self.producers.pair(shifted, "Sub").filter(|&[scores, top]| {
            // JAX starts its maximum from minus infinity.
            let floored = self
                .producers
                .pair(self.producers.before(top, SPREADING), "Max")
                .into_iter()
                .flat_map(either_way);
            let mut tops =
                floored.filter(|[floor, _]| self.constant(floor).is_some_and(|floor| floor.data.len() == 1));
            let reduced = |top| {
                self.producers
                    .node(top, &["ReduceMax"])
                    .is_some_and(|node| node.input[0] == scores && self.axis_of(node) == Some(axis))
            };
            tops.any(|[_, top]| reduced(top)) || self.reduction(top, "ReduceMax") == Some((scores, axis))
        });
        scores.map_or(shifted, |[scores, _]| scores)
    }

    fn axis_of(&self, reduction: &NodeProto) -> Option<i64> {
        let listed = node::attribute(reduction, "axes").map(|axes| axes.ints.clone());
        let axes = listed.or_else(|| self.constant(reduction.input.get(1)?)?.integers().ok())?;
        if let [axis] = axes[..] { Some(axis) } else { None }
    }
}

/// `1 − sigmoid(x)` and `sigmoid(x)` are the softmax of `−x/2` and `x/2`.
fn two_classes(mut emitter: Emitter, score: &str) -> Vec<NodeProto> {
    let halves = emitter.floats(&[2], &[-0.5, 0.5]);
    let scores = emitter.op("Mul", &[score, &halves]);
    let shares = emitter.with("Softmax", &[&scores], vec![int("axis", 1), int(ONE_AXIS, 1)]);
    emitter.finish(&[&shares])
}
