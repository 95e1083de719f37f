//! RLWE encryption, with the few operations that a product needs. A ciphertext `(a, b)` has
//! `b − a·s = modulus · message / 2^ring + noise`.

use super::ring::{Fraction, Polynomial, Spectrum};
use super::sample;
use crate::protocol::{pack_words, unpack_words};
use crate::random;
use anyhow::Result;

pub struct SecretKey(Spectrum);

#[derive(Clone)]
pub struct Ciphertext {
    pub a: Spectrum,
    pub b: Spectrum,
}

/// A ciphertext that is safe to show: all of its `a`, and some coefficients of its `b`.
#[derive(Clone)]
pub struct Concealed {
    pub a: Polynomial,
    pub b: Vec<Fraction>,
}

impl Drop for SecretKey {
    fn drop(&mut self) {
        zeroize::Zeroize::zeroize(self.0.words_mut());
    }
}

impl SecretKey {
    pub fn new(ternary: &[i64]) -> Self {
        Self(Polynomial::from_small(ternary).transform())
    }

    pub fn fresh() -> Result<Self> {
        Ok(Self::new(&sample::ternary()?))
    }

    /// The `b` that makes a uniform `a` an encryption of zero.
    pub fn sample(&self, a: Spectrum) -> Result<Polynomial> {
        Ok(self.times(a).plus(&sample::errors()?))
    }

    /// The top `width` bits of the `b` that encrypts `message`, as far as that goes: a multiple of
    /// eight coefficients. Rounding at random leaves errors that are independent and have no bias.
    pub fn encrypt(&self, a: Spectrum, message: &[u64], ring: u32, width: u32) -> Result<Vec<u8>> {
        let (zero, dither) = (self.sample(a)?, random::words(2 * message.len())?);
        let coefficient = |at: usize| {
            let dither = (u128::from(dither[2 * at]) << 64 | u128::from(dither[2 * at + 1])) >> width;
            let sum =
                zero.fraction(at).wrapping_add(dither).wrapping_add(u128::from(message[at]) << (128 - ring));
            let top = sum >> (128 - width);
            (top as u64, (top >> (width / 2)) as u64)
        };
        let (low, high): (Vec<u64>, Vec<u64>) = (0..message.len()).map(coefficient).unzip();
        Ok([pack_words(&low, width / 2), pack_words(&high, width.div_ceil(2))].concat())
    }

    /// `a·s` for an `a` that was rounded to `width` bits.
    pub fn pad(&self, a: &[u64], width: u32) -> Polynomial {
        let fractions = a.iter().map(|&top| (u128::from(top) << (128 - width), 0));
        self.times(Polynomial::from_fractions(fractions).transform())
    }

    pub(super) fn times(&self, a: Spectrum) -> Polynomial {
        a.times(&self.0)
    }
}

impl Ciphertext {
    pub fn zero() -> Self {
        Self { a: Spectrum::zero(), b: Spectrum::zero() }
    }

    /// The ciphertext whose `b` came from [`SecretKey::encrypt`].
    pub fn read(a: Spectrum, b: &[u8], width: u32) -> Result<Self> {
        let (length, low_width) = (b.len() * 8 / width as usize, width / 2);
        let (low, high) = b.split_at(length / 8 * low_width as usize);
        let (low, high) =
            (unpack_words(low, length, low_width), unpack_words(high, length, width - low_width));
        let fraction =
            |(low, high): (u64, u64)| (u128::from(high) << low_width | u128::from(low)) << (128 - width);
        let fractions = low.into_iter().zip(high).map(fraction).zip(random::words(length)?);
        Ok(Self { a, b: Polynomial::from_fractions(fractions).transform() })
    }

    pub fn add_product(&mut self, other: &Self, factor: &Spectrum) {
        self.a.add_product(&other.a, factor);
        self.b.add_product(&other.b, factor);
    }

    /// Hides how this ciphertext was made. A fresh encryption of zero under `public_key` makes its
    /// `a` pseudorandom, and a flood, in terms `2^-gap` of the modulus wide, covers its noise at
    /// the coefficients that are `shown`.
    pub fn conceal(self, public_key: &Self, shown: &[usize], gap: u32) -> Result<Concealed> {
        let (a, b) = self.rerandomize(public_key)?;
        let flooded = |(&at, flood): (&usize, Fraction)| b.fraction(at).wrapping_add(flood);
        Ok(Concealed { a, b: shown.iter().zip(sample::floods(shown.len(), gap)?).map(flooded).collect() })
    }

    /// The flood stands in for the error of `b`.
    pub(super) fn rerandomize(mut self, public_key: &Self) -> Result<(Polynomial, Polynomial)> {
        self.add_product(public_key, &SecretKey::fresh()?.0);
        Ok((self.a.coefficients().plus(&sample::errors()?), self.b.coefficients()))
    }
}
