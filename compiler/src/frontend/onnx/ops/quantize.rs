//! Casts, and the quantizers of models that were quantized before they came here.

use crate::frontend::float::Curve;
use crate::frontend::onnx::builder::Builder;
use crate::frontend::onnx::call::{Call, axis};
use crate::frontend::onnx::constant::{Constant, ElementType, broadcast_dims};
use crate::frontend::onnx::decode::{data_type, describe};
use crate::frontend::onnx::value::{Deferred, Encoding, Value};
use anyhow::{Context, Result, bail, ensure};
use tract_onnx::pb::tensor_proto::DataType;
use tract_onnx::prelude::f16;
use ufo_ir::format::Tail;

/// Wider levels are no longer whole numbers in a float.
const MAX_ACTIVATION_BITS: u32 = 24;

pub fn cast(builder: &mut Builder, call: &Call) -> Result<Value> {
    let to = data_type(call.int("to")?.context("it names no type")?)?;
    match (convert(builder, call, describe(to)?.0)?, to) {
        (Value::Constant(constant), DataType::Float16) => {
            Ok(constant.map(ElementType::Float, |x| f16::from_f64(x).to_f64()).into())
        }
        (value, _) => Ok(value),
    }
}

pub fn cast_like(builder: &mut Builder, call: &Call) -> Result<Value> {
    let element_type = match call.value(1)? {
        Value::Constant(constant) => constant.element_type,
        Value::Variable(_, Deferred { encoding: None, .. }) => ElementType::Float,
        Value::Variable(..) => bail!("it casts to the type of an integer tensor; use Cast"),
    };
    convert(builder, call, element_type)
}

fn convert(builder: &mut Builder, call: &Call, element_type: ElementType) -> Result<Value> {
    // These concern 8-bit floats, which are refused.
    call.without_effect(&["saturate", "round_mode"]);
    Ok(match (call.value(0)?, element_type) {
        (Value::Constant(constant), ElementType::Float) => {
            let trained_bits = constant.trained_bits;
            Constant { trained_bits, ..constant.map(element_type, |x| x) }.into()
        }
        (Value::Constant(constant), ElementType::BOOL) => {
            constant.map(element_type, |x| f64::from(x != 0.0)).into()
        }
        // Saturating keeps "to the end of the axis" what it is in a narrower type.
        (Value::Constant(constant), ElementType::Integer { low, high }) => {
            let fits = element_type.bits() >= Some(32)
                || constant.data.iter().all(|x| (low..=high).contains(&x.trunc()));
            ensure!(fits, "a constant does not fit the type that it is cast to");
            constant.map(element_type, |x| x.clamp(low, high)).into()
        }
        (
            indices @ Value::Variable(_, Deferred { tail: Tail::ArgMax { size, .. }, .. }),
            ElementType::Integer { high, .. },
        ) if *size as f64 <= high + 1.0 => indices.clone(),
        (variable, ElementType::Float) => as_float(builder, variable)?,
        _ => bail!("it casts a tensor that depends on the input to integers; only float types are supported"),
    })
}

/// An integer tensor's values as real numbers; anything else as it is.
pub fn as_float(builder: &mut Builder, x: &Value) -> Result<Value> {
    recode(builder, x, Encoding::UNIT)
}

/// The real numbers that the integers of `x` stand for under `wanted`.
fn recode(builder: &mut Builder, x: &Value, wanted: Encoding) -> Result<Value> {
    let Value::Variable(tensor, deferred @ Deferred { encoding: Some(held), tail }) = x else {
        return Ok(x.clone());
    };
    if *held == wanted {
        return Ok(Value::Variable(tensor.clone(), Deferred { tail: *tail, encoding: None }));
    }
    deferred.ensure_no_tail()?;
    let shift = (held.zero as f32 - wanted.zero as f32) * wanted.step;
    Ok(builder.curve(tensor, Curve::X.affine(wanted.step / held.step, shift))?.into())
}

/// A quantizer's steps and zero points, shaped to broadcast against its operand.
struct Quantization {
    step: Constant,
    zero: Constant,
}

impl Quantization {
    fn new(step: Constant, zero: Constant) -> Result<Self> {
        let sound = step.floats().iter().all(|step| step.is_finite() && *step > 0.0);
        ensure!(sound, "a scale is not a positive number; quantize the model again");
        Ok(Self { step, zero })
    }

    /// The grid of a `QuantizeLinear` or `DequantizeLinear`.
    fn of_qdq(call: &Call) -> Result<Self> {
        let (rank, along) = (call.value(0)?.dims().len(), call.int("axis")?.unwrap_or(1));
        ensure!(
            call.int("block_size")?.unwrap_or(0) == 0,
            "blocks are not supported; quantize per tensor or channel"
        );
        let shaped = |values: &Constant| match values.data.len() {
            1 => values.reshape(&[]),
            count => values.reshape(&[vec![count], vec![1; rank - axis(along, rank)? - 1]].concat()),
        };
        let zero = call.optional_constant(2)?.map_or(Ok(Constant::scalar(0.0)), shaped)?;
        Self::new(shaped(call.constant(1)?)?, zero)
    }

    fn single(&self) -> Result<Encoding> {
        let only =
            |values: &Constant| values.data.first().copied().filter(|x| values.data.iter().all(|y| x == y));
        let (Some(step), Some(zero)) = (only(&self.step), only(&self.zero)) else {
            bail!("it has a scale per channel, which only weights may have; quantize activations per tensor");
        };
        ensure!(
            zero.fract() == 0.0 && zero.abs() < f64::from(1 << 24),
            "its zero point {zero} is not supported"
        );
        Ok(Encoding { step: step as f32, zero: zero as i32 })
    }

    fn ensure_fits(&self, dims: &[usize]) -> Result<()> {
        for values in [&self.step, &self.zero] {
            let fits = broadcast_dims(dims, &values.dims)? == dims;
            ensure!(fits, "scales of shape {:?} do not fit a tensor of shape {dims:?}", values.dims);
        }
        Ok(())
    }

    /// Integers of `kind` for `x`.
    fn encode(&self, builder: &mut Builder, x: &Value, element_type: ElementType) -> Result<Value> {
        self.ensure_fits(&x.dims())?;
        let ElementType::Integer { low, high } = element_type else {
            bail!("it quantizes to floats; use an integer type")
        };
        let (tensor, tail) = match x {
            Value::Constant(x) => {
                let steps = x.zip(&self.step, ElementType::Float, |x, step| x / step)?;
                let code = |steps: f64, zero: f64| (steps.round_ties_even() + zero).clamp(low, high);
                return Ok(steps.zip(&self.zero, element_type, code)?.into());
            }
            // The client takes the softmax in the clear, where nothing calls for rounding it.
            Value::Variable(tensor, Deferred { tail, encoding: None })
                if *tail != Tail::None && !tail.is_index() =>
            {
                (tensor.clone(), *tail)
            }
            Value::Variable(..) => {
                let Encoding { step, zero } = self.single()?;
                let narrow = element_type.bits() <= Some(MAX_ACTIVATION_BITS);
                ensure!(narrow, "activations of more than {MAX_ACTIVATION_BITS} bits are not supported");
                (builder.quantize(x.real()?, step, low as i32 - zero, high as i32 - zero)?, Tail::None)
            }
        };
        Ok(Value::Variable(tensor, Deferred { tail, encoding: Some(self.single()?) }))
    }

    /// The real numbers that the integers `x` stand for.
    fn decode(&self, builder: &mut Builder, x: &Value) -> Result<Value> {
        self.ensure_fits(&x.dims())?;
        match x {
            Value::Constant(codes) => {
                let steps =
                    codes.zip(&self.zero, ElementType::integer(64, true), |code, zero| code - zero)?;
                let values = steps.zip(&self.step, ElementType::Float, |steps, step| steps * step)?;
                Ok(Constant { trained_bits: codes.element_type.bits(), ..values }.into())
            }
            Value::Variable(_, Deferred { encoding: None, .. }) => {
                bail!("its operand is not an integer tensor")
            }
            Value::Variable(..) => recode(builder, x, self.single()?),
        }
    }
}

pub fn quantize_linear(builder: &mut Builder, call: &Call) -> Result<Value> {
    // This concerns 8-bit floats, which are refused.
    call.without_effect(&["saturate"]);
    let element_type = match (call.int("output_dtype")?.unwrap_or(0), call.optional_constant(2)?) {
        (0, Some(zero)) => zero.element_type,
        (0, None) => ElementType::integer(8, false),
        (code, _) => describe(data_type(code)?)?.0,
    };
    Quantization::of_qdq(call)?.encode(builder, call.value(0)?, element_type)
}

pub fn dequantize_linear(builder: &mut Builder, call: &Call) -> Result<Value> {
    // It can only choose among float types, which are all computed alike.
    call.without_effect(&["output_dtype"]);
    Quantization::of_qdq(call)?.decode(builder, call.value(0)?)
}

/// QONNX's quantizer and dequantizer in one.
pub fn quant(builder: &mut Builder, call: &Call) -> Result<Value> {
    call.choice("rounding_mode", &["ROUND", "HALF_EVEN"])?;
    let (signed, narrow) = (call.flag("signed", true)?, call.flag("narrow", false)?);
    let bits = call.constant(3)?.item()?;
    ensure!(
        bits.fract() == 0.0 && (1.0 + f64::from(signed)..=32.0).contains(&bits),
        "a width of {bits} is not supported; use 2 to 32 bits"
    );
    let mut element_type = ElementType::integer(bits as u32, signed);
    match &mut element_type {
        ElementType::Integer { low, .. } if narrow && signed => *low += 1.0,
        ElementType::Integer { high, .. } if narrow => *high -= 1.0,
        _ => {}
    }
    let quantization = Quantization::new(call.constant(1)?.clone(), call.constant(2)?.clone())?;
    quantization.zero.integers().context("its zero point is not supported")?;
    let codes = quantization.encode(builder, call.value(0)?, element_type)?;
    quantization.decode(builder, &codes)
}
