//! Rewrites a model into one that tract runs as the ONNX and QONNX definitions say.
//!
//! Each node that tract lacks or misreads is replaced by plainer ones. Lowering has already checked
//! their operands and attributes.

mod geometry;
mod quantizers;

use super::attribute;
use super::constant::Constant;
use super::element::ElementType;
use super::file::Model;
use super::lower::Lowered;
use super::schedule::schedule;
use super::value::Value;
use crate::frontend::onnx::node;
use anyhow::Result;
use std::collections::{HashMap, HashSet};
use tract_onnx::pb::tensor_proto::DataType;
use tract_onnx::pb::{AttributeProto, GraphProto, ModelProto, NodeProto, OperatorSetIdProto, TensorProto};

pub fn for_tract(model: Model, lowered: &Lowered) -> Result<ModelProto> {
    let Lowered { inputs, values, expansions, .. } = lowered;
    let Model { mut graph, opset, .. } = model;
    let plain =
        |node: &NodeProto| expansions.get(&node.output).cloned().unwrap_or_else(|| vec![node.clone()]);
    let nodes: Vec<_> = schedule(&graph)?.into_iter().flat_map(plain).collect();
    graph.node.clear();
    graph.input.retain(|listed| inputs.iter().any(|input| input.name == listed.name));
    // Classes may have become indices, and maps tensors.
    graph.output.iter_mut().for_each(|output| output.r#type = None);
    for node in nodes {
        let mut expansion = Expansion { graph: &mut graph, node: &node, opset, values };
        match node.op_type.as_str() {
            "QuantizeLinear" => expansion.quantize_linear()?,
            "DequantizeLinear" => expansion.dequantize_linear(),
            "Quant" | "IntQuant" => expansion.quant(),
            "Cast" if expansion.int("to", 0) == DataType::Bfloat16 as i64 => expansion.cast_to_bfloat16(),
            "Cast" if expansion.int("to", 0) == DataType::Int64 as i64 => {
                expansion.cast_to_int64(&node.input[0])
            }
            "Shape" | "Size" | "Range" => expansion.sizes(),
            "ConvTranspose" => expansion.conv_transpose(),
            "MaxPool" | "AveragePool" => expansion.pool(),
            "Pad" => expansion.pad(),
            "Resize" | "Upsample" => expansion.resize()?,
            _ => graph.node.push(node),
        }
    }
    // tract needs unique names, and loads even the initializers that nothing reads.
    for (index, node) in graph.node.iter_mut().enumerate() {
        node.name = format!("{}#{index}", node.name);
    }
    let read: HashSet<_> = graph.node.iter().flat_map(|node| &node.input).collect();
    graph.initializer.retain(|initializer| read.contains(&initializer.name));
    let opset_import = vec![OperatorSetIdProto { domain: String::new(), version: opset }];
    Ok(ModelProto { graph: Some(graph), opset_import, ..Default::default() })
}

/// Appends the nodes that stand for `node` to a graph.
struct Expansion<'a> {
    graph: &'a mut GraphProto,
    node: &'a NodeProto,
    opset: i64,
    values: &'a HashMap<String, Value>,
}

impl<'a> Expansion<'a> {
    fn attribute(&self, name: &str) -> Option<&'a AttributeProto> {
        node::attribute(self.node, name)
    }

    fn int(&self, name: &str, default: i64) -> i64 {
        self.attribute(name).map_or(default, |found| found.i)
    }

    fn constant(&self, index: usize) -> Option<&'a Constant> {
        match self.values.get(self.node.input.get(index)?)? {
            Value::Constant(constant) if !constant.data.is_empty() => Some(constant),
            _ => None,
        }
    }

    fn store(&mut self, dims: &[usize], float_data: Vec<f32>) -> String {
        self.store_as(dims, DataType::Float, TensorProto { float_data, ..Default::default() })
    }

    fn store_as(&mut self, dims: &[usize], data_type: DataType, data: TensorProto) -> String {
        let name = format!("#constant{}", self.graph.initializer.len());
        let dims = dims.iter().map(|&size| size as i64).collect();
        self.graph.initializer.push(TensorProto {
            name: name.clone(),
            dims,
            data_type: data_type as i32,
            ..data
        });
        name
    }

    fn emit(&mut self, op_type: &str, inputs: &[&str]) -> String {
        let output = format!("#step{}", self.graph.node.len());
        self.graph.node.push(NodeProto {
            op_type: op_type.to_owned(),
            input: inputs.iter().map(|&input| input.to_owned()).collect(),
            output: vec![output.clone()],
            ..Default::default()
        });
        output
    }

    fn last(&mut self) -> &mut NodeProto {
        self.graph.node.last_mut().expect("a step has been added")
    }

    fn cast(&mut self, input: &str, to: DataType) -> String {
        let output = self.emit("Cast", &[input]);
        self.last().attribute.push(attribute::int("to", to as i64));
        output
    }

    /// tract lacks the type. A constant is taken as the importer rounded it, and a variable is not rounded.
    fn cast_to_bfloat16(&mut self) {
        let floats = match &self.values[&self.node.output[0]] {
            Value::Constant(rounded) => self.store(&rounded.dims, rounded.floats()),
            Value::Variable(..) => self.node.input[0].clone(),
        };
        self.cast(&floats, DataType::Float);
        self.finish();
    }

    /// tract's own `Cast` makes symbolic sizes of such integers, which many of its operators refuse.
    fn cast_to_int64(&mut self, input: &str) {
        let like =
            self.store_as(&[], DataType::Int64, TensorProto { int64_data: vec![0], ..Default::default() });
        self.emit("CastLike", &[input, &like]);
        self.finish();
    }

    /// For an operator that may give symbolic sizes too.
    fn sizes(&mut self) {
        self.graph.node.push(self.node.clone());
        let is_long = |sizes: &Constant| sizes.element_type == ElementType::integer(64, true);
        if matches!(self.values.get(&self.node.output[0]), Some(Value::Constant(sizes)) if is_long(sizes)) {
            let symbolic = format!("#step{}", self.graph.node.len() - 1);
            self.last().output = vec![symbolic.clone()];
            self.cast_to_int64(&symbolic);
        }
    }

    /// Gives the last step the node's own output.
    fn finish(&mut self) {
        self.last().output = self.node.output.clone();
    }
}
