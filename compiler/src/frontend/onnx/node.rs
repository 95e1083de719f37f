//! What any node says of itself.

use tract_onnx::pb::{AttributeProto, NodeProto};

/// A node's name, or its output's if it has none.
pub fn name(node: &NodeProto) -> &str {
    [Some(&node.name), node.output.first()]
        .into_iter()
        .flatten()
        .find(|name| !name.is_empty())
        .unwrap_or(&node.op_type)
}

pub fn is_standard(domain: &str) -> bool {
    matches!(domain, "" | "ai.onnx")
}

pub fn attribute<'a>(node: &'a NodeProto, name: &str) -> Option<&'a AttributeProto> {
    node.attribute.iter().find(|attribute| attribute.name == name)
}
