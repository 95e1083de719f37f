//! Arithmetic on a client's secret values with a plan's constants. It cannot fail, and takes the same time
//! for all values.
//!
//! A hostile plan could otherwise make just some inputs overflow, or turn subnormal, which takes many
//! processors a hundred times as long. Doubles have room for both. Rounded to a float, their sums and
//! quotients are exactly a float's.

/// `(x − offset) / scale`, within the finite floats, and zero if it is subnormal.
pub fn standardized(x: f32, offset: f32, scale: f32) -> f32 {
    narrowed(f64::from(narrowed(f64::from(x) - f64::from(offset))) / f64::from(scale))
}

/// The nearest integer, and the even one of two.
pub fn rounded(x: f32) -> i64 {
    // Beside this a double has no fraction. The library's rounding may branch.
    let shift = ((1u64 << 52) as f64).copysign(x.into());
    (f64::from(x) + shift - shift) as i64
}

pub fn finite(x: f32) -> f32 {
    x.clamp(f32::MIN, f32::MAX)
}

fn narrowed(x: f64) -> f32 {
    let is_normal = u64::from(x.abs() >= f32::MIN_POSITIVE.into()).wrapping_neg();
    finite(f64::from_bits(x.to_bits() & is_normal) as f32)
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
        }
    }
}
