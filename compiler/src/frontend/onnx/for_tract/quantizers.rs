//! Quantizers in float arithmetic. tract lacks `Quant`, and turns QDQ pairs into integer kernels that
//! give other results.

use super::Expansion;
use crate::frontend::onnx::constant::Constant;
use crate::frontend::onnx::decode::{data_type, describe};
use crate::frontend::onnx::element::ElementType;
use anyhow::{Result, bail};
use tract_onnx::pb::tensor_proto::DataType;

impl Expansion<'_> {
    pub fn quantize_linear(&mut self) -> Result<()> {
        let element_type = match self.int("output_dtype", 0) {
            0 => self.constant(2).map_or(ElementType::integer(8, false), |zero| zero.element_type.widened()),
            code => describe(data_type(code)?)?.0,
        };
        let Some([low, high]) = element_type.range() else { bail!("a quantizer's type is not an integer") };
        let [scale, zero] = [1, 2].map(|index| self.along_axis(index));
        let codes = self.encode(&scale, &zero, low, high);
        self.cast(&codes, DataType::Int32);
        self.finish();
        Ok(())
    }

    pub fn dequantize_linear(&mut self) {
        let [scale, zero] = [1, 2].map(|index| self.along_axis(index));
        // tract cannot load 4-bit integers.
        let codes = match self.constant(0).filter(|codes| codes.element_type.bits() <= Some(4)) {
            Some(codes) => self.store(&codes.dims, codes.floats()),
            None => self.cast(&self.node.input[0], DataType::Float),
        };
        self.decode(&codes, &scale, &zero);
        self.finish();
    }

    pub fn quant(&mut self) {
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
}
