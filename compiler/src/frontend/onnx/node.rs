//! What any node says of itself.

use tract_onnx::pb::NodeProto;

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
