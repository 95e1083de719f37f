//! Activations, and other functions of one element.

use super::arithmetic::Binary;
use crate::frontend::float::Curve::{self, X};
use crate::frontend::float::Function::{
    Clip, Elu, Erf, Exp, Leaky, Log, Power, Sigmoid, Sign, Softplus, Softsign, Tanh,
};
use crate::frontend::onnx::builder::Builder;
use crate::frontend::onnx::call::Call;
use crate::frontend::onnx::element::ElementType;
use crate::frontend::onnx::value::{Deferred, Value};
use anyhow::{Result, bail, ensure};
use std::f32::consts::{FRAC_1_SQRT_2, FRAC_2_PI};
use ufo_ir::format::Tail;

pub fn relu(builder: &mut Builder, call: &Call) -> Result<Value> {
    clamp(builder, call.value(0)?, 0.0, f64::INFINITY)
}

pub fn clip(builder: &mut Builder, call: &Call) -> Result<Value> {
    // Exporters write the largest float for a bound that is absent.
    let bound = |name, index, absent: f64| {
        anyhow::Ok(
            call.number(name, index)?
                .filter(|bound| bound * absent.signum() < f32::MAX.into())
                .unwrap_or(absent),
        )
    };
    clamp(builder, call.value(0)?, bound("min", 1, f64::NEG_INFINITY)?, bound("max", 2, f64::INFINITY)?)
}

fn clamp(builder: &mut Builder, x: &Value, low: f64, high: f64) -> Result<Value> {
    let clamp = |x: f64| x.max(low).min(high);
    match x {
        // Between a quantizer and its dequantizer, a clip sets a width below 8 bits.
        Value::Constant(constant) => {
            let mut element_type = constant.element_type;
            if let ElementType::Integer { low, high, .. } = &mut element_type {
                (*low, *high) = (clamp(*low), clamp(*high));
            }
            Ok(constant.map(element_type, clamp).into())
        }
        Value::Variable(tensor, deferred @ Deferred { encoding: Some(encoding), tail: Tail::None }) => {
            let [low, high] = encoding.range.map(|end| clamp(end.into()) as i32 - encoding.zero);
            Ok(Value::Variable(builder.quantize(tensor, encoding.step, low, high)?, *deferred))
        }
        Value::Variable(..) => Ok(builder.clip(x.real()?, low as f32, high as f32)?.into()),
    }
}

pub fn parametric_relu(builder: &mut Builder, call: &Call) -> Result<Value> {
    let (x, slope) = (call.value(0)?, call.constant(1)?);
    // As slope * x + (1 - slope) * relu(x).
    let positive = clamp(builder, x, 0.0, f64::INFINITY)?;
    let rest =
        Binary::Mul.apply(builder, &positive, &slope.map(ElementType::Float, |slope| 1.0 - slope).into())?;
    let sloped = Binary::Mul.apply(builder, x, call.value(1)?)?;
    Binary::Add.apply(builder, &sloped, &rest)
}

pub fn curve(builder: &mut Builder, call: &Call) -> Result<Value> {
    let curve = formula(call)?;
    match call.value(0)? {
        Value::Constant(constant) => {
            // Outside their domains these give what is refused later.
            let eval = |x: f64| match curve.as_function() {
                Some(Log) => x.ln(),
                Some(Power { exponent }) => x.powf(exponent.into()),
                _ => curve.eval(x as f32).into(),
            };
            Ok(constant.map(constant.element_type, eval).into())
        }
        variable => Ok(builder.curve(variable.real()?, curve)?.into()),
    }
}

/// The operators that have a [`formula`].
pub const CURVES: &[&str] = &[
    "Abs",
    "Celu",
    "Elu",
    "Erf",
    "Exp",
    "Gelu",
    "HardSigmoid",
    "HardSwish",
    "LeakyRelu",
    "Log",
    "Mish",
    "Reciprocal",
    "Selu",
    "Sigmoid",
    "Sign",
    "Softplus",
    "Softsign",
    "Sqrt",
    "Swish",
    "Tanh",
];

pub fn formula(call: &Call) -> Result<Curve> {
    let setting = |name, default: f32| {
        let value = call.float(name)?.unwrap_or(default);
        ensure!(value.is_finite(), "its {name} is infinite");
        Ok(value)
    };
    let hard_sigmoid = |alpha, beta| X.affine(alpha, beta).then(Clip { low: 0.0, high: 1.0 });
    Ok(match call.node.op_type.as_str() {
        "Abs" => X.then(Leaky { alpha: -1.0 }),
        "Celu" => {
            let alpha = setting("alpha", 1.0)?;
            ensure!(alpha > 0.0, "its alpha must be positive");
            X.affine(alpha.recip(), 0.0).then(Elu { alpha: 1.0 }).affine(alpha, 0.0)
        }
        "Elu" => X.then(Elu { alpha: setting("alpha", 1.0)? }),
        "Erf" => X.then(Erf),
        "Exp" => X.then(Exp),
        "Gelu" => gelu(call.choice("approximate", &["none", "tanh"])? == "tanh"),
        "HardSigmoid" => hard_sigmoid(setting("alpha", 0.2)?, setting("beta", 0.5)?),
        "HardSwish" => X.times(hard_sigmoid(1.0 / 6.0, 0.5)),
        "LeakyRelu" => X.then(Leaky { alpha: setting("alpha", 0.01)? }),
        "Log" => X.then(Log),
        "Reciprocal" => X.then(Power { exponent: -1.0 }),
        "Sign" => X.then(Sign),
        "Sqrt" => X.then(Power { exponent: 0.5 }),
        "Mish" => X.times(X.then(Softplus).then(Tanh)),
        "Selu" => {
            X.then(Elu { alpha: setting("alpha", 1.673_263_2)? }).affine(setting("gamma", 1.050_701)?, 0.0)
        }
        "Sigmoid" => X.then(Sigmoid),
        "Softplus" => X.then(Softplus),
        "Softsign" => X.then(Softsign),
        "Swish" => X.times(X.affine(setting("alpha", 1.0)?, 0.0).then(Sigmoid)),
        "Tanh" => X.then(Tanh),
        other => bail!("{other} is not an activation"),
    })
}

fn gelu(through_tanh: bool) -> Curve {
    let step = if through_tanh {
        X.times(X.times(X).affine(0.044_715, 1.0)).affine(FRAC_2_PI.sqrt(), 0.0).then(Tanh)
    } else {
        X.affine(FRAC_1_SQRT_2, 0.0).then(Erf)
    };
    X.times(step.affine(0.5, 0.5))
}
