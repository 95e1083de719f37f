//! What follows an accumulator.

use crate::frontend::float::Op;
use ufo_ir::geometry::Shape;
use ufo_ir::program::Saturation;

/// A lookup sends its whole table for every element.
pub const WIDEST_INDEX: u32 = 10;

/// What is asked of a layer's result.
#[derive(Clone, Copy)]
pub struct Goal<'a> {
    /// The float node that it stands for.
    pub node: usize,
    pub activation: Activation<'a>,
    /// The narrowest and the widest that it is read at.
    pub bits: (u32, u32),
    /// Whether all channels must share one scale.
    pub uniform: bool,
}

impl Goal<'_> {
    /// Whether all channels of the accumulator get the same step.
    pub fn has_one_step(self) -> bool {
        self.uniform || matches!(self.activation, Activation::Exact | Activation::Fixed { .. })
    }
}

#[derive(Clone, Copy)]
pub enum Activation<'a> {
    /// None at all: the accumulator is an output.
    Exact,
    /// A clamp to signed integers.
    Identity,
    /// A ReLU, cut off at `cap`.
    Relu { cap: f32 },
    /// Any elementwise op, as a table.
    Table(&'a Op),
    /// The model's own quantizer.
    Fixed { step: f32, low: i32, high: i32 },
}

impl<'a> Activation<'a> {
    /// `ops` are one activation, or clamps and then a quantizer.
    pub fn of(ops: &[&'a Op]) -> Self {
        match *ops {
            [] => Self::Identity,
            [Op::Relu] => Self::Relu { cap: f32::INFINITY },
            [&Op::Clip { low: 0.0, high }] if high > 0.0 => Self::Relu { cap: high },
            [.., &Op::Quantize { step, .. }] => {
                let end = |x: f32| (ops.iter().fold(x, |x, op| apply(op, x)) / step).round() as i32;
                Self::Fixed { step, low: end(f32::MIN), high: end(f32::MAX) }
            }
            [op, ..] => Self::Table(op),
        }
    }

    /// The clamp after the shift, for a result of `bits` bits.
    pub fn saturation(self, bits: u32) -> Saturation {
        match self {
            Self::Relu { .. } => Saturation { bits, signed: false },
            Self::Table(_) => Saturation { bits: (bits + 1).min(WIDEST_INDEX), signed: true },
            Self::Fixed { low, high, .. } => {
                Saturation { bits: (high - low).max(1).ilog2() + 1, signed: false }
            }
            Self::Exact | Self::Identity => Saturation { bits, signed: true },
        }
    }

    pub fn apply(self, x: f32) -> f32 {
        match self {
            Self::Relu { cap } => x.clamp(0.0, cap),
            Self::Table(op) => apply(op, x),
            Self::Fixed { step, low, high } => x.clamp(low as f32 * step, high as f32 * step),
            Self::Exact | Self::Identity => x,
        }
    }
}

fn apply(op: &Op, x: f32) -> f32 {
    const ONE: Shape = Shape::new(1, 1, 1);
    match op {
        Op::Curve(curve) => curve.eval(x),
        _ => op.apply(&[(ONE, &[x])], ONE)[0],
    }
}
