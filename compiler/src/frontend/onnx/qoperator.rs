//! Rewrites the integer operators of a model in QOperator form as float ones between quantizers.

use super::attribute::{COUNT_WHOLE_KERNEL, int};
use super::node;
use tract_onnx::pb::{AttributeProto, GraphProto, NodeProto};

/// Where an integer operator has its operands. Each is followed by its scale and its zero point.
struct OperandIndices {
    operands: Vec<usize>,
    /// Of the result's scale, which its zero point follows.
    result: usize,
    bias: Option<usize>,
}

/// A node that cannot be rewritten is left as it is, and later refused as unsupported.
pub fn expand(graph: &mut GraphProto, opset: i64) {
    let expanded = |node: NodeProto| expand_node(&node, opset).unwrap_or_else(|| vec![node]);
    graph.node = std::mem::take(&mut graph.node).into_iter().flat_map(expanded).collect();
}

fn operand_indices(node: &NodeProto) -> Option<(&str, OperandIndices)> {
    let op_type = if node.op_type == "QGemm" { "Gemm" } else { node.op_type.strip_prefix("QLinear")? };
    matches!(&*node.domain, "" | "ai.onnx" | "com.microsoft").then_some(())?;
    let (operands, result, bias) = match op_type {
        "Conv" if node.domain != "com.microsoft" => (vec![0, 3], 6, Some(8)),
        "MatMul" => (vec![0, 3], 6, None),
        _ if node.domain != "com.microsoft" => return None,
        "Gemm" => (vec![0, 3], 7, Some(6)),
        "Add" | "Mul" => (vec![0, 3], 6, None),
        "Concat" => ((2..node.input.len()).step_by(3).collect(), 0, None),
        "Sigmoid" | "LeakyRelu" | "Softmax" | "AveragePool" | "GlobalAveragePool" | "ReduceMean" => {
            (vec![0], 3, None)
        }
        _ => return None,
    };
    Some((op_type, OperandIndices { operands, result, bias }))
}

fn expand_node(node: &NodeProto, opset: i64) -> Option<Vec<NodeProto>> {
    let ((op_type, indices), [output]) = (operand_indices(node)?, &node.output[..]) else { return None };
    let input = |at: usize| node.input.get(at).map_or("", String::as_str);
    let attribute = |name: &str| node::attribute(node, name);
    let (name, mut steps) = (if node.name.is_empty() { output } else { &node.name }, Vec::new());
    let mut emit = |op_type: &str, inputs: &[&str], attribute: Vec<AttributeProto>| {
        let (result, input) =
            (format!("{output}#{}", steps.len()), inputs.iter().map(|&name| name.into()).collect());
        steps.push(NodeProto {
            name: name.into(),
            op_type: op_type.into(),
            input,
            output: vec![result.clone()],
            attribute,
            ..Default::default()
        });
        result
    };

    // A factor may have a scale for each row or channel of the result: along the axis that is not summed.
    let is_set = |name: &str| attribute(name).is_some_and(|flag| flag.i != 0);
    let scale_axis = |at: usize| match (op_type, at) {
        ("Conv", _) => 0,
        (_, 0) if is_set("transA") => -1,
        (_, 0) => -2,
        _ if is_set("transB") => -2,
        _ => -1,
    };
    let dequantize =
        |&at: &usize| emit("DequantizeLinear", &[at, at + 1, at + 2].map(input), axis(scale_axis(at)));
    let mut operands: Vec<String> = indices.operands.iter().map(dequantize).collect();
    if let Some(bias) = indices.bias.map(input).filter(|bias| !bias.is_empty()) {
        let scale = emit("Mul", &[input(1), input(4)], Vec::new());
        operands.push(emit("DequantizeLinear", &[bias, &scale], axis(-1)));
    }

    let has_no_effect = |attribute: &&AttributeProto| match attribute.name.as_str() {
        "channels_last" => attribute.i == 0,
        "opset" => (attribute.i < 13) == (opset < 13),
        _ => false,
    };
    let mut attributes: Vec<_> =
        node.attribute.iter().filter(|attribute| !has_no_effect(attribute)).cloned().collect();
    match op_type {
        "Gemm" => attributes
            .extend(attribute("alpha").map(|alpha| AttributeProto { name: "beta".into(), ..alpha.clone() })),
        // onnxruntime, whose operator this is, divides by the kernel's size even in a last, partial window.
        "AveragePool" if is_set("count_include_pad") => attributes.push(int(COUNT_WHOLE_KERNEL, 1)),
        "Softmax" if attribute("axis").is_none() => attributes.extend(axis(-1)),
        _ => (),
    }
    let result = emit(op_type, &Vec::from_iter(operands.iter().map(String::as_str)), attributes);
    match [indices.result, indices.result + 1].map(input) {
        ["", ""] if op_type == "Gemm" => (),
        // Without a zero point, nothing here shows the result's type.
        ["", _] | [_, ""] => return None,
        [scale, zero] => _ = emit("QuantizeLinear", &[&result, scale, zero], Vec::new()),
    }
    steps.last_mut()?.output = node.output.clone();
    Some(steps)
}

fn axis(axis: i64) -> Vec<AttributeProto> {
    vec![int("axis", axis)]
}
