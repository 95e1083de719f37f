//! Recognizes what exporters spell out in steps that would each round their result, or overflow.

mod norms;
mod product;
mod softmax;

pub use norms::norm;
pub use product::product;
pub use softmax::softmaxes;

use super::node::is_standard;
use std::collections::HashMap;
use tract_onnx::pb::NodeProto;

/// The node that gives each tensor.
pub struct Producers<'a>(HashMap<&'a str, &'a NodeProto>);

impl<'a> Producers<'a> {
    pub fn new(nodes: &[&'a NodeProto]) -> Self {
        let standard = nodes.iter().filter(|node| is_standard(&node.domain));
        Self(
            standard
                .flat_map(|&node| node.output.iter().map(move |output| (output.as_str(), node)))
                .collect(),
        )
    }

    /// The node that gives `tensor`, if it is one of `op_types`.
    fn node(&self, tensor: &str, op_types: &[&str]) -> Option<&'a NodeProto> {
        self.0
            .get(tensor)
            .copied()
            .filter(|node| op_types.contains(&&*node.op_type) && !node.input.is_empty())
    }

    /// The tensor that `tensor` comes from through any of `op_types`.
    fn before(&self, mut tensor: &'a str, op_types: &[&str]) -> &'a str {
        while let Some(node) = self.node(tensor, op_types) {
            tensor = &node.input[0];
        }
        tensor
    }

    /// The two operands of the node that gives `tensor`, if it is an `op_type`.
    fn pair(&self, tensor: &str, op_type: &str) -> Option<[&'a str; 2]> {
        operands(self.node(tensor, &[op_type])?)
    }
}

fn operands(node: &NodeProto) -> Option<[&str; 2]> {
    if let [a, b] = &node.input[..] { Some([a, b]) } else { None }
}

fn either_way<T: Copy>([a, b]: [T; 2]) -> impl Iterator<Item = [T; 2]> {
    [[a, b], [b, a]].into_iter()
}
