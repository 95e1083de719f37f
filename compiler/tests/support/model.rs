//! Builds an ONNX model node by node.

use prost::Message;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use std::ops::Range;
use tempfile::NamedTempFile;
use tract_onnx::pb::attribute_proto::AttributeType;
use tract_onnx::pb::tensor_proto::DataType;
use tract_onnx::pb::tensor_shape_proto::{Dimension, dimension};
use tract_onnx::pb::*;

/// The name of every model's input.
pub const INPUT: &str = "input";

pub struct Model {
    pub graph: GraphProto,
    pub opset: i64,
    /// The input's shape, with the batch axis; a negative size is symbolic.
    pub input_dims: Vec<i64>,
    pub rng: StdRng,
}

impl Model {
    pub fn new(input_dims: &[i64]) -> Self {
        Self::seeded(input_dims, 0)
    }

    pub fn seeded(input_dims: &[i64], seed: u64) -> Self {
        let graph = GraphProto { name: "test".into(), ..Default::default() };
        let mut model =
            Self { graph, opset: 18, input_dims: input_dims.to_vec(), rng: StdRng::seed_from_u64(seed) };
        model.set_input_type(DataType::Float);
        model
    }

    pub fn set_input_type(&mut self, data_type: DataType) {
        let dimension = |(axis, &size): (usize, &i64)| {
            let value = match size {
                ..0 => dimension::Value::DimParam(format!("n{axis}")),
                _ => dimension::Value::DimValue(size),
            };
            Dimension { value: Some(value), ..Default::default() }
        };
        let shape = TensorShapeProto { dim: self.input_dims.iter().enumerate().map(dimension).collect() };
        self.graph.input = vec![value_info(INPUT, data_type, Some(shape))];
    }

    /// Adds a further input, and gives its name.
    pub fn input(&mut self, name: &str, dims: &[i64]) -> String {
        self.graph.input.extend(
            Self::new(dims)
                .graph
                .input
                .into_iter()
                .map(|input| ValueInfoProto { name: name.into(), ..input }),
        );
        name.into()
    }

    /// Starts a node, which [`Node::add`] completes.
    pub fn node(&mut self, op_type: &str, inputs: &[&str]) -> Node<'_> {
        let name = format!("{}{}", op_type.to_lowercase(), self.graph.node.len());
        let input = inputs.iter().map(|&input| input.to_owned()).collect();
        Node { proto: NodeProto { name, op_type: op_type.into(), input, ..Default::default() }, model: self }
    }

    /// Adds a node without attributes, and gives its output.
    pub fn op(&mut self, op_type: &str, inputs: &[&str]) -> String {
        self.node(op_type, inputs).add()
    }

    /// Starts a convolution with random filters of shape `dims` and a random bias.
    pub fn conv(&mut self, x: &str, dims: &[i64]) -> Node<'_> {
        let weights = self.weights(dims, dims[1..].iter().product());
        let bias = self.uniform(&dims[..1], -0.5..0.5);
        self.node("Conv", &[x, &weights, &bias])
    }

    /// Adds a dense layer with random weights and bias.
    pub fn dense(&mut self, x: &str, inputs: i64, outputs: i64) -> String {
        let weights = self.weights(&[outputs, inputs], inputs);
        let bias = self.uniform(&[outputs], -0.5..0.5);
        self.node("Gemm", &[x, &weights, &bias]).int("transB", 1).add()
    }

    /// Flattens, and has one hidden layer.
    pub fn two_layers(&mut self, x: &str, inputs: i64, outputs: i64) -> String {
        let flat = self.op("Flatten", &[x]);
        let hidden = self.dense(&flat, inputs, 24);
        let hidden = self.op("Relu", &[&hidden]);
        self.dense(&hidden, 24, outputs)
    }

    pub fn with_constant(&mut self, op_type: &str, x: &str, dims: &[i64], values: &[f32]) -> String {
        let constant = self.floats(dims, values);
        self.op(op_type, &[x, &constant])
    }

    /// QONNX's quantizer.
    pub fn quant(&mut self, x: &str, step: f32, bits: f32, signed: bool, narrow: bool) -> String {
        let [step, zero, bits] = [step, 0.0, bits].map(|value| self.scalar(value));
        let node = self.node("Quant", &[x, &step, &zero, &bits]).domain("qonnx.custom_op.general");
        node.int("signed", signed.into()).int("narrow", narrow.into()).text("rounding_mode", "ROUND").add()
    }

    /// Adds a batch normalization with random statistics and gains of either sign.
    pub fn batch_norm(&mut self, x: &str, channels: i64) -> String {
        let ranges = [-1.5..1.5, -0.5..0.5, -0.5..0.5, 0.5..2.0];
        let [gain, bias, mean, variance] = ranges.map(|range| self.uniform(&[channels], range));
        self.op("BatchNormalization", &[x, &gain, &bias, &mean, &variance])
    }

    /// Adds an initializer, and gives its name.
    pub fn tensor(&mut self, dims: &[i64], data_type: DataType, data: TensorProto) -> String {
        let name = format!("constant{}", self.graph.initializer.len());
        let tensor =
            TensorProto { name: name.clone(), dims: dims.to_vec(), data_type: data_type as i32, ..data };
        self.graph.initializer.push(tensor);
        name
    }

    pub fn raw(&mut self, dims: &[i64], data_type: DataType, raw_data: Vec<u8>) -> String {
        self.tensor(dims, data_type, TensorProto { raw_data, ..Default::default() })
    }

    pub fn floats(&mut self, dims: &[i64], values: &[f32]) -> String {
        self.raw(dims, DataType::Float, values.iter().flat_map(|value| value.to_le_bytes()).collect())
    }

    pub fn scalar(&mut self, value: f32) -> String {
        self.floats(&[], &[value])
    }

    pub fn ints(&mut self, values: &[i64]) -> String {
        let data = TensorProto { int64_data: values.to_vec(), ..Default::default() };
        self.tensor(&[values.len() as i64], DataType::Int64, data)
    }

    pub fn draw(&mut self, count: i64, range: Range<f32>) -> Vec<f32> {
        (0..count).map(|_| self.rng.random_range(range.clone())).collect()
    }

    pub fn uniform(&mut self, dims: &[i64], range: Range<f32>) -> String {
        let values = self.draw(dims.iter().product(), range);
        self.floats(dims, &values)
    }

    /// Random weights that keep the variance of sums of `fan_in` products.
    pub fn weights(&mut self, dims: &[i64], fan_in: i64) -> String {
        let bound = (3.0 / fan_in as f32).sqrt();
        self.uniform(dims, -bound..bound)
    }

    pub fn output(&mut self, tensor: &str) -> &mut Self {
        self.graph.output.push(value_info(tensor, DataType::Float, None));
        self
    }

    /// Inputs between -2 and 2, each one row of the batch.
    pub fn random_inputs(&mut self, count: usize) -> Vec<Vec<f32>> {
        (0..count).map(|_| self.draw(self.input_dims[1..].iter().product(), -2.0..2.0)).collect()
    }

    pub fn bytes(&self) -> Vec<u8> {
        let opset_import = vec![OperatorSetIdProto { domain: String::new(), version: self.opset }];
        ModelProto { ir_version: 8, opset_import, graph: Some(self.graph.clone()), ..Default::default() }
            .encode_to_vec()
    }

    /// Writes the model to a file that lasts as long as the result.
    pub fn save(&self) -> NamedTempFile {
        let file = NamedTempFile::with_suffix(".onnx").unwrap();
        std::fs::write(&file, self.bytes()).unwrap();
        file
    }
}

fn value_info(name: &str, data_type: DataType, shape: Option<TensorShapeProto>) -> ValueInfoProto {
    let tensor = type_proto::Value::TensorType(type_proto::Tensor { elem_type: data_type as i32, shape });
    let r#type = Some(TypeProto { value: Some(tensor), ..Default::default() });
    ValueInfoProto { name: name.into(), r#type, ..Default::default() }
}

#[must_use]
pub struct Node<'a> {
    model: &'a mut Model,
    proto: NodeProto,
}

impl Node<'_> {
    fn attribute(mut self, name: &str, r#type: AttributeType, value: AttributeProto) -> Self {
        self.proto.attribute.push(AttributeProto { name: name.into(), r#type: r#type as i32, ..value });
        self
    }

    pub fn int(self, name: &str, i: i64) -> Self {
        self.attribute(name, AttributeType::Int, AttributeProto { i, ..Default::default() })
    }

    pub fn ints(self, name: &str, ints: &[i64]) -> Self {
        self.attribute(
            name,
            AttributeType::Ints,
            AttributeProto { ints: ints.to_vec(), ..Default::default() },
        )
    }

    pub fn float(self, name: &str, f: f32) -> Self {
        self.attribute(name, AttributeType::Float, AttributeProto { f, ..Default::default() })
    }

    pub fn text(self, name: &str, text: &str) -> Self {
        self.attribute(name, AttributeType::String, AttributeProto { s: text.into(), ..Default::default() })
    }

    pub fn floats(self, name: &str, floats: &[f32]) -> Self {
        let value = AttributeProto { floats: floats.to_vec(), ..Default::default() };
        self.attribute(name, AttributeType::Floats, value)
    }

    pub fn texts(self, name: &str, texts: &[&str]) -> Self {
        let strings = texts.iter().map(|&text| text.into()).collect();
        self.attribute(name, AttributeType::Strings, AttributeProto { strings, ..Default::default() })
    }

    pub fn domain(mut self, domain: &str) -> Self {
        self.proto.domain = domain.into();
        self
    }

    /// Adds the node, and gives its output.
    pub fn add(self) -> String {
        let [output] = self.add_with_outputs();
        output
    }

    pub fn add_with_outputs<const N: usize>(mut self) -> [String; N] {
        let outputs: [String; N] = std::array::from_fn(|index| format!("{}:{index}", self.proto.name));
        self.proto.output = outputs.to_vec();
        self.model.graph.node.push(self.proto);
        outputs
    }
}
