//! Fresh secrets, errors and dithers, each drawn in a time that does not depend on its value.

use crate::random;
use anyhow::Result;
use multiversion::multiversion;
use std::array::from_fn;
use std::sync::LazyLock;
use ufo_ir::lattice::{DEGREE, ERROR_DEVIATION, MAX_ERROR};
use zeroize::Zeroizing;

/// Entry `k` is `2^63` times the probability that an error's magnitude is above `k`.
static TAILS: LazyLock<[i64; MAX_ERROR]> = LazyLock::new(|| {
    let density = |at: usize| (-0.5 * (at as f64 / ERROR_DEVIATION).powi(2)).exp();
    let beyond = |magnitude: usize| 2.0 * (magnitude + 1..=MAX_ERROR).rev().map(density).sum::<f64>();
    from_fn(|magnitude| (beyond(magnitude) / (density(0) + beyond(0)) * 2f64.powi(63)) as i64)
});

/// Coefficients that are uniform on -1, 0 and 1.
pub fn ternary() -> Result<Zeroizing<Vec<i64>>> {
    Ok(Zeroizing::new(
        random::words(DEGREE)?.into_iter().map(|word| ((u128::from(word) * 3) >> 64) as i64 - 1).collect(),
    ))
}

/// Coefficients from the discrete Gaussian.
pub fn errors() -> Result<Vec<i64>> {
    let mut words = bytemuck::cast_vec(random::words(DEGREE)?);
    to_errors(&mut words, &TAILS);
    Ok(words)
}

/// A word's top bit is the sign; the rest is compared with every tail.
#[multiversion(targets("x86_64+avx512f+avx512bw+avx512dq+avx512vl", "x86_64+avx2"))]
fn to_errors(words: &mut [i64], tails: &[i64; MAX_ERROR]) {
    for word in words {
        let (sign, rest) = (*word >> 63, *word & i64::MAX);
        let magnitude: i64 = tails.iter().map(|tail| (rest - tail) >> 63).sum();
        *word = (magnitude ^ sign) - sign;
    }
}

/// Uniform numbers of `bits` bits.
pub fn dithers(count: usize, bits: u32) -> Result<Vec<u128>> {
    let words = random::words(count * bits.div_ceil(64) as usize)?;
    Ok(match bits {
        ..=64 => words.iter().map(|word| u128::from(word >> (64 - bits))).collect(),
        _ => words
            .as_chunks()
            .0
            .iter()
            .map(|&[low, high]| (u128::from(high) << 64 | u128::from(low)) >> (128 - bits))
            .collect(),
    })
}
