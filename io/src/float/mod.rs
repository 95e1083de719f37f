//! Arithmetic on a client's inputs and answers with a plan's constants. It cannot fail, and takes the same time
//! for all values.
//!
//! A hostile plan could otherwise make just some inputs overflow, or turn subnormal, which takes many
//! processors a hundred times as long. Doubles have room for both. Rounded to a float, their sums, products
//! and quotients are exactly a float's.

mod elementary;

/// `e` to plus or minus this is still a normal float.
const NORMAL_POWER: f32 = 87.0;

/// `(x − offset) / scale`, within the finite floats, and zero if it is subnormal.
pub fn standardized(x: f32, offset: f32, scale: f32) -> f32 {
    narrowed(f64::from(narrowed(f64::from(x) - f64::from(offset))) / f64::from(scale))
}

/// `scale · x + offset`, in the same way.
pub fn restored(x: f32, scale: f32, offset: f32) -> f32 {
    narrowed(f64::from(narrowed(f64::from(scale) * f64::from(x))) + f64::from(offset))
}

/// `a − b`, in the same way.
pub fn difference(a: f32, b: f32) -> f32 {
    narrowed(f64::from(a) - f64::from(b))
}

/// `e^x` for `x` up to zero. A subnormal result is put together from its bits.
pub fn exp(x: f32) -> f32 {
    let units = elementary::exp(x.clamp(-2.0 * NORMAL_POWER, -NORMAL_POWER)) * 2f64.powi(149);
    select(x < -NORMAL_POWER, f32::from_bits((units + 0.5) as u32), normal_exp(x))
}

/// `e^x`, but no nearer to zero or infinity than normal floats are. That makes no difference beside 1.
pub fn normal_exp(x: f32) -> f32 {
    elementary::exp(x.clamp(-NORMAL_POWER, NORMAL_POWER)) as f32
}

pub fn sigmoid(x: f32) -> f32 {
    // Below this, `e^−x` is infinite as a float.
    const VANISHES: f32 = -88.722_83;
    select(x < -NORMAL_POWER, select(x < VANISHES, 0.0, exp(x)), 1.0 / (1.0 + normal_exp(-x)))
}

/// For `x` from 1 up.
pub fn ln(x: f32) -> f32 {
    elementary::ln(x) as f32
}

/// The nearest integer, and the even one of two.
pub fn rounded(x: f32) -> i64 {
    // Beside this a double has no fraction. The library's rounding may branch.
    let shift = ((1u64 << 52) as f64).copysign(x.into());
    (f64::from(x) + shift - shift) as i64
}

pub fn zero_if_nan(x: f32) -> f32 {
    select(x.is_nan(), 0.0, x)
}

pub fn finite(x: f32) -> f32 {
    x.clamp(f32::MIN, f32::MAX)
}

fn select(condition: bool, yes: f32, no: f32) -> f32 {
    // Keeps the optimizer from branching around the work for the other side.
    let mask = std::hint::black_box(u32::from(condition).wrapping_neg());
    f32::from_bits(yes.to_bits() & mask | no.to_bits() & !mask)
}

fn narrowed(x: f64) -> f32 {
    let is_tiny = u64::from(x.abs() < f32::MIN_POSITIVE.into()).wrapping_neg();
    finite(f64::from_bits(x.to_bits() & !is_tiny) as f32)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn results_are_those_of_floats_but_never_infinite_or_subnormal() {
        let values = Vec::from_iter((0..600u32).map(|at| f32::from_bits(at.wrapping_mul(0x9e37_79b9))));
        let values =
            Vec::from_iter(values.into_iter().filter(|x| x.is_finite()).chain([0.0, 0.5, -2.5, 3.5]));
        for (&x, &other) in values.iter().flat_map(|x| values.iter().map(move |other| (x, other))) {
            let scale = (x * other).abs().clamp(f32::from_bits(1), f32::MAX);
            let (found, plain) = (standardized(x, other, scale), (x - other) / scale);
            assert!(found == 0.0 || found.is_normal(), "{x} {other}");
            assert!(found == plain || !plain.is_normal() || !(x - other).is_normal(), "{x} {other}");
            assert_eq!(rounded(x), x.round_ties_even() as i64);
            let (found, plain) = (restored(x, scale, other), scale * x + other);
            assert!(found == plain || !plain.is_normal() || !(scale * x).is_normal(), "{x} {other}");
        }
    }

    #[test]
    #[cfg(all(target_os = "linux", target_env = "gnu"))]
    fn functions_are_glibcs() {
        let apart = |a: f32, b: f32| a.to_bits().abs_diff(b.to_bits());
        for x in (0..20_000).map(|step| step as f32 / -128.0).chain([f32::MIN]) {
            let is_rare = u32::from(x < -NORMAL_POWER);
            assert!(apart(exp(x), x.exp()) <= is_rare, "{x}");
            assert!(apart(sigmoid(x), 1.0 / (1.0 + (-x).exp())) <= is_rare, "{x}");
            assert_eq!((sigmoid(-x), ln(1.0 - x)), (1.0 / (1.0 + x.exp()), (1.0 - x).ln()));
        }
    }
}
