//! Rewrites a model into one that tract runs as the ONNX and QONNX definitions say.
//!
//! tract lacks `Quant`, and turns QDQ pairs into integer kernels that give other results, so
//! quantizers are spelled out in float arithmetic. Lowering has already checked their operands.

use super::constant::{Constant, ElementType};
use super::decode::{data_type, describe};
use super::file::Model;
use super::schedule::schedule;
use super::signature::Signature;
use super::value::Value;
use anyhow::{Result, bail};
use std::collections::{HashMap, HashSet};
use tract_onnx::pb::attribute_proto::AttributeType;
use tract_onnx::pb::tensor_proto::DataType;
use tract_onnx::pb::{AttributeProto, GraphProto, ModelProto, NodeProto, OperatorSetIdProto, TensorProto};

pub fn for_tract(model: Model, inputs: &[Signature], values: &HashMap<String, Value>) -> Result<ModelProto> {
    let Model { mut graph, opset, .. } = model;
    let nodes: Vec<_> = schedule(&graph)?.into_iter().cloned().collect();
    graph.node.clear();
    graph.input.retain(|listed| inputs.iter().any(|input| input.name == listed.name));
    for node in nodes {
        let mut expansion = Expansion { graph: &mut graph, node: &node, values };
        match node.op_type.as_str() {
            "QuantizeLinear" => expansion.quantize_linear()?,
            "DequantizeLinear" => expansion.dequantize_linear(),
            "Quant" | "IntQuant" => expansion.quant(),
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

/// Appends the steps of one quantizer to a graph.
struct Expansion<'a> {
    graph: &'a mut GraphProto,
    node: &'a NodeProto,
    values: &'a HashMap<String, Value>,
}

impl<'a> Expansion<'a> {
    fn quantize_linear(&mut self) -> Result<()> {
        let element_type = match self.int("output_dtype", 0) {
            0 => self.constant(2).map_or(ElementType::integer(8, false), |zero| zero.element_type),
            code => describe(data_type(code)?)?.0,
        };
        let ElementType::Integer { low, high } = element_type else {
            bail!("a quantizer's type is not an integer")
        };
        let [scale, zero] = [1, 2].map(|index| self.along_axis(index));
        let codes = self.encode(&scale, &zero, low, high);
        self.cast(&codes, DataType::Int32);
        self.finish();
        Ok(())
    }

    fn dequantize_linear(&mut self) {
        let [scale, zero] = [1, 2].map(|index| self.along_axis(index));
        // tract cannot load 4-bit integers.
        let codes = match self.constant(0).filter(|codes| codes.element_type.bits() <= Some(4)) {
            Some(codes) => self.store(&codes.dims, codes.floats()),
            None => self.cast(&self.node.input[0], DataType::Float),
        };
        self.decode(&codes, &scale, &zero);
        self.finish();
    }

    fn quant(&mut self) {
        let [scale, zero] = [1, 2].map(|index| self.cast(&self.node.input[index], DataType::Float));
        let levels = self.constant(3).map_or(0.0, |bits| bits.data[0].exp2());
        let narrow = f64::from(self.int("narrow", 0) != 0);
        let (low, high) = match self.int("signed", 1) {
            0 => (0.0, levels - 1.0 - narrow),
            _ => (narrow - levels / 2.0, levels / 2.0 - 1.0),
        };
        let codes = self.encode(&scale, &zero, low, high);
        self.decode(&codes, &scale, &zero);
        self.finish();
    }

    fn encode(&mut self, scale: &str, zero: &str, low: f64, high: f64) -> String {
        let [low, high] = [low, high].map(|bound| self.store(&[], vec![bound as f32]));
        let steps = self.emit("Div", &[&self.node.input[0], scale]);
        let rounded = self.emit("Round", &[&steps]);
        let steps = [("Add", zero), ("Max", &low), ("Min", &high)];
        steps.into_iter().fold(rounded, |value, (op_type, operand)| self.emit(op_type, &[&value, operand]))
    }

    fn decode(&mut self, codes: &str, scale: &str, zero: &str) {
        let steps = self.emit("Sub", &[codes, zero]);
        self.emit("Mul", &[&steps, scale]);
    }

    fn int(&self, name: &str, default: i64) -> i64 {
        self.node.attribute.iter().find(|attribute| attribute.name == name).map_or(default, |found| found.i)
    }

    fn constant(&self, index: usize) -> Option<&'a Constant> {
        match self.values.get(self.node.input.get(index)?)? {
            Value::Constant(constant) if !constant.data.is_empty() => Some(constant),
            _ => None,
        }
    }

    /// A scale or zero point, shaped to broadcast along the node's axis.
    fn along_axis(&mut self, index: usize) -> String {
        let values = self.constant(index).map_or(vec![0.0], Constant::floats);
        if values.len() == 1 {
            return self.store(&[], values);
        }
        let mut dims = vec![1; self.values[&self.node.input[0]].dims().len()];
        let axis = self.int("axis", 1).rem_euclid(dims.len() as i64);
        dims[axis as usize] = values.len();
        self.store(&dims, values)
    }

    fn store(&mut self, dims: &[usize], float_data: Vec<f32>) -> String {
        let name = format!("#constant{}", self.graph.initializer.len());
        self.graph.initializer.push(TensorProto {
            name: name.clone(),
            dims: dims.iter().map(|&size| size as i64).collect(),
            data_type: DataType::Float as i32,
            float_data,
            ..Default::default()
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
        let r#type = AttributeType::Int as i32;
        self.last().attribute.push(AttributeProto {
            name: "to".into(),
            r#type,
            i: to as i64,
            ..Default::default()
        });
        output
    }

    /// Gives the last step the node's own output.
    fn finish(&mut self) {
        self.last().output = self.node.output.clone();
    }
}
