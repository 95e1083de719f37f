//! Elementwise arithmetic with broadcasting, on any mix of constants and variables.

use crate::frontend::float::{Curve, Function, Op};
use crate::frontend::onnx::builder::Builder;
use crate::frontend::onnx::call::Call;
use crate::frontend::onnx::constant::{Constant, broadcast_dims};
use crate::frontend::onnx::element::ElementType;
use crate::frontend::onnx::value::{Tensor, Value};
use anyhow::{Result, ensure};

pub const STRAY_MASK: &str = "its constant is infinite; as a mask, that is supported only where a Softmax, a maximum, an \
    ArgMax or a TopK reads the result and nothing else does, and otherwise export a sound checkpoint";
const MAX_EXPONENT: f64 = 8.0;

#[derive(Clone, Copy, PartialEq)]
pub enum Binary {
    Add,
    Sub,
    Mul,
    Div,
    Max,
    Min,
}

impl Binary {
    pub fn pair(self, builder: &mut Builder, call: &Call) -> Result<Value> {
        self.apply(builder, call.value(0)?, call.value(1)?)
    }

    pub fn all(self, builder: &mut Builder, call: &Call) -> Result<Value> {
        let values = call.values()?;
        values[1..].iter().try_fold(values[0].clone(), |all, next| self.apply(builder, &all, next))
    }

    pub fn apply(self, builder: &mut Builder, a: &Value, b: &Value) -> Result<Value> {
        let (zero, one) = (Constant::scalar(0.0), Constant::scalar(1.0));
        let tensor = match (self, a, b) {
            (_, Value::Constant(a), Value::Constant(b)) => return Ok(self.fold(a, b)?.into()),
            (Self::Div, _, Value::Variable(..)) => {
                let reciprocal =
                    builder.curve(b.real()?, Curve::X.then(Function::Power { exponent: -1.0 }))?;
                return Self::Mul.apply(builder, a, &reciprocal.into());
            }
            (Self::Div, _, Value::Constant(divisor)) => {
                ensure!(!divisor.data.contains(&0.0), "it divides by zero");
                affine(builder, a.real()?, &divisor.map(ElementType::Float, f64::recip), &zero)?
            }
            (Self::Sub, ..) => {
                let negated = negate(builder, b)?;
                return Self::Add.apply(builder, a, &negated);
            }
            (_, Value::Constant(_), _) => return self.apply(builder, b, a),
            (Self::Add, _, Value::Constant(shift)) => affine(builder, a.real()?, &one, shift)?,
            (Self::Mul, _, Value::Constant(scale)) => affine(builder, a.real()?, scale, &zero)?,
            (Self::Add, ..) => builder.join(Op::Add, a.real()?, b.real()?)?,
            (Self::Mul, ..) => builder.join(Op::Mul, a.real()?, b.real()?)?,
            (Self::Max | Self::Min, ..) => return self.extreme(builder, a, b),
        };
        Ok(tensor.into())
    }

    fn fold(self, a: &Constant, b: &Constant) -> Result<Constant> {
        ensure!(self != Self::Div || !b.data.contains(&0.0), "it divides by zero");
        let element_type = a.element_type.widened();
        a.zip(b, element_type, |a, b| match self {
            Self::Add => a + b,
            Self::Sub => a - b,
            Self::Mul => element_type.multiply(a, b),
            Self::Div => a / b,
            Self::Max => a.max(b),
            Self::Min => a.min(b),
        })
    }

    /// The maximum or minimum of the variable `a` and `b`.
    fn extreme(self, builder: &mut Builder, a: &Value, b: &Value) -> Result<Value> {
        if let Value::Constant(bound) = b
            && let [value] = bound.data[..]
        {
            let x = builder.broadcast(a.real()?, &broadcast_dims(&a.dims(), &bound.dims)?, None)?;
            let (low, high) = match self {
                Self::Max => (value as f32, f32::INFINITY),
                _ => (f32::NEG_INFINITY, value as f32),
            };
            return Ok(builder.clip(&x, low, high)?.into());
        }
        let difference = Self::Sub.apply(builder, a, b)?;
        let excess = builder.clip(difference.real()?, 0.0, f32::INFINITY)?.into();
        match self {
            Self::Max => Self::Add.apply(builder, b, &excess),
            _ => Self::Sub.apply(builder, a, &excess),
        }
    }
}

/// `x * scale + shift`. Single numbers may be part of an activation, so they make a curve.
fn affine(builder: &mut Builder, x: &Tensor, scale: &Constant, shift: &Constant) -> Result<Tensor> {
    let finite = scale.data.iter().chain(shift.data.iter()).all(|&value| (value as f32).is_finite());
    ensure!(finite, STRAY_MASK);
    if let ([factor], [offset]) = (&scale.data[..], &shift.data[..]) {
        let dims = broadcast_dims(&x.dims(), &broadcast_dims(&scale.dims, &shift.dims)?)?;
        return builder.curve(&x.reshape(&dims)?, Curve::X.affine(*factor as f32, *offset as f32));
    }
    builder.scale_and_shift(x, scale, shift)
}

fn negate(builder: &mut Builder, x: &Value) -> Result<Value> {
    Binary::Mul.apply(builder, x, &Value::scalar(-1.0))
}

pub fn neg(builder: &mut Builder, call: &Call) -> Result<Value> {
    negate(builder, call.value(0)?)
}

pub fn mean(builder: &mut Builder, call: &Call) -> Result<Value> {
    let sum = Binary::Add.all(builder, call)?;
    Binary::Div.apply(builder, &sum, &Value::scalar(call.node.input.len() as f32))
}

pub fn pow(builder: &mut Builder, call: &Call) -> Result<Value> {
    let (base, exponent) = (call.value(0)?, call.constant(1)?);
    if let Value::Constant(base) = base {
        return Ok(base.zip(exponent, base.element_type, f64::powf)?.into());
    }
    let power = exponent.item()?;
    ensure!(
        power.abs() <= MAX_EXPONENT,
        "the exponent {power} is not supported; use one within ±{MAX_EXPONENT}"
    );
    let base = base.real()?.reshape(&broadcast_dims(&base.dims(), &exponent.dims)?)?;
    if power.fract() != 0.0 || power < 1.0 {
        return Ok(builder.curve(&base, Curve::X.then(Function::Power { exponent: power as f32 }))?.into());
    }
    let product =
        (1..power as usize).try_fold(base.clone(), |product, _| builder.join(Op::Mul, &product, &base));
    Ok(product?.into())
}

/// `ReduceProd`, by which scikit-learn's polynomial features are exported.
pub fn reduce_product(builder: &mut Builder, call: &Call) -> Result<Value> {
    /// Each factor adds its rounding error.
    const MOST_FACTORS: usize = 8;

    if let Value::Constant(_) = call.value(0)? {
        return Ok(super::fold::product(call)?.into());
    }
    let mut x = call.tensor(0)?.clone();
    let (axes, kept) = super::pool::reduction(call, &x.dims())?;
    x.ensure_rows_apart(!axes.contains(&0))?;
    let factors: usize = axes.iter().map(|&axis| x.dims()[axis]).product();
    ensure!(
        factors <= MOST_FACTORS,
        "it multiplies {factors} secret values, and at most {MOST_FACTORS} are supported; add their logarithms"
    );
    for axis in axes {
        let mut product = Value::from(builder.select(&x, axis, vec![Some(0)])?);
        for place in 1..x.dims()[axis] as u32 {
            let factor = builder.select(&x, axis, vec![Some(place)])?.into();
            product = Binary::Mul.apply(builder, &product, &factor)?;
        }
        x = product.real()?.clone();
    }
    Ok(x.reshape(&kept)?.into())
}
