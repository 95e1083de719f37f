//! Merges sums that use only every `k`-th coefficient into one ciphertext, by key switching.
//!
//! The secret `s` is the sum of `X^j·s_j` over `j < k`, where each part `s_j` has only powers of
//! `X^k`. Such a factor commutes with picking every `k`-th coefficient. So the wanted coefficients of
//! all the `a·s`, interleaved, are a sum of `s_j·d_j`, where each `d_j` is a rearrangement of the
//! `a`s. The merge keys encrypt the parts under a second secret, and the server multiplies them by
//! the `d_j`. It re-randomizes the result, so merging tells the client nothing.

use super::ring::{Polynomial, Spectrum};
use super::scheme::{Ciphertext, Rounding, SecretKey};
use crate::kernel::Cipher;
use crate::protocol::{pack_words, unpack_words};
use anyhow::Result;
use ufo_ir::lattice::{DEGREE, Merging, PRIMES};

const WIDE: usize = PRIMES.len();

pub struct MergeKeys {
    /// For `k` from the most down to 2: each `−s_j / 2^sum_bits`, encrypted.
    levels: Vec<Vec<Ciphertext>>,
    sum_bits: u32,
}

impl MergeKeys {
    /// The keys that switch from the secret with the coefficients `from` to `to`, as they travel.
    pub fn write(
        from: &[i64],
        to: &SecretKey,
        Merging { sum, key, keys }: Merging,
        stream: &Cipher,
    ) -> Result<Vec<u8>> {
        let (mut bytes, rounding) = (Vec::new(), Rounding::new(WIDE, key));
        for part in 0..keys {
            let mut words = to.encrypt_zero(&Spectrum::uniform(WIDE, stream, part), rounding, DEGREE)?;
            for at in (0..DEGREE).step_by(keys) {
                words[at] = words[at].wrapping_add_signed(i128::from(-from[at + part]) << (key - sum));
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
        let read = |(part, bytes): (usize, &[u8])| {
            let (low, high) = bytes.split_at(DEGREE / 8 * (key / 2) as usize);
            let halves = unpack_words(low, DEGREE, key / 2).into_iter().zip(unpack_words(
                high,
                DEGREE,
                key.div_ceil(2),
            ));
            let b = rounding
                .lengthen(halves.map(|(low, high)| u128::from(high) << (key / 2) | u128::from(low)))?;
            Ok(Ciphertext { a: Spectrum::uniform(WIDE, stream, part), b: b.transform() })
        };
        let parts = bytes.chunks_exact(bytes.len() / keys).enumerate().map(read).collect::<Result<_>>()?;
        let levels =
            std::iter::successors(Some(parts), |parts: &Vec<_>| (parts.len() > 2).then(|| halve(parts)));
        Ok(Self { levels: levels.collect(), sum_bits: sum })
    }

    /// Starts a reply of `spacing` sums.
    pub fn start(&self, spacing: usize) -> Merger<'_> {
        let keys = &self.levels[(self.levels[0].len() / spacing).ilog2() as usize];
        Merger { keys, sum_bits: self.sum_bits, sums: Vec::with_capacity(spacing) }
    }
}

/// Moves each coefficient `k·m` of sum `n` to `k·m + n`.
pub struct Merger<'a> {
    keys: &'a [Ciphertext],
    sum_bits: u32,
    /// The sums' `a`, rounded.
    sums: Vec<Vec<u64>>,
}

impl Merger<'_> {
    /// Takes the next sum's `a`, as fractions.
    pub fn push(&mut self, mut a: Vec<u64>) {
        let (half, shift) = (1 << (63 - self.sum_bits), 64 - self.sum_bits);
        a.iter_mut().for_each(|word| *word = (word.wrapping_add(half) as i64 >> shift) as u64);
        self.sums.push(a);
    }

    /// Encrypts minus all the `a·s`, interleaved, under the second secret.
    pub fn finish(self) -> Ciphertext {
        let (spacing, mut switched, mut factor) = (self.keys.len(), Ciphertext::zero(WIDE), vec![0; DEGREE]);
        for (part, key) in self.keys.iter().enumerate() {
            for (nth, a) in self.sums.iter().enumerate() {
                // A negative power wraps with a minus sign.
                factor[nth] = if part == 0 { a[0] as i64 } else { -(a[DEGREE - part] as i64) };
                let pairs =
                    factor[spacing..].chunks_exact_mut(spacing).zip(a[spacing - part..].chunks(spacing));
                pairs.for_each(|(slots, from)| slots[nth] = from[0] as i64);
            }
            switched.add_product(key, &Polynomial::from_small(WIDE, &factor).transform());
        }
        switched
    }
}

/// From the keys for `2k` to those for `k`, whose part `j` is `s_j + X^k·s_(j+k)`.
fn halve(parts: &[Ciphertext]) -> Vec<Ciphertext> {
    let (low, high) = parts.split_at(parts.len() / 2);
    let mut power = Polynomial::zero(WIDE);
    power.set(low.len(), 1);
    let (mut joined, power) = (low.to_vec(), power.transform());
    joined.iter_mut().zip(high).for_each(|(low, high)| low.add_product(high, &power));
    joined
}
