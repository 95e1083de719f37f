//! The client's side: it encrypts its mask, and rounds the replies to its shares.

use super::keys::ClientKeys;
use super::ring::Spectrum;
use super::scheme::Rounding;
use super::{LatticeProduct, Shares, query_stream};
use crate::protocol::{Offline, unpack_words};
use crate::random::Domain;
use anyhow::Result;
use bytemuck::cast_slice;
use std::num::Wrapping;
use ufo_ir::lattice::DEGREE;

impl LatticeProduct<'_> {
    /// Sends one inference's queries: the bits below every coefficient's plaintext, and then the
    /// plaintext bits that are not zero by the choice of the mask.
    pub async fn ask(
        &self,
        offline: &mut Offline<'_>,
        keys: &ClientKeys,
        domain: Domain,
        mask: &mut [u64],
    ) -> Result<()> {
        let (words, low_bits) = (self.encrypt(keys, domain, mask)?, self.lattice.widths.query);
        let tops = words
            .iter()
            .zip(self.whole())
            .filter(|(_, whole)| *whole)
            .map(|(word, _)| (word >> low_bits) as u64);
        offline.send_words(&Vec::from_iter(words.iter().map(|&word| word as u64)), low_bits).await?;
        offline.send_words(&tops.collect::<Vec<_>>(), self.ring).await
    }

    /// The coefficients of all queries. A derived mask is minus the top bits of the encryption of
    /// zero that owns it, which are as random as any.
    pub(super) fn encrypt(&self, keys: &ClientKeys, domain: Domain, mask: &mut [u64]) -> Result<Vec<u128>> {
        let (packing, stream, low_bits) = (&self.packing, query_stream(domain), self.lattice.widths.query);
        let rounding = Rounding::new(self.primes(), self.query_bits());
        let zero = |index| {
            let a = Spectrum::uniform(self.primes(), &stream, index);
            keys.secret.encrypt_zero(&a, rounding, packing.query_length())
        };
        let zeros: Result<Vec<Vec<u128>>> =
            self.threads.map(packing.patches() * packing.queries(), zero).into_iter().collect();
        let mut words = zeros?.concat();
        if self.lattice.derives {
            // Other layers may read the mask in a wider ring, so its higher bits stay random.
            let ring = (1 << self.ring) - 1;
            self.for_each_input(|at, index, owned| {
                if owned {
                    mask[index] =
                        mask[index] & !ring | ((words[at] >> low_bits) as u64).wrapping_neg() & ring;
                }
            });
        }
        let spread = || self.algorithm.spread::<Wrapping<u64>>(self.input, cast_slice(mask));
        let unfolded = packing.blocks.unfolded.then(spread);
        let operand: &[u64] = unfolded.as_deref().map_or(mask, cast_slice);
        self.for_each_input(|at, index, _| {
            words[at] = words[at].wrapping_add(u128::from(operand[index]) << low_bits)
        });
        Ok(words)
    }

    /// Receives one inference's replies.
    pub async fn decrypt(&self, offline: &mut Offline<'_>, keys: &ClientKeys) -> Result<Shares> {
        let (replies, size) = (self.packing.replies(), self.lattice.reply_bytes(self.ring));
        let (all, batch, mut shares) =
            (self.packing.patches() * replies, 8 * self.threads.count(), self.blank_shares());
        for first in (0..all).step_by(batch) {
            let bytes = offline.stream().receive::<u8>(batch.min(all - first) * size).await?;
            let read = |nth: usize| {
                self.read_reply(
                    keys,
                    (first + nth) / replies,
                    (first + nth) % replies,
                    &bytes[nth * size..][..size],
                )
            };
            self.keep(&mut shares, self.threads.map(bytes.len() / size, read).into_iter().flatten());
        }
        Ok(shares)
    }

    /// `−a·s` for each product, as a fraction.
    pub(super) fn read_reply(
        &self,
        keys: &ClientKeys,
        patch: usize,
        reply: usize,
        bytes: &[u8],
    ) -> Vec<(usize, u64)> {
        let pad = keys.of_replies().pad(&unpack_words(bytes, DEGREE, self.reply_bits()), self.reply_bits());
        self.packing
            .reply_outputs(patch, reply)
            .into_iter()
            .map(|(at, index)| (index, pad[at].wrapping_neg()))
            .collect()
    }
}
