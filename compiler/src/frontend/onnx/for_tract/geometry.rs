//! Windows, pads and resizes, in forms that tract reads as the specification and onnxruntime do.

use super::Expansion;
use crate::frontend::onnx::attribute::{self, COUNT_WHOLE_KERNEL};
use crate::frontend::onnx::call::Call;
use crate::frontend::onnx::ops::picks_that_tract_misses;
use crate::frontend::onnx::value::{Deferred, Value};
use anyhow::Result;
use tract_onnx::pb::tensor_proto::DataType;
use tract_onnx::pb::{NodeProto, TensorProto};

impl Expansion<'_> {
    /// tract misreads `output_shape` and `auto_pad`, so they become pads, by the specification's formula.
    pub fn conv_transpose(&mut self) {
        let mode = self.text("auto_pad");
        if !mode.starts_with("SAME") && self.attribute("output_shape").is_none() {
            return self.graph.node.push(self.without(&["auto_pad"]));
        }
        let (inputs, kernel) =
            (self.spatial_dims(&self.node.input[0]), self.spatial_dims(&self.node.input[1]));
        let rank = kernel.len();
        let (strides, dilations) = (self.ints("strides", rank, 1), self.ints("dilations", rank, 1));
        let (mut pads, mut extras) = (vec![0; 2 * rank], self.ints("output_padding", rank, 0));
        for axis in 0..rank {
            let whole =
                strides[axis] * (inputs[axis] - 1) + extras[axis] + (kernel[axis] - 1) * dilations[axis] + 1;
            let wanted = match self.attribute("output_shape") {
                Some(shape) => shape.ints[shape.ints.len() - rank + axis],
                None => inputs[axis] * strides[axis],
            };
            let total = (whole - wanted).max(0);
            pads[axis] = if mode == "SAME_UPPER" { total / 2 } else { total - total / 2 };
            pads[rank + axis] = total - pads[axis];
            extras[axis] += (wanted - whole).max(0);
        }
        let mut node = self.without(&["auto_pad", "output_shape", "output_padding", "pads"]);
        node.attribute.extend([attribute::ints("pads", pads), attribute::ints("output_padding", extras)]);
        self.graph.node.push(node);
    }

    /// tract ignores `ceil_mode` beside `auto_pad`, and never counts the cells that it adds.
    pub fn pool(&mut self) {
        let mut node = self.without(&[COUNT_WHOLE_KERNEL]);
        let mode = self.text("auto_pad");
        if mode == "VALID" {
            node = self.without(&[COUNT_WHOLE_KERNEL, "auto_pad"]);
        }
        if self.attribute(COUNT_WHOLE_KERNEL).is_some() && !mode.starts_with("SAME") {
            let (inputs, outputs) = (self.spatial_dims(&node.input[0]), self.spatial_dims(&node.output[0]));
            let rank = inputs.len();
            let [kernel, strides, dilations] =
                ["kernel_shape", "strides", "dilations"].map(|name| self.ints(name, rank, 1));
            let mut pads = self.ints("pads", 2 * rank, 0);
            for axis in 0..rank {
                let reach = (outputs[axis] - 1) * strides[axis] + (kernel[axis] - 1) * dilations[axis] + 1;
                pads[rank + axis] = (reach - pads[axis] - inputs[axis]).max(0);
            }
            node = self.without(&[COUNT_WHOLE_KERNEL, "auto_pad", "ceil_mode", "pads"]);
            node.attribute.push(attribute::ints("pads", pads));
        }
        self.graph.node.push(node);
    }

    /// tract pads with a value whenever there is one, whatever the mode.
    pub fn pad(&mut self) {
        let mut node = self.node.clone();
        if !matches!(&*self.text("mode"), "" | "CONSTANT") {
            node = self.without(&["value"]);
            node.input.iter_mut().skip(2).take(1).for_each(String::clear);
        }
        self.push_on_floats(node, &[0, 2]);
    }

    pub fn resize(&mut self) -> Result<()> {
        let operands =
            self.node.input.iter().map(|input| self.values.get(input).cloned().map(Into::into)).collect();
        let Some(picks) = picks_that_tract_misses(&Call::new(self.node, self.opset, false, operands)?)?
        else {
            self.push_on_floats(self.node.clone(), &[0]);
            return Ok(());
        };
        let mut result = self.emit("Identity", &[&self.node.input[0]]);
        for (axis, int64_data) in picks {
            let dims = [int64_data.len()];
            let indices =
                self.store_as(&dims, DataType::Int64, TensorProto { int64_data, ..Default::default() });
            result = self.emit("Gather", &[&result, &indices]);
            self.last().attribute.push(attribute::int("axis", axis as i64));
        }
        self.finish();
        Ok(())
    }

    /// Adds `node`. If it works on integers, these `operands` become floats and its result is rounded.
    fn push_on_floats(&mut self, mut node: NodeProto, operands: &[usize]) {
        if !matches!(self.values[&node.input[0]], Value::Variable(_, Deferred { encoding: Some(_), .. })) {
            return self.graph.node.push(node);
        }
        for (at, input) in node.input.iter_mut().enumerate() {
            if operands.contains(&at) && !input.is_empty() {
                *input = self.cast(input, DataType::Float);
            }
        }
        let result = self.emit(&node.op_type, &Vec::from_iter(node.input.iter().map(String::as_str)));
        self.last().attribute = node.attribute;
        let rounded = self.emit("Round", &[&result]);
        self.cast(&rounded, DataType::Int32);
        self.finish();
    }

    /// A copy of the node without these attributes.
    fn without(&self, names: &[&str]) -> NodeProto {
        let mut node = self.node.clone();
        node.attribute.retain(|attribute| !names.contains(&&*attribute.name));
        node
    }

    /// In capitals; empty if the attribute is absent.
    fn text(&self, name: &str) -> String {
        self.attribute(name).map_or(String::new(), |found| String::from_utf8_lossy(&found.s).to_uppercase())
    }

    fn ints(&self, name: &str, length: usize, default: i64) -> Vec<i64> {
        self.attribute(name).map_or(vec![default; length], |found| found.ints.clone())
    }

    /// The sizes after the batch and the channels.
    fn spatial_dims(&self, tensor: &str) -> Vec<i64> {
        self.values[tensor].dims()[2..].iter().map(|&size| size as i64).collect()
    }
}
