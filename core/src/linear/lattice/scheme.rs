//! RLWE encryption, with the few operations that a product needs. A ciphertext `(a, b)` has
//! `b − a·s = modulus · message / 2^ring + noise`.

use super::ring::{Polynomial, Power, Spectrum};
use super::sample;
use anyhow::Result;
use ufo_ir::lattice::{DEGREE, PRIMES, modulus};
use ufo_ir::range::sign_extend;

/// A product of the secret and coefficients of this many bits stays within half a prime.
const EXACT_BITS: u32 = 37;

pub struct SecretKey(Spectrum);

#[derive(Clone)]
pub struct Ciphertext {
    pub a: Spectrum,
    pub b: Spectrum,
}

/// The passage between the modulus and the `2^bits` below it, in which a ciphertext's `b` travels.
#[derive(Clone, Copy)]
pub struct Rounding {
    primes: usize,
    bits: u32,
    up: Power,
    down: Power,
    /// Of the modulus, modulo `2^128`.
    inverse: u128,
}

impl Rounding {
    pub fn new(primes: usize, bits: u32) -> Self {
        let newton = |x: u128, _| x.wrapping_mul(2u128.wrapping_sub(modulus(primes).wrapping_mul(x)));
        let (up, down) = (Power::new(bits.into()), Power::new(-i64::from(bits) - 1));
        Self { primes, bits, up, down, inverse: (0..7).fold(1, newton) }
    }

    /// `⌊(b·2^bits + u) / q⌋` for a uniform `u` below `2^bits`. The numerator of a uniform `b` is
    /// uniform below `q·2^bits`, so the result is exactly uniform, and hides whatever is added to it.
    pub(super) fn shorten(self, b: Polynomial, count: usize) -> Result<Vec<u128>> {
        let (modulus, dithers) = (modulus(self.primes), sample::dithers(count, self.bits)?);
        let quotient = |(scaled, dither): (u128, u128)| {
            let excess = (scaled + dither).wrapping_sub(modulus);
            let remainder = excess.wrapping_add(modulus & (excess as i128 >> 127) as u128);
            // The numerator less its remainder is a multiple of q, so an inverse divides it.
            dither.wrapping_sub(remainder).wrapping_mul(self.inverse) & ((1 << self.bits) - 1)
        };
        Ok(b.wide(count, self.up).into_iter().zip(dithers).map(quotient).collect())
    }

    /// The middle of each word's interval, rounded at random so that it has no bias.
    pub(super) fn lengthen(self, words: impl ExactSizeIterator<Item = u128>) -> Result<Polynomial> {
        let (modulus, dithers) = (modulus(self.primes), sample::dithers(words.len(), self.bits + 1)?);
        // `((2y + 1)·q + u) / 2^(bits + 1)`, rounded down, is `u` less the remainder, over that power, modulo q.
        let numerator = |(word, dither): (u128, u128)| {
            let dither = dither as i128 - (1 << self.bits);
            let remainder =
                (2 * word + 1).wrapping_mul(modulus).wrapping_add_signed(dither) & ((2 << self.bits) - 1);
            dither - remainder as i128
        };
        Ok(Polynomial::from_wide(
            self.primes,
            &words.zip(dithers).map(numerator).collect::<Vec<_>>(),
            self.down,
        ))
    }
}

impl Drop for SecretKey {
    fn drop(&mut self) {
        self.0.wipe();
    }
}

impl SecretKey {
    pub fn new(primes: usize, ternary: &[i64]) -> Self {
        Self(Polynomial::from_small(primes, ternary).transform())
    }

    pub fn fresh(primes: usize) -> Result<Self> {
        Ok(Self::new(primes, &sample::ternary()?))
    }

    /// The `b` that makes a uniform `a` an encryption of zero.
    pub fn sample(&self, a: &Spectrum) -> Result<Polynomial> {
        Ok(self.times(a).coefficients().plus(&sample::errors()?))
    }

    /// The leading `count` coefficients of such a `b`, as they travel. A message goes into their top bits.
    pub fn encrypt_zero(&self, a: &Spectrum, rounding: Rounding, count: usize) -> Result<Vec<u128>> {
        rounding.shorten(self.sample(a)?, count)
    }

    /// `a·s`, as 64-bit fractions, for an `a` that was rounded to `bits` bits. It is exact.
    pub fn pad(&self, a: &[u64], bits: u32) -> Vec<u64> {
        let mut pad = vec![0u64; DEGREE];
        let mut rest: Vec<i64> = a.iter().map(|&word| sign_extend(word, bits)).collect();
        for from in (0..bits).step_by(EXACT_BITS as usize) {
            let digits: Vec<i64> = rest.iter().map(|&word| sign_extend(word as u64, EXACT_BITS)).collect();
            rest.iter_mut().zip(&digits).for_each(|(rest, digit)| *rest = (*rest - digit) >> EXACT_BITS);
            let product = self.times(&Polynomial::from_small(1, &digits).transform()).coefficients();
            pad.iter_mut()
                .zip(product.integers())
                .for_each(|(pad, x)| *pad = pad.wrapping_add((x as u64) << (64 - bits + from)));
        }
        pad
    }

    pub(super) fn times(&self, a: &Spectrum) -> Spectrum {
        a.times(&self.0)
    }
}

const _: () = assert!((DEGREE as u64) << EXACT_BITS < PRIMES[0]);

impl Ciphertext {
    pub fn zero(primes: usize) -> Self {
        Self { a: Spectrum::zero(primes), b: Spectrum::zero(primes) }
    }

    pub fn add_product(&mut self, other: &Self, factor: &Spectrum) {
        self.add_products([other], [factor]);
    }

    /// Several at once share their reduction.
    pub fn add_products<const N: usize>(&mut self, others: [&Self; N], factors: [&Spectrum; N]) {
        self.a.add_products(others.map(|other| &other.a), factors);
        self.b.add_products(others.map(|other| &other.b), factors);
    }

    /// Adds a fresh encryption of zero under `public_key`, which makes `a` an RLWE sample with a new
    /// secret, whatever it was. `b` needs no error, since it is never sent. Returns both as fractions.
    pub fn rerandomize(mut self, public_key: &Self) -> Result<[Vec<u64>; 2]> {
        self.add_product(public_key, &SecretKey::fresh(self.a.primes())?.0);
        Ok([self.a.coefficients().plus(&sample::errors()?).fractions(), self.b.fractions()])
    }
}
