//! The exponential and the logarithm of a float, as doubles that are yet to be rounded.
//!
//! C libraries differ in the last bit, and WebAssembly has none. These use only IEEE 754's basic operations, with no
//! branch and no secret address. They take the intervals and polynomials of Arm's Optimized Routines, as glibc does, so
//! that released plans keep their answers.

use std::f64::consts::{LN_2, LOG2_E};
use std::hint::black_box;

/// For `x` within ±700.
pub fn exp(x: f32) -> f64 {
    const CUBIC: [f64; 4] = [0.055_503_615_593_415_35, 0.240_228_452_244_572_2, 0.693_147_180_691_620_3, 1.0];
    // Adding this rounds to a multiple of 1/32, and leaves the multiple in the low bits.
    const GRID: f64 = 1.5 * (1u64 << 47) as f64;
    let power = f64::from(x) * LOG2_E;
    let (steps, rest) = ((power + GRID).to_bits(), power - (power + GRID - GRID));
    let fraction = f64::from(steps as u32 % 32) * (LN_2 / 32.0);
    let of_fraction = (1..=18).rev().fold(1.0, |sum, term| 1.0 + sum * fraction * f64::from(term).recip());
    polynomial(CUBIC, rest) * of_fraction * f64::from_bits((steps / 32 + 1023) << 52)
}

/// For a normal, positive `x`.
pub fn ln(x: f32) -> f64 {
    const QUARTIC: [f64; 5] =
        [-0.250_893_422_142_371_54, 0.333_456_765_744_066, -0.499_999_748_580_210_3, 1.0, 0.0];
    /// The bits of the least mantissa, about 0.7. From there to twice as much are 16 intervals.
    const LEAST: u32 = 0x3f33_0000;
    /// For a number near the middle of each.
    const RECIPROCALS: [f64; 16] = [
        1.398_907_162_146_528,
        1.340_314_189_663_799_8,
        1.286_432_210_124_115,
        1.236_715_021_426_989_5,
        1.190_697_716_671_175_2,
        1.147_982_102_055_642_9,
        1.108_225_144_827_215_8,
        1.071_129_741_305_738_1,
        1.036_437_278_977_283,
        1.0,
        0.949_285_979_573_905_7,
        0.895_104_942_860_900_4,
        0.847_682_162_035_110_3,
        0.805_031_485_169_200_1,
        0.766_467_100_884_310_8,
        0.731_428_603_316_328,
    ];
    let above = x.to_bits().wrapping_sub(LEAST);
    let (doublings, interval) = (above as i32 >> 23, (above >> 19) % 16);
    let mantissa = f64::from(f32::from_bits(LEAST + above % (1 << 23)));
    let masked =
        |(at, entry): (u32, f64)| entry.to_bits() & black_box(u64::from(at == interval).wrapping_neg());
    let reciprocal = f64::from_bits((0..).zip(RECIPROCALS).map(masked).sum());

    let ratio = (1.0 - reciprocal) / (1.0 + reciprocal);
    let series = (0..12).rev().fold(0.0, |sum, term| sum * ratio * ratio + f64::from(2 * term + 1).recip());
    2.0 * ratio * series + f64::from(doublings) * LN_2 + polynomial(QUARTIC, mantissa * reciprocal - 1.0)
}

/// The highest coefficient comes first.
fn polynomial<const N: usize>(coefficients: [f64; N], x: f64) -> f64 {
    coefficients.into_iter().fold(0.0, |sum, coefficient| sum * x + coefficient)
}
