//! The server's side: it multiplies queries by its weights, merges the sums and re-randomizes them.

use super::keys::ServerKeys;
use super::merge::Merger;
use super::ring::{Polynomial, Spectrum};
use super::scheme::{Ciphertext, Rounding};
use super::{LatticeProduct, Levels, Shares, query_stream};
use crate::protocol::{Offline, pack_words};
use crate::random::Domain;
use anyhow::Result;
use std::array::from_fn;
use ufo_ir::lattice::SHARED_COLUMNS;
use ufo_ir::linear::Codebook;
use ufo_ir::range::sign_extend;

/// The most queries that one task holds transformed, unless a single tile has more.
const HELD_QUERIES: usize = 512;
/// The queries whose products are added in one pass.
const TOGETHER: usize = 4;

/// One tile of one inference.
pub(super) struct Column {
    pub patch: usize,
    pub queries: Vec<Ciphertext>,
}

/// A reply's `a` as it travels, and its `b` at each product, as a fraction.
pub(super) type Reply = (Vec<u8>, Vec<(usize, u64)>);

impl LatticeProduct<'_> {
    /// Receives a batch's queries. Returns, per inference, the server's shares and its replies.
    pub async fn answer(
        &self,
        offline: &mut Offline<'_>,
        keys: &ServerKeys,
        domains: &[Domain],
    ) -> Result<(Vec<Shares>, Vec<Vec<u8>>)> {
        let (packing, whole, size) = (&self.packing, self.whole(), self.lattice.reply_bytes(self.ring));
        let mut words = Vec::new();
        for _ in domains {
            words.push(self.receive(offline, &whole).await?);
        }
        let mut shares = vec![self.blank_shares(); domains.len()];
        let mut messages = vec![vec![0; packing.patches() * packing.replies() * size]; domains.len()];

        // The tiles of one group have the same weights, in every inference.
        let of_group = |group: usize| {
            let patches = group * packing.tiles()..(group + 1) * packing.tiles();
            Vec::from_iter(
                patches.flat_map(|patch| (0..domains.len()).map(move |inference| (inference, patch))),
            )
        };
        let groups: Vec<Vec<(usize, usize)>> = (0..packing.size.groups).map(of_group).collect();
        let width = (HELD_QUERIES / packing.queries()).clamp(1, SHARED_COLUMNS);
        let tasks: Vec<&[(usize, usize)]> = groups.iter().flat_map(|columns| columns.chunks(width)).collect();
        for tasks in tasks.chunks(self.threads.count() * (16 / packing.replies()).max(1)) {
            let run = |task: usize| {
                let read = |&(inference, patch): &(usize, usize)| {
                    self.column(domains[inference], patch, &words[inference])
                };
                let columns = tasks[task].iter().map(read).collect::<Result<Vec<_>>>()?;
                self.threads
                    .map(packing.replies(), |reply| self.replies(keys, &columns, reply))
                    .into_iter()
                    .collect::<Result<Vec<_>>>()
            };
            for (task, replies) in tasks.iter().zip(self.threads.map(tasks.len(), run)) {
                for (reply, columns) in replies?.into_iter().enumerate() {
                    for (&(inference, patch), (message, b)) in task.iter().zip(columns) {
                        messages[inference][(patch * packing.replies() + reply) * size..][..size]
                            .copy_from_slice(&message);
                        // With three quarters of a step, the two roundings down end at the product or half a step above.
                        let raised =
                            |(index, b): (usize, u64)| (index, b.wrapping_add(3 << (62 - self.ring)));
                        self.keep(&mut shares[inference], b.into_iter().map(raised));
                    }
                }
            }
        }
        Ok((shares, messages))
    }

    async fn receive(&self, offline: &mut Offline<'_>, whole: &[bool]) -> Result<Vec<u128>> {
        let ((_, sent), low_bits) =
            (self.lattice.query_coefficients(&self.packing), self.lattice.widths.query);
        let mut words =
            Vec::from_iter(offline.receive_words(whole.len(), low_bits).await?.into_iter().map(u128::from));
        let places = words.iter_mut().zip(whole).filter(|(_, whole)| **whole);
        places
            .zip(offline.receive_words(sent.try_into()?, self.ring).await?)
            .for_each(|((word, _), top)| *word |= u128::from(top) << low_bits);
        Ok(words)
    }

    pub(super) fn column(&self, domain: Domain, patch: usize, words: &[u128]) -> Result<Column> {
        let (count, length, stream) =
            (self.packing.queries(), self.packing.query_length(), query_stream(domain));
        let rounding = Rounding::new(self.primes(), self.query_bits());
        let read = |query: usize| {
            let index = patch * count + query;
            let b = rounding.lengthen(words[index * length..][..length].iter().copied())?;
            Ok(Ciphertext { a: Spectrum::uniform(self.primes(), &stream, index), b: b.transform() })
        };
        Ok(Column { patch, queries: self.threads.map(count, read).into_iter().collect::<Result<_>>()? })
    }

    /// One reply of each column.
    pub(super) fn replies(&self, keys: &ServerKeys, columns: &[Column], reply: usize) -> Result<Vec<Reply>> {
        let (packing, spacing) = (&self.packing, self.packing.blocks.sums);
        if spacing == 1 {
            let write = |(sum, column): (Ciphertext, &Column)| {
                self.write(sum, &keys.public, column.patch, reply, None)
            };
            return self.multiply(columns, reply).into_iter().zip(columns).map(write).collect();
        }
        let start = || Merger::new(keys.merge.as_ref(), self.primes(), spacing);
        let mut merged: Vec<_> = columns.iter().map(|_| (start(), Vec::new())).collect();
        for sum in reply * spacing..packing.sums().min((reply + 1) * spacing) {
            for ((Ciphertext { a, b }, column), (merger, kept)) in
                self.multiply(columns, sum).into_iter().zip(columns).zip(&mut merged)
            {
                merger.push(a);
                let b = b.fractions();
                kept.extend(packing.sum_outputs(column.patch, sum).into_iter().map(|(at, _)| b[at]));
            }
        }
        let write = |((merger, kept), column): ((Merger, Vec<u64>), &Column)| {
            self.write(merger.finish(), &keys.public, column.patch, reply, Some(&kept))
        };
        merged.into_iter().zip(columns).map(write).collect()
    }

    /// One sum of each column. Weights are transformed as they are needed: keeping them would take
    /// 32 kB for every query and sum.
    pub(super) fn multiply(&self, columns: &[Column], sum: usize) -> Vec<Ciphertext> {
        match self.levels {
            Levels::Words(words) => {
                self.multiply_by(columns, sum, |index| sign_extend(words[index], self.ring))
            }
            Levels::Codes(codebook, codes)
                if codebook.importances == Codebook::unsigned(codebook.bits()).importances =>
            {
                self.multiply_by(columns, sum, |index| i64::from(codes[index]) + i64::from(codebook.offset))
            }
            Levels::Codes(codebook, codes) => {
                self.multiply_by(columns, sum, |index| codebook.level(codes[index]))
            }
        }
    }

    fn multiply_by(&self, columns: &[Column], sum: usize, level: impl Fn(usize) -> i64) -> Vec<Ciphertext> {
        let mut products: Vec<_> = columns.iter().map(|_| Ciphertext::zero(self.primes())).collect();
        let (group, queries) = (columns[0].patch / self.packing.tiles(), self.packing.queries());
        let weights = |query: usize| {
            let mut weights = Polynomial::zero(self.primes());
            self.packing
                .for_each_weight(group, (query, sum), |at, sign, index| weights.set(at, sign * level(index)));
            weights.transform()
        };
        for first in (0..queries / TOGETHER).map(|nth| nth * TOGETHER) {
            let weights: [_; TOGETHER] = from_fn(|nth| weights(first + nth));
            for (product, column) in products.iter_mut().zip(columns) {
                product.add_products(from_fn(|nth| &column.queries[first + nth]), weights.each_ref());
            }
        }
        for query in queries - queries % TOGETHER..queries {
            let weights = weights(query);
            for (product, column) in products.iter_mut().zip(columns) {
                product.add_product(&column.queries[query], &weights);
            }
        }
        products
    }

    /// `kept` is the part of `b` that stayed aside while its sums were merged.
    fn write(
        &self,
        sum: Ciphertext,
        public_key: &Ciphertext,
        patch: usize,
        reply: usize,
        kept: Option<&[u64]>,
    ) -> Result<Reply> {
        let ([mut a, b], bits) = (sum.rerandomize(public_key)?, self.reply_bits());
        a.iter_mut().for_each(|word| *word = word.wrapping_add(1 << (63 - bits)) >> (64 - bits));
        let outputs = self.packing.reply_outputs(patch, reply).into_iter().enumerate();
        let b =
            outputs.map(|(nth, (at, index))| (index, b[at].wrapping_add(kept.map_or(0, |kept| kept[nth]))));
        Ok((pack_words(&a, bits), b.collect()))
    }
}
