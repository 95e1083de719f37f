//! Elementwise functions of one tensor.

/// Stands in for infinity where a curve divides by zero.
const POLE: f32 = 1e14;

/// An expression in one variable. It is defined for every real number.
#[derive(Clone, Debug, PartialEq)]
pub enum Curve {
    X,
    /// `scale * of + shift`.
    Affine {
        scale: f32,
        shift: f32,
        of: Box<Curve>,
    },
    Apply(Function, Box<Curve>),
    Sum(Box<Curve>, Box<Curve>),
    Product(Box<Curve>, Box<Curve>),
}

/// The non-linear functions that curves are made of.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Function {
    /// Either bound may be infinite.
    Clip {
        low: f32,
        high: f32,
    },
    /// `x` above zero, `alpha * x` below.
    Leaky {
        alpha: f32,
    },
    /// `x` above zero, `alpha * (exp(x) - 1)` below.
    Elu {
        alpha: f32,
    },
    Erf,
    Exp,
    /// `Log` and `Power` clamp their operand to their domain, and stay finite at zero.
    Log,
    Power {
        exponent: f32,
    },
    Sign,
    /// 1 above zero, and 0 elsewhere.
    Step,
    Sigmoid,
    Softplus,
    Softsign,
    Tanh,
}

impl Curve {
    pub fn eval(&self, x: f32) -> f32 {
        match self {
            Self::X => x,
            Self::Affine { scale, shift, of } => scale * of.eval(x) + shift,
            Self::Apply(function, of) => function.eval(of.eval(x)),
            Self::Sum(a, b) => a.eval(x) + b.eval(x),
            Self::Product(a, b) => a.eval(x) * b.eval(x),
        }
    }

    /// `scale * self + shift`.
    pub fn affine(self, scale: f32, shift: f32) -> Self {
        match self {
            Self::Affine { scale: inner_scale, shift: inner_shift, of } => {
                of.affine(scale * inner_scale, scale * inner_shift + shift)
            }
            _ if (scale, shift) == (1.0, 0.0) => self,
            _ => Self::Affine { scale, shift, of: Box::new(self) },
        }
    }

    /// `function(self)`.
    pub fn then(self, function: Function) -> Self {
        Self::Apply(function, Box::new(self))
    }

    pub fn plus(self, other: Self) -> Self {
        match (self.as_line(), other.as_line()) {
            (Some(a), Some(b)) => Self::X.affine(a.0 + b.0, a.1 + b.1),
            _ => Self::Sum(Box::new(self), Box::new(other)),
        }
    }

    pub fn times(self, other: Self) -> Self {
        Self::Product(Box::new(self), Box::new(other))
    }

    /// This curve with `inner` in place of its variable.
    pub(crate) fn after(&self, inner: &Self) -> Self {
        match self {
            Self::X => inner.clone(),
            Self::Affine { scale, shift, of } => of.after(inner).affine(*scale, *shift),
            Self::Apply(function, of) => of.after(inner).then(*function),
            Self::Sum(a, b) => a.after(inner).plus(b.after(inner)),
            Self::Product(a, b) => a.after(inner).times(b.after(inner)),
        }
    }

    /// The scale and shift of a straight line.
    pub(crate) fn as_line(&self) -> Option<(f32, f32)> {
        match self {
            Self::X => Some((1.0, 0.0)),
            Self::Affine { scale, shift, of } if **of == Self::X => Some((*scale, *shift)),
            _ => None,
        }
    }

    /// Whether it holds a root, a reciprocal or a logarithm. These need the same relative precision
    /// for small operands as for large ones.
    pub(crate) fn is_steep(&self) -> bool {
        match self {
            Self::X => false,
            Self::Apply(Function::Power { .. } | Function::Log, _) => true,
            Self::Affine { of, .. } | Self::Apply(_, of) => of.is_steep(),
            Self::Sum(a, b) | Self::Product(a, b) => a.is_steep() || b.is_steep(),
        }
    }

    /// The function, if this applies one to its variable and nothing else.
    pub(crate) fn as_function(&self) -> Option<Function> {
        match self {
            Self::Apply(function, of) if **of == Self::X => Some(*function),
            _ => None,
        }
    }

    /// The slope below zero, if this is a leaky ReLU.
    pub(crate) fn leak(&self) -> Option<f32> {
        let Function::Leaky { alpha } = self.as_function()? else { return None };
        (alpha.abs() <= 1.0).then_some(alpha)
    }

    /// The size of the expression.
    pub(crate) fn terms(&self) -> usize {
        match self {
            Self::X => 1,
            Self::Affine { of, .. } | Self::Apply(_, of) => 1 + of.terms(),
            Self::Sum(a, b) | Self::Product(a, b) => 1 + a.terms() + b.terms(),
        }
    }
}

impl Function {
    fn eval(self, x: f32) -> f32 {
        match self {
            Self::Clip { low, high } => x.max(low).min(high),
            Self::Leaky { .. } | Self::Elu { .. } if x >= 0.0 => x,
            Self::Leaky { alpha } => alpha * x,
            Self::Elu { alpha } => alpha * x.exp_m1(),
            Self::Erf => libm::erff(x),
            Self::Exp => x.exp(),
            Self::Log => x.max(f32::MIN_POSITIVE).ln(),
            Self::Power { exponent } if exponent.fract() == 0.0 => x.powf(exponent).clamp(-POLE, POLE),
            Self::Power { exponent } => x.max(0.0).powf(exponent).min(POLE),
            Self::Sign => f32::from(i8::from(x > 0.0) - i8::from(x < 0.0)),
            Self::Step => f32::from(x > 0.0),
            Self::Sigmoid => 1.0 / (1.0 + (-x).exp()),
            // Unlike ln(1 + exp(x)), this cannot overflow.
            Self::Softplus => x.max(0.0) + (-x.abs()).exp().ln_1p(),
            Self::Softsign => x / (1.0 + x.abs()),
            Self::Tanh => x.tanh(),
        }
    }
}
