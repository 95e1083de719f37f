//! Casts, powers and activations, from the client's few functions.

use super::{Clear, Client, Content};
use crate::frontend::float::{Curve, Function};
use crate::frontend::onnx::element::ElementType;
use anyhow::Result;
use ufo_ir::prefix::Binary::{Add, Divide, Equal, Less, Max, Min, Multiply, Subtract};
use ufo_ir::prefix::Unary::{Abs, Erf, Exp, Floor, Log, Sqrt};

/// Larger whole powers go through a logarithm.
const MOST_FACTORS: f32 = 16.0;

impl Client {
    pub fn cast(&mut self, x: &Clear, to: ElementType) -> Result<Clear> {
        let (result, content) = match to.range() {
            _ if x.holds_flags() => (
                x.clone(),
                if let Content::OneHot(_) = x.content { x.content.clone() } else { Content::Flags },
            ),
            _ if to == ElementType::BOOL => {
                let is_zero = self.not(x)?;
                (self.not(&is_zero)?, Content::Flags)
            }
            None => (x.clone(), x.content.clone()),
            Some(_) => {
                let whole = if x.is_whole() { x.clone() } else { self.truncate(x)? };
                (self.wrap(&whole, to)?, x.content.clone())
            }
        };
        Ok(Clear { element_type: to, content, ..result })
    }

    /// As integers of 8 or 16 bits overflow. Wider ones are taken never to.
    pub fn wrap(&mut self, x: &Clear, element_type: ElementType) -> Result<Clear> {
        let ElementType::Integer { width: width @ 2..=16, low, .. } = element_type.widened() else {
            return Ok(x.clone());
        };
        let (above_least, levels) =
            (self.with_number(Subtract, x, low)?, self.number(f64::from(width).exp2())?);
        let remainder =
            self.remainder(&above_least, &Clear { element_type: x.element_type, ..levels }, false)?;
        self.with_number(Add, &remainder, low)
    }

    /// With the sign of the divisor, or else of the dividend.
    pub fn remainder(&mut self, a: &Clear, b: &Clear, follows_dividend: bool) -> Result<Clear> {
        let quotient = self.binary(Divide, a, b)?;
        let whole = if follows_dividend { self.truncate(&quotient)? } else { self.unary(Floor, &quotient)? };
        let multiple = self.binary(Multiply, &whole, b)?;
        self.binary(Subtract, a, &multiple)
    }

    pub fn negate(&mut self, x: &Clear) -> Result<Clear> {
        let content = match x.content {
            Content::Mask { fill, is_pure } => Content::Mask { fill: -fill, is_pure },
            _ => Content::Any,
        };
        Ok(Clear { content, ..self.with_number(Multiply, x, -1.0)? })
    }

    pub fn ceil(&mut self, x: &Clear) -> Result<Clear> {
        let negated = self.negate(x)?;
        let floor = self.unary(Floor, &negated)?;
        self.negate(&floor)
    }

    pub fn truncate(&mut self, x: &Clear) -> Result<Clear> {
        let (up, down) = (self.ceil(x)?, self.unary(Floor, x)?);
        self.by_sign(x, &up, &down)
    }

    fn by_sign(&mut self, x: &Clear, if_negative: &Clear, otherwise: &Clear) -> Result<Clear> {
        let is_negative = self.with_number(Less, x, 0.0)?;
        self.choose(&is_negative, if_negative, otherwise)
    }

    pub fn curve(&mut self, curve: &Curve, x: &Clear) -> Result<Clear> {
        match curve {
            Curve::X => Ok(x.clone()),
            Curve::Affine { scale, shift, of } => {
                let inner = self.curve(of, x)?;
                let scaled = self.with_number(Multiply, &inner, *scale)?;
                self.with_number(Add, &scaled, *shift)
            }
            Curve::Apply(function, of) => {
                let inner = self.curve(of, x)?;
                self.function(*function, &inner)
            }
            Curve::Sum(a, b) | Curve::Product(a, b) => {
                let (a, b) = (self.curve(a, x)?, self.curve(b, x)?);
                self.binary(if let Curve::Sum(..) = curve { Add } else { Multiply }, &a, &b)
            }
        }
    }

    pub fn function(&mut self, function: Function, x: &Clear) -> Result<Clear> {
        use Curve::X;
        let reciprocal = Function::Power { exponent: -1.0 };
        let magnitude = || X.then(Function::Leaky { alpha: -1.0 });
        match function {
            Function::Clip { low, high } => {
                let mut bounds = [(Max, low), (Min, high)].into_iter().filter(|(_, bound)| bound.is_finite());
                bounds.try_fold(x.clone(), |x, (function, bound)| self.with_number(function, &x, bound))
            }
            Function::Leaky { alpha: -1.0 } => self.unary(Abs, x),
            Function::Leaky { alpha } => {
                let below = self.with_number(Multiply, x, alpha)?;
                self.by_sign(x, &below, x)
            }
            Function::Elu { alpha } => {
                let below = self.curve(&X.then(Function::Exp).affine(alpha, -alpha), x)?;
                self.by_sign(x, &below, x)
            }
            Function::Erf => self.unary(Erf, x),
            Function::Exp => self.unary(Exp, x),
            Function::Log => self.unary(Log, x),
            Function::Power { exponent } => self.power(x, exponent),
            Function::Step => {
                let zero = self.number(0.0)?;
                let is_positive = self.binary(Less, &zero, x)?;
                self.cast(&is_positive, x.element_type)
            }
            Function::Sign => {
                let negative = X.affine(-1.0, 0.0).then(Function::Step).affine(-1.0, 0.0);
                self.curve(&X.then(Function::Step).plus(negative), x)
            }
            Function::Sigmoid => {
                self.curve(&X.affine(-1.0, 0.0).then(Function::Exp).affine(1.0, 1.0).then(reciprocal), x)
            }
            Function::Softplus => {
                let rest =
                    magnitude().affine(-1.0, 0.0).then(Function::Exp).affine(1.0, 1.0).then(Function::Log);
                self.curve(&X.then(Function::Clip { low: 0.0, high: f32::INFINITY }).plus(rest), x)
            }
            Function::Softsign => self.curve(&X.times(magnitude().affine(1.0, 1.0).then(reciprocal)), x),
            Function::Tanh => self.curve(&X.affine(2.0, 0.0).then(Function::Sigmoid).affine(2.0, -1.0), x),
        }
    }

    fn power(&mut self, x: &Clear, exponent: f32) -> Result<Clear> {
        match exponent {
            0.5 => self.unary(Sqrt, x),
            ..0.0 => {
                let (one, positive) = (self.number(1.0)?, self.power(x, -exponent)?);
                self.binary(Divide, &one, &positive)
            }
            0.0 => self.constant(&super::Constant::scalar(1.0).broadcast(&x.dims)?),
            ..=MOST_FACTORS if exponent.fract() == 0.0 => {
                (1..exponent as usize).try_fold(x.clone(), |product, _| self.binary(Multiply, &product, x))
            }
            _ => {
                let exponent = self.number(exponent)?;
                self.raise(x, &exponent)
            }
        }
    }

    /// Through the logarithm of the base's magnitude. A negative base has only whole powers.
    pub fn raise(&mut self, base: &Clear, exponent: &Clear) -> Result<Clear> {
        let as_float = |x: &Clear| Clear { element_type: ElementType::Float, ..x.clone() };
        let (real, exponent) = (as_float(base), as_float(exponent));
        let size = self.unary(Abs, &real)?;
        let logarithm = self.unary(Log, &size)?;
        let scaled = self.binary(Multiply, &logarithm, &exponent)?;
        let (one, two) = (self.number(1.0)?, self.number(2.0)?);
        let (is_zeroth, other) = (self.not(&exponent)?, self.unary(Exp, &scaled)?);
        let magnitude = self.choose(&is_zeroth, &one, &other)?;

        let parity = self.remainder(&exponent, &two, false)?;
        let (is_even, is_odd) = (self.not(&parity)?, self.binary(Equal, &parity, &one)?);
        let negative = self.negate(&magnitude)?;
        let uneven = self.undefined_unless(&is_odd, &negative)?;
        let of_negative = self.choose(&is_even, &magnitude, &uneven)?;
        let power = self.by_sign(&real, &of_negative, &magnitude)?;
        Ok(Clear { content: Content::Any, ..power })
    }
}
