//! Casts, and the quantizers of models that were quantized before they came here.

use crate::frontend::float::Curve;
use crate::frontend::onnx::builder::Builder;
use crate::frontend::onnx::call::{Call, axis};
use crate::frontend::onnx::constant::{Constant, broadcast_dims};
use crate::frontend::onnx::decode::{data_type, describe};
use crate::frontend::onnx::element::ElementType;
use crate::frontend::onnx::value::{Deferred, Encoding, Value};
use anyhow::{Context, Result, bail, ensure};
use ufo_ir::format::Tail;

/// Wider levels are no longer whole numbers in a float.
const MAX_ACTIVATION_BITS: u32 = 24;

pub fn cast(builder: &mut Builder, call: &Call) -> Result<Value> {
    let to = data_type(call.int("to")?.context("it names no type")?)?;
    convert(builder, call, describe(to)?.0)
}

pub fn cast_like(builder: &mut Builder, call: &Call) -> Result<Value> {
    let element_type = match call.value(1)? {
        Value::Constant(constant) => constant.element_type.widened(),
        Value::Variable(_, Deferred { encoding: None, .. }) => ElementType::Float,
        Value::Variable(..) => bail!("it casts to the type of an integer tensor; use Cast"),
    };
    convert(builder, call, element_type)
}

fn convert(builder: &mut Builder, call: &Call, element_type: ElementType) -> Result<Value> {
    // These concern 8-bit floats, which are refused.
    call.without_effect(&["saturate", "round_mode"]);
    Ok(match (call.value(0)?, element_type.range()) {
        (Value::Constant(constant), _) => {
            let data = constant.data.iter().map(|&x| element_type.cast(constant.element_type, x));
            let converted = Constant::new(constant.dims.clone(), data.collect::<Result<_>>()?, element_type)?;
            // Rounding to 16 bits would take quantized weights off their levels.
            let trained_bits = constant
                .trained_bits
                .filter(|_| element_type == ElementType::Float || converted.data == constant.data);
            Constant { trained_bits, ..converted }.into()
        }
        (flags, Some(_)) if call.operand(0).is_some_and(|operand| operand.is_decision) => flags.clone(),
        (
            indices @ Value::Variable(
                _,
                Deferred { tail: Tail::ArgMax { size, .. } | Tail::TopK { size, .. }, .. },
            ),
            Some([_, high]),
        ) if *size as f64 <= high + 1.0 => indices.clone(),
        (variable, None) => as_float(builder, variable)?,
        _ => bail!(
            "it casts a tensor of the network to integers, which only the client can do; keep it a float"
        ),
    })
}

/// An integer tensor's values as real numbers; anything else as it is.
pub fn as_float(builder: &mut Builder, x: &Value) -> Result<Value> {
    dequantize(builder, x, 1.0, 0)
}

/// `(x - zero) * step`, for a variable of integers; anything else as it is.
fn dequantize(builder: &mut Builder, x: &Value, step: f32, zero: i32) -> Result<Value> {
    let Value::Variable(tensor, deferred @ Deferred { encoding: Some(held), tail }) = x else {
        return Ok(x.clone());
    };
    if (held.step, held.zero) == (step, zero) {
        return Ok(Value::Variable(tensor.clone(), Deferred { tail: *tail, encoding: None }));
    }
    deferred.ensure_no_tail()?;
    let shift = (held.zero as f32 - zero as f32) * step;
    Ok(builder.curve(tensor, Curve::X.affine(step / held.step, shift))?.into())
}

/// Lowers an operator that may also take integers: `lower` gets the real numbers that they stand for,
/// and their encoding. Its result is rounded to that encoding again.
pub fn on_real_values(
    builder: &mut Builder,
    x: &Value,
    lower: impl FnOnce(&mut Builder, Value, Option<Encoding>) -> Result<Value>,
) -> Result<Value> {
    let Value::Variable(tensor, deferred @ Deferred { encoding: Some(encoding), tail: Tail::None }) = x
    else {
        return lower(builder, x.clone(), None);
    };
    let result = lower(builder, tensor.clone().into(), Some(*encoding))?;
    if builder.only_rearranges(tensor.node, result.real()?.node) {
        return Ok(Value::Variable(result.real()?.clone(), *deferred));
    }
    let [low, high] = encoding.range.map(|end| end - encoding.zero);
    Ok(Value::Variable(builder.quantize(result.real()?, encoding.step, low, high)?, *deferred))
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

    /// The one step and zero point of a quantizer of activations.
    fn single(&self) -> Result<(f32, i32)> {
        let only =
            |values: &Constant| values.data.first().copied().filter(|x| values.data.iter().all(|y| x == y));
        let (Some(step), Some(zero)) = (only(&self.step), only(&self.zero)) else {
            bail!("it has a scale per channel, which only weights may have; quantize activations per tensor");
        };
        ensure!(
            zero.fract() == 0.0 && zero.abs() < f64::from(1 << 24),
            "its zero point {zero} is not supported"
        );
        Ok((step as f32, zero as i32))
    }

    fn ensure_fits(&self, dims: &[usize]) -> Result<()> {
        for values in [&self.step, &self.zero] {
            let fits = broadcast_dims(dims, &values.dims)? == dims;
            ensure!(fits, "scales of shape {:?} do not fit a tensor of shape {dims:?}", values.dims);
        }
        Ok(())
    }

    /// Integers of `element_type` for `x`.
    fn encode(&self, builder: &mut Builder, x: &Value, element_type: ElementType) -> Result<Value> {
        self.ensure_fits(&x.dims())?;
        let Some([low, high]) = element_type.range() else {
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
                let (step, zero) = self.single()?;
                let narrow = element_type.bits() <= Some(MAX_ACTIVATION_BITS);
                ensure!(narrow, "activations of more than {MAX_ACTIVATION_BITS} bits are not supported");
                (builder.quantize(x.real()?, step, low as i32 - zero, high as i32 - zero)?, Tail::None)
            }
        };
        let (step, zero) = self.single()?;
        let encoding = Encoding { step, zero, range: [low as i32, high as i32] };
        Ok(Value::Variable(tensor, Deferred { tail, encoding: Some(encoding) }))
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
            Value::Variable(..) => self.single().and_then(|(step, zero)| dequantize(builder, x, step, zero)),
        }
    }
}

pub fn quantize_linear(builder: &mut Builder, call: &Call) -> Result<Value> {
    // This concerns 8-bit floats, which are refused.
    call.without_effect(&["saturate"]);
    let element_type = match (call.int("output_dtype")?.unwrap_or(0), call.optional_constant(2)?) {
        (0, Some(zero)) => zero.element_type.widened(),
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
