//! Makes the ONNX nodes that stand for another.

use super::attribute;
use super::node::name;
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

    pub fn with_number(&mut self, op_type: &str, input: &str, number: f32) -> String {
        let number = self.floats(&[], &[number]);
        self.op(op_type, &[input, &number])
    }

    /// `input` plus `term`, if there is one.
    pub fn plus(&mut self, input: String, term: Option<&str>) -> String {
        term.map(|term| self.op("Add", &[&input, term])).unwrap_or(input)
    }

    pub fn reshape(&mut self, input: &str, dims: &[usize]) -> String {
        let dims = self.ints(&Vec::from_iter(dims.iter().map(|&size| size as i64)));
        self.op("Reshape", &[input, &dims])
    }

    pub fn transpose(&mut self, input: &str, perm: &[i64]) -> String {
        self.with("Transpose", &[input], vec![attribute::ints("perm", perm.to_vec())])
    }

    pub fn concat(&mut self, parts: &[String], axis: i64) -> String {
        self.with(
            "Concat",
            &Vec::from_iter(parts.iter().map(String::as_str)),
            vec![attribute::int("axis", axis)],
        )
    }

    /// The slices at `places` along `axis`.
    pub fn pick(&mut self, input: &str, axis: i64, places: impl Iterator<Item = usize>) -> String {
        let places = self.ints(&Vec::from_iter(places.map(|place| place as i64)));
        self.with("Gather", &[input, &places], vec![attribute::int("axis", axis)])
    }

    /// One slice, without that axis.
    pub fn at(&mut self, input: &str, axis: i64, place: usize) -> String {
        let place = self.int(place as i64);
        self.with("Gather", &[input, &place], vec![attribute::int("axis", axis)])
    }

    /// The floats 0, 1, 2 and so on.
    pub fn count(&mut self, length: usize) -> String {
        self.floats(&[length], &Vec::from_iter((0..length).map(|place| place as f32)))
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

    pub fn int(&mut self, value: i64) -> String {
        self.constant(TensorProto {
            data_type: DataType::Int64 as i32,
            int64_data: vec![value],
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

    /// The nodes, with `results` as the replaced node's outputs. An empty one is left undefined.
    pub fn finish(mut self, results: &[&str]) -> Vec<NodeProto> {
        for (result, output) in results
            .iter()
            .zip(&self.replaced.output)
            .filter(|(result, output)| !result.is_empty() && !output.is_empty())
        {
            self.op("Identity", &[result]);
            self.nodes.iter_mut().rev().take(1).for_each(|last| last.output = vec![output.clone()]);
        }
        self.nodes
    }
}
