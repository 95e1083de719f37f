//! Functions of doubles without a branch, good to a 32-bit float's precision.
//!
//! A library's functions return early for some arguments, and a hostile plan could repeat that until the
//! server can time it. These use only IEEE 754's basic operations, so every machine gives the same bits.

use super::{Binary, Unary};
use std::f64::consts::{FRAC_1_SQRT_2, FRAC_PI_2, LN_2, PI};

/// Beside this a double has no fraction.
const NO_FRACTION: f64 = (1u64 << 52) as f64;
/// Beyond this, an angle is not reduced precisely enough.
const LARGEST_ANGLE: f64 = 1e8;

impl Unary {
    pub(super) fn apply(self, x: f64) -> f64 {
        match self {
            Self::Abs => x.abs(),
            Self::Floor => round(x) - select(round(x) > x, 1.0, 0.0),
            Self::Round => round(x),
            Self::Sqrt => x.sqrt(),
            Self::Exp => exp(x),
            Self::Log => log(x),
            Self::Sin => sin(x),
            Self::Cos => sin(x + FRAC_PI_2),
            Self::Erf => erf(x),
            Self::IsNan => select(x.is_nan(), 1.0, 0.0),
        }
    }
}

impl Binary {
    pub(super) fn apply(self, a: f64, b: f64) -> f64 {
        match self {
            Self::Add => a + b,
            Self::Subtract => a - b,
            Self::Multiply => a * b,
            Self::Divide => a / b,
            Self::Max => select((a < b) | b.is_nan(), b, a),
            Self::Min => select((b < a) | b.is_nan(), b, a),
            Self::Equal => select(a == b, 1.0, 0.0),
            Self::Less => select(a < b, 1.0, 0.0),
        }
    }
}

#[inline]
pub fn select(condition: bool, yes: f64, no: f64) -> f64 {
    // Keeps the optimizer from turning the mask back into a branch.
    let mask = std::hint::black_box(u64::from(condition).wrapping_neg());
    f64::from_bits(yes.to_bits() & mask | no.to_bits() & !mask)
}

/// Within a 32-bit float's normal range, or else zero or infinite. No operation on such numbers is subnormal, and so slow.
pub fn limited(x: f64) -> f64 {
    select(
        x.abs() < f32::MIN_POSITIVE.into(),
        0.0,
        select(x.abs() > f32::MAX.into(), f64::INFINITY.copysign(x), x),
    )
}

fn round(x: f64) -> f64 {
    let shift = NO_FRACTION.copysign(x);
    select(x.abs() < NO_FRACTION, x + shift - shift, x)
}

/// The low bits of a small whole number, in two's complement.
fn low_bits(whole: f64) -> u64 {
    (whole + 1.5 * NO_FRACTION).to_bits()
}

fn exp(x: f64) -> f64 {
    let x = select(x.abs() > 100.0, 100f64.copysign(x), x);
    let doublings = round(x / LN_2);
    let rest = x - doublings * LN_2;
    let series = (1..=10).rev().fold(1.0, |sum, term| 1.0 + sum * rest * f64::from(term).recip());
    series * f64::from_bits(low_bits(doublings).wrapping_add(1023) << 52)
}

fn log(x: f64) -> f64 {
    // The mantissa lies between the roots of one half and of two.
    let doublings = x.abs().to_bits().wrapping_sub(FRAC_1_SQRT_2.to_bits()) as i64 >> 52;
    let mantissa = f64::from_bits(x.abs().to_bits().wrapping_sub((doublings << 52) as u64));
    let ratio = (mantissa - 1.0) / (mantissa + 1.0);
    let series = (0..7).rev().fold(0.0, |sum, term| sum * ratio * ratio + f64::from(2 * term + 1).recip());
    let finite = 2.0 * ratio * series + doublings as f64 * LN_2;
    select(x > 0.0, select(x.is_finite(), finite, x), select(x == 0.0, f64::NEG_INFINITY, f64::NAN))
}

fn sin(x: f64) -> f64 {
    let x = select(x.abs() > LARGEST_ANGLE, f64::NAN, x);
    let half_turns = round(x / PI);
    let rest = x - half_turns * PI;
    let series = (1..=7)
        .rev()
        .fold(1.0, |sum, term| 1.0 - sum * rest * rest * f64::from(2 * term * (2 * term + 1)).recip());
    f64::from_bits((rest * series).to_bits() ^ low_bits(half_turns) << 63)
}

/// Abramowitz and Stegun, formula 7.1.26.
fn erf(x: f64) -> f64 {
    let t = 1.0 / (1.0 + 0.327_591_1 * x.abs());
    let terms = [1.061_405_429, -1.453_152_027, 1.421_413_741, -0.284_496_736, 0.254_829_592];
    (1.0 - terms.iter().fold(0.0, |sum, term| (sum + term) * t) * exp(-x * x)).copysign(x)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_function_agrees_with_the_library_also_at_its_edges() {
        type Function = fn(f64) -> f64;
        let functions: [(Unary, Function); 6] = [
            (Unary::Floor, f64::floor),
            (Unary::Round, f64::round_ties_even),
            (Unary::Exp, f64::exp),
            (Unary::Log, f64::ln),
            (Unary::Sin, f64::sin),
            (Unary::Cos, f64::cos),
        ];
        let grid = (-4000..4000).map(|step| f64::from(step) / 8.0);
        let wide = (-37..7).map(|power| 1.7 * 10f64.powi(power));
        for x in grid.chain(wide).chain([f64::INFINITY, f64::NEG_INFINITY, f64::NAN]) {
            for (function, library) in functions {
                let (ours, theirs) = (limited(function.apply(x)), limited(library(x)));
                let floor = if function == Unary::Exp { 0.0 } else { 1.0 };
                let is_near = (ours - theirs).abs() <= 1e-8 * theirs.abs().max(floor);
                assert!(
                    is_near || ours == theirs || ours.is_nan() && theirs.is_nan(),
                    "{function:?}({x}) = {ours}"
                );
            }
        }
        for (x, expected) in [(0.0, 0.0), (0.5, 0.520_499_878), (-2.0, -0.995_322_265), (f64::INFINITY, 1.0)]
        {
            assert!((erf(x) - expected).abs() < 2e-7);
        }
    }
}
