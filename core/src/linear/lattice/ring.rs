//! Polynomials modulo `X^DEGREE + 1`, held as residues modulo one prime or two. Nothing here
//! branches on a secret coefficient.

use crate::kernel::Cipher;
use crate::kernel::ntt::{Limb, Prime, from_integer, to_integer};
use bytemuck::allocation::zeroed_vec;
use bytemuck::cast_slice_mut;
use multiversion::multiversion;
use std::sync::LazyLock;
use ufo_ir::lattice::{DEGREE, PRIME_BITS, PRIMES, modulus};
use ufo_ir::range::low_bits;

/// Wide integers are split at this bit, so that both parts fit a double.
const SPLIT: u32 = 49;

struct Basis {
    prime: Prime,
    /// Undoes the factor that a transform and its inverse leave.
    normal: f64,
    /// The inverse of the other prime.
    other: f64,
}

static BASES: LazyLock<Vec<Basis>> = LazyLock::new(|| {
    let basis = |at: usize| {
        let prime = Prime::new(PRIMES[at]);
        Basis { normal: prime.constant(DEGREE as u64, -1), other: prime.constant(PRIMES[1 - at], -1), prime }
    };
    (0..PRIMES.len()).map(basis).collect()
});

/// A polynomial as its coefficients or, after the number-theoretic transform, as its values.
#[derive(Clone)]
pub struct Residues<const TRANSFORMED: bool>(Vec<Limb>);

pub type Polynomial = Residues<false>;
pub type Spectrum = Residues<true>;

/// A power of two, modulo each prime.
#[derive(Clone, Copy)]
pub struct Power([f64; 2]);

impl Power {
    pub fn new(exponent: i64) -> Self {
        Self([0, 1].map(|at| BASES[at].prime.constant(2, exponent)))
    }
}

impl<const TRANSFORMED: bool> Residues<TRANSFORMED> {
    pub fn zero(primes: usize) -> Self {
        Self(zeroed_vec(primes))
    }

    pub fn primes(&self) -> usize {
        self.0.len()
    }

    pub fn wipe(&mut self) {
        zeroize::Zeroize::zeroize(cast_slice_mut::<_, u64>(&mut self.0));
    }

    fn limbs_mut(&mut self) -> impl Iterator<Item = (&'static Basis, &mut Limb)> {
        BASES.iter().zip(&mut self.0)
    }
}

impl Polynomial {
    /// From leading coefficients of magnitude below the primes.
    pub fn from_small(primes: usize, small: &[i64]) -> Self {
        Self::zero(primes).plus(small)
    }

    /// From leading coefficients of magnitude below `2^99`, times `factor`.
    pub fn from_wide(primes: usize, wide: &[i128], factor: Power) -> Self {
        let part =
            |of: fn(i128) -> i64| Self::from_small(primes, &wide.iter().map(|&x| of(x)).collect::<Vec<_>>());
        let (mut low, mut high) = (part(|x| low_bits(x as u64, SPLIT) as i64), part(|x| (x >> SPLIT) as i64));
        for (((basis, low), high), factor) in low.limbs_mut().zip(&mut high.0).zip(factor.0) {
            basis.prime.scale(high, (1u64 << SPLIT) as f64);
            low.values_mut().iter_mut().zip(high.values()).for_each(|(low, high)| *low += high);
            basis.prime.scale(low, factor);
        }
        low
    }

    /// Adds integers of magnitude below the primes to reduced coefficients.
    pub fn plus(mut self, small: &[i64]) -> Self {
        self.0.iter_mut().for_each(|limb| add_small(limb.values_mut(), small));
        self
    }

    /// Sets a coefficient to an integer of magnitude below the primes.
    #[inline]
    pub fn set(&mut self, at: usize, small: i64) {
        self.0.iter_mut().for_each(|limb| limb.values_mut()[at] = small as f64);
    }

    /// Clears all but every `spacing`-th coefficient.
    pub fn keep_every(mut self, spacing: usize) -> Self {
        let runs = self.0.iter_mut().flat_map(|limb| limb.values_mut().chunks_exact_mut(spacing));
        runs.for_each(|run| run[1..].fill(0.0));
        self
    }

    /// Sets each coefficient `spacing·m + shift` to coefficient `spacing·m` of `other`.
    pub fn interleave(&mut self, other: &Self, spacing: usize, shift: usize) {
        for (to, from) in self.0.iter_mut().zip(&other.0) {
            let runs = to.values_mut().chunks_exact_mut(spacing).zip(from.values().chunks_exact(spacing));
            runs.for_each(|(to, from)| to[shift] = from[0]);
        }
    }

    pub fn transform(mut self) -> Spectrum {
        self.limbs_mut().for_each(|(basis, limb)| basis.prime.transform(limb));
        Residues(self.0)
    }

    /// The reduced coefficients modulo the first prime.
    pub fn integers(&self) -> impl Iterator<Item = i64> {
        self.0[0].values().iter().map(|&x| to_integer(x))
    }

    /// The leading `count` coefficients times `factor`, from zero up to the modulus.
    pub fn wide(mut self, count: usize, factor: Power) -> Vec<u128> {
        let (primes, modulus) = (self.primes(), modulus(self.primes()) as i128);
        for ((basis, limb), factor) in self.limbs_mut().zip(factor.0) {
            basis
                .prime
                .scale(limb, if primes == 1 { factor } else { basis.prime.product(factor, basis.other) });
        }
        let term = |limb: usize, at: usize| i128::from(to_integer(self.0[limb].values()[at]));
        let coefficient = |at: usize| {
            let sum = if primes == 1 {
                term(0, at)
            } else {
                term(0, at) * i128::from(PRIMES[1]) + term(1, at) * i128::from(PRIMES[0])
            };
            // The sum lies within twice the modulus of zero.
            let raise = |x: i128| x + (modulus & x >> 127);
            raise(raise(raise(sum)) - modulus) as u128
        };
        (0..count).map(coefficient).collect()
    }

    /// Every coefficient as a fraction of the modulus, times `2^64`, to within `2^-50` of it.
    pub fn fractions(self) -> Vec<u64> {
        self.scaled_fractions(|_| 1.0)
    }

    fn scaled_fractions(mut self, factor: fn(&Basis) -> f64) -> Vec<u64> {
        let (primes, mut fractions) = (self.primes(), vec![0; DEGREE]);
        for (basis, limb) in self.limbs_mut() {
            basis.prime.scale(
                limb,
                if primes == 1 { factor(basis) } else { basis.prime.product(factor(basis), basis.other) },
            );
            add_fractions(&mut fractions, limb.values(), (1u64 << 51) as f64 / basis.prime.value as f64);
        }
        fractions
    }
}

impl Spectrum {
    /// Uniform polynomial number `index` of a public stream. One draw in a million has a word
    /// beyond its prime, and is drawn again. The first limb is the same for any number of primes.
    pub fn uniform(primes: usize, stream: &Cipher, index: usize) -> Self {
        let mut spectrum = Self::zero(primes);
        for (nth, (basis, limb)) in spectrum.limbs_mut().enumerate() {
            for attempt in 0.. {
                let number = (attempt << 40) + index as u64 * PRIMES.len() as u64 + nth as u64;
                stream.stream(number * (DEGREE / 8) as u64, cast_slice_mut(std::slice::from_mut(limb)));
                if centre_words(cast_slice_mut(limb.values_mut()), basis.prime.value) {
                    break;
                }
            }
        }
        spectrum
    }

    /// The factors may have more primes than the sum.
    pub fn add_products<const N: usize>(&mut self, lefts: [&Self; N], rights: [&Self; N]) {
        for (nth, (basis, sum)) in self.limbs_mut().enumerate() {
            basis.prime.add_products(sum, lefts.map(|left| &left.0[nth]), rights.map(|right| &right.0[nth]));
        }
    }

    pub fn times(&self, other: &Self) -> Self {
        let mut product = Self::zero(self.primes());
        product.add_products([self], [other]);
        product
    }

    fn unscaled(mut self) -> Polynomial {
        self.limbs_mut().for_each(|(basis, limb)| basis.prime.transform_back(limb));
        Residues(self.0)
    }

    pub fn coefficients(self) -> Polynomial {
        let mut polynomial = self.unscaled();
        polynomial.limbs_mut().for_each(|(basis, limb)| basis.prime.scale(limb, basis.normal));
        polynomial
    }

    /// As [`Polynomial::fractions`] of its coefficients.
    pub fn fractions(self) -> Vec<u64> {
        self.unscaled().scaled_fractions(|basis| basis.normal)
    }
}

#[multiversion(targets("x86_64+avx512f+avx512dq+avx512vl", "x86_64+avx2"))]
fn add_small(residues: &mut [f64], small: &[i64]) {
    residues.iter_mut().zip(small).for_each(|(residue, &term)| *residue += from_integer(term));
}

/// `unit` takes a residue to its fraction times `2^51`.
#[multiversion(targets("x86_64+avx512f+avx512dq+avx512vl", "x86_64+avx2"))]
fn add_fractions(fractions: &mut [u64], residues: &[f64], unit: f64) {
    for (fraction, residue) in fractions.iter_mut().zip(residues) {
        *fraction = fraction.wrapping_add((to_integer(residue * unit) as u64) << 13);
    }
}

/// Turns random words into the bits of reduced residues, and says whether all were below `prime`.
#[multiversion(targets("x86_64+avx512f+avx512dq+avx512vl", "x86_64+avx2"))]
fn centre_words(words: &mut [u64], prime: u64) -> bool {
    let mut beyond = 0;
    for word in words {
        let cut = low_bits(*word, PRIME_BITS) as i64;
        beyond |= prime as i64 - 1 - cut;
        *word = from_integer(cut - prime as i64 / 2).to_bits();
    }
    beyond >= 0
}
