//! What follows an accumulator.

use super::widths::ReadBits;
use crate::frontend::float::{Function, Op};
use ufo_ir::geometry::Shape;
use ufo_ir::program::Saturation;

/// The most bits in the index of an interpolated table.
pub const WIDEST_INDEX: u32 = 13;

/// What is asked of a layer's result.
#[derive(Clone, Copy)]
pub struct OutputSpec<'a> {
    /// The float node that it stands for.
    pub node: usize,
    pub activation: Activation<'a>,
    pub bits: ReadBits,
    pub scales: Scales,
}

/// What the scales of a result's channels must have in common.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Scales {
    Free,
    Equal,
    /// Each is one unit times a whole number of at most [`LARGEST_MULTIPLE`], as a norm needs them.
    Multiples,
}

/// Its square is a weight of 16 bits.
pub const LARGEST_MULTIPLE: f32 = 255.0;

impl OutputSpec<'_> {
    /// Whether all channels of the accumulator get the same step.
    pub fn has_one_step(self) -> bool {
        self.scales == Scales::Equal
            || matches!(
                self.activation,
                Activation::Exact | Activation::Fixed { .. } | Activation::Smooth(..)
            )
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
    /// A ReLU with this slope below zero.
    Leaky(f32),
    /// 1 above zero, 0 at zero, and this below.
    Sign { least: i64 },
    /// Any elementwise op, as a table.
    Table(&'a Op),
    /// A curve that is a ReLU, but for a dip around zero.
    Smooth(&'a Op, Smooth),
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
            [Op::Curve(curve)] if curve.as_function() == Some(Function::Sign) => Self::Sign { least: -1 },
            [Op::Curve(curve)] if curve.as_function() == Some(Function::Step) => Self::Sign { least: 0 },
            [op @ Op::Curve(curve)] => curve.leak().map_or(Self::Table(op), Self::Leaky),
            [op, ..] => Self::Table(op),
        }
    }

    /// The clamp after the shift, for a result of `bits` bits.
    pub fn saturation(self, bits: u32) -> Saturation {
        match self {
            Self::Relu { .. } => Saturation { bits, signed: false },
            Self::Table(_) => Saturation { bits: (bits + 2).min(WIDEST_INDEX), signed: true },
            Self::Smooth(_, smooth) => Saturation { bits: smooth.bits, signed: false },
            Self::Leaky(_) => Saturation { bits: bits + 1, signed: true },
            Self::Fixed { low, high, .. } => {
                Saturation { bits: (high - low).max(1).ilog2() + 1, signed: false }
            }
            Self::Exact | Self::Identity | Self::Sign { .. } => Saturation { bits, signed: true },
        }
    }

    /// Whether a wider clamp alone lets larger values through.
    pub fn is_unbounded(self) -> bool {
        match self {
            Self::Relu { cap } => cap.is_infinite(),
            Self::Identity | Self::Leaky(_) | Self::Smooth(..) => true,
            Self::Exact | Self::Sign { .. } | Self::Table(_) | Self::Fixed { .. } => false,
        }
    }

    /// The function that the accumulator's step is chosen for. A sign is taken before any shift, so
    /// it counts as no activation here.
    pub fn apply(self, x: f32) -> f32 {
        match self {
            Self::Relu { cap } => x.clamp(0.0, cap),
            Self::Table(op) | Self::Smooth(op, _) => apply(op, x),
            Self::Fixed { step, low, high } => x.clamp(low as f32 * step, high as f32 * step),
            Self::Leaky(slope) => x.max(0.0) + slope * x.min(0.0),
            Self::Exact | Self::Identity | Self::Sign { .. } => x,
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

/// The grid of a curve that runs as a ReLU less a table.
#[derive(Clone, Copy)]
pub struct Smooth {
    /// Of the result.
    pub step: f32,
    /// Of its ReLU.
    pub bits: u32,
    pub index_bits: u32,
}
