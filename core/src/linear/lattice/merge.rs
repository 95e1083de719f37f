//! Merges sums that use only every `k`-th coefficient into one ciphertext.
//!
//! The secret `s` is the sum of `X^j·s_j` over `j < k`, where each part `s_j` has only powers of
//! `X^k`. Such a factor commutes with picking every `k`-th coefficient. So the wanted coefficients of
//! all the `a·s`, interleaved, are a sum of `s_j·d_j`, where each `d_j` is a rearrangement of the
//! `a`s. The merge keys encrypt the parts under a second secret, and the server multiplies them by
//! the `d_j`. It re-randomizes the result, so merging tells the client nothing.
//!
//! A secret with only even powers has no odd parts, which need no keys. For `k = 2` it is its own
//! only part, and `d_0` is the merged `a` as it stands.

use super::ring::{Polynomial, Spectrum};
use super::scheme::{Ciphertext, Rounding, SecretKey};
use crate::kernel::Cipher;
use crate::protocol::{pack_words, unpack_words};
use anyhow::Result;
use ufo_ir::lattice::{DEGREE, Merging, PRIMES};

const WIDE: usize = PRIMES.len();

pub struct MergeKeys {
    /// For each part that the secret can have: `−s_j / 2^sum_bits`, encrypted.
    parts: Vec<Ciphertext>,
    sum_bits: u32,
}

impl MergeKeys {
    /// The keys that switch to `to` from the secret with the coefficients `from`, of which every
    /// `spacing`-th is used, as they travel.
    pub fn write(
        (from, spacing): (&[i64], usize),
        to: &SecretKey,
        Merging { sum, key, keys }: Merging,
        stream: &Cipher,
    ) -> Result<Vec<u8>> {
        let (mut bytes, rounding) = (Vec::new(), Rounding::new(WIDE, key));
        for nth in 0..keys {
            let mut words = to.encrypt_zero(&Spectrum::uniform(WIDE, stream, nth), rounding, DEGREE)?;
            for at in (0..DEGREE).step_by(keys * spacing) {
                words[at] =
                    words[at].wrapping_add_signed(i128::from(-from[at + nth * spacing]) << (key - sum));
            }
            for (shift, width) in [(0, key / 2), (key / 2, key.div_ceil(2))] {
                bytes.extend(pack_words(
                    &words.iter().map(|word| (word >> shift) as u64).collect::<Vec<_>>(),
                    width,
                ));
            }
        }
        Ok(bytes)
    }

    pub fn read(bytes: &[u8], Merging { sum, key, keys }: Merging, stream: &Cipher) -> Result<Self> {
        let rounding = Rounding::new(WIDE, key);
        let read = |(nth, bytes): (usize, &[u8])| {
            let (low, high) = bytes.split_at(DEGREE / 8 * (key / 2) as usize);
            let halves = unpack_words(low, DEGREE, key / 2).into_iter().zip(unpack_words(
                high,
                DEGREE,
                key.div_ceil(2),
            ));
            let b = rounding
                .lengthen(halves.map(|(low, high)| u128::from(high) << (key / 2) | u128::from(low)))?;
            Ok(Ciphertext { a: Spectrum::uniform(WIDE, stream, nth), b: b.transform() })
        };
        let parts = bytes.chunks_exact(bytes.len() / keys).enumerate().map(read).collect::<Result<_>>()?;
        Ok(Self { parts, sum_bits: sum })
    }

    /// `a` as fractions, rounded.
    fn rounded(&self, a: Spectrum) -> Vec<i64> {
        let (half, shift) = (1 << (63 - self.sum_bits), 64 - self.sum_bits);
        a.fractions().into_iter().map(|word| word.wrapping_add(half) as i64 >> shift).collect()
    }

    fn switch(&self, sums: &[Vec<i64>], spacing: usize) -> Ciphertext {
        let (mut switched, mut factor) = (Ciphertext::zero(WIDE), vec![0; DEGREE]);
        for (part, key) in (0..).step_by(spacing / self.parts.len()).zip(&self.parts) {
            for (nth, a) in sums.iter().enumerate() {
                // A negative power wraps with a minus sign.
                factor[nth] = if part == 0 { a[0] } else { -a[DEGREE - part] };
                let pairs =
                    factor[spacing..].chunks_exact_mut(spacing).zip(a[spacing - part..].chunks(spacing));
                pairs.for_each(|(slots, from)| slots[nth] = from[0]);
            }
            switched.add_product(key, &Polynomial::from_small(WIDE, &factor).transform());
        }
        switched
    }
}

/// Moves each coefficient `k·m` of sum `n` to `k·m + n`.
pub struct Merger<'a> {
    /// `k`.
    spacing: usize,
    count: usize,
    sums: Sums<'a>,
}

/// The `a`s so far.
enum Sums<'a> {
    Interleaved(Polynomial),
    ToSwitch(&'a MergeKeys, Vec<Vec<i64>>),
}

impl<'a> Merger<'a> {
    pub fn new(keys: Option<&'a MergeKeys>, primes: usize, spacing: usize) -> Self {
        let sums = keys.map_or_else(
            || Sums::Interleaved(Polynomial::zero(primes)),
            |keys| Sums::ToSwitch(keys, Vec::new()),
        );
        Self { spacing, count: 0, sums }
    }

    /// Takes the next sum's `a`.
    pub fn push(&mut self, a: Spectrum) {
        match &mut self.sums {
            Sums::Interleaved(merged) => merged.interleave(&a.coefficients(), self.spacing, self.count),
            Sums::ToSwitch(keys, sums) => sums.push(keys.rounded(a)),
        }
        self.count += 1;
    }

    /// Encrypts minus all the `a·s`, interleaved, under the secret of the replies.
    pub fn finish(self) -> Ciphertext {
        match self.sums {
            Sums::Interleaved(merged) => {
                Ciphertext { b: Spectrum::zero(merged.primes()), a: merged.transform() }
            }
            Sums::ToSwitch(keys, sums) => keys.switch(&sums, self.spacing),
        }
    }
}
