//! Makes the ONNX nodes that stand for another.

use super::attribute;
use super::schedule::name;
use tract_onnx::pb::attribute_proto::AttributeType;
use tract_onnx::pb::tensor_proto::DataType;
use tract_onnx::pb::{AttributeProto, NodeProto, TensorProto};

pub struct Emitter<'a> {
    replaced: &'a NodeProto,
    opset: i64,
    nodes: Vec<NodeProto>,
}

impl<'a> Emitter<'a> {
    pub fn new(replaced: &'a NodeProto, opset: i64) -> Self {
        Self { replaced, opset, nodes: Vec::new() }
    }

    /// Adds a node, and returns the name of its result.
    pub fn with(&mut self, op_type: &str, inputs: &[&str], attribute: Vec<AttributeProto>) -> String {
        let result = format!("{}#{}", self.replaced.output.join("#"), self.nodes.len());
        self.nodes.push(NodeProto {
            name: name(self.replaced).into(),
            op_type: op_type.into(),
            input: inputs.iter().map(|&input| input.into()).collect(),
            output: vec![result.clone()],
            attribute,
            ..Default::default()
        });
        result
    }

    pub fn op(&mut self, op_type: &str, inputs: &[&str]) -> String {
        self.with(op_type, inputs, Vec::new())
    }

    /// For an operator whose axes are an attribute before the opset `since`, and an input from then on.
    pub fn along(&mut self, op_type: &str, input: &str, axes: &[i64], since: i64) -> String {
        if self.opset < since {
            return self.with(op_type, &[input], vec![attribute::ints("axes", axes.to_vec())]);
        }
        let axes = self.ints(axes);
        self.op(op_type, &[input, &axes])
    }

    pub fn cast(&mut self, input: &str, to: DataType) -> String {
        self.with("Cast", &[input], vec![attribute::int("to", to as i64)])
    }

    pub fn floats(&mut self, dims: &[usize], values: &[f32]) -> String {
        let dims = dims.iter().map(|&size| size as i64).collect();
        self.constant(TensorProto {
            dims,
            data_type: DataType::Float as i32,
            float_data: values.to_vec(),
            ..Default::default()
        })
    }

    pub fn ints(&mut self, values: &[i64]) -> String {
        let dims = vec![values.len() as i64];
        self.constant(TensorProto {
            dims,
            data_type: DataType::Int64 as i32,
            int64_data: values.to_vec(),
            ..Default::default()
        })
    }

    fn constant(&mut self, tensor: TensorProto) -> String {
        let value = AttributeProto {
            name: "value".into(),
            r#type: AttributeType::Tensor as i32,
            t: Some(tensor),
            ..Default::default()
        };
        self.with("Constant", &[], vec![value])
    }

    /// The nodes, with `results` as the replaced node's outputs.
    pub fn finish(mut self, results: &[&str]) -> Vec<NodeProto> {
        for (result, output) in
            results.iter().zip(&self.replaced.output).filter(|(_, output)| !output.is_empty())
        {
            self.op("Identity", &[result]);
            self.nodes.iter_mut().rev().take(1).for_each(|last| last.output = vec![output.clone()]);
        }
        self.nodes
    }
}
