//! The sizes of a layer's keys.
//!
//! Every layer has keys of its own. A server that cheats can have the client decrypt anything into its
//! shares, so a key that also hid a later layer's mask would hide nothing.

use super::{DEGREE, PRIME_BITS, PRIMES};
use crate::linear::{Lattice, Widths};
use crate::range::packed_len;

/// The keys that one layer needs of the client, once per connection.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct KeySizes {
    /// The primes of the queries.
    pub primes: usize,
    /// Bits per coefficient of the public key.
    pub public_bits: u32,
    pub merging: Option<Merging>,
}

/// Keys that switch sums to a second secret.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Merging {
    /// Bits per coefficient to which a sum's random part is rounded first.
    pub sum: u32,
    /// Bits per coefficient of a merge key.
    pub key: u32,
    pub keys: usize,
}

impl Lattice {
    pub fn keys(self, ring: u32) -> KeySizes {
        KeySizes::new(ring, self.widths, self.blocks.sums)
    }
}

impl KeySizes {
    pub(super) fn new(ring: u32, widths: Widths, sums: usize) -> Self {
        let (primes, keys) = (widths.primes as usize, Self::merge_keys(widths, sums));
        // Merging then adds about a seventh of the noise that is allowed.
        let merging = (keys > 0).then(|| Merging {
            sum: ring + 14,
            key: 2 * ring + 26 + keys.ilog2().div_ceil(2),
            keys,
        });
        // Fine enough for the noise budget of a plan of format version 2, whose public keys were exact.
        let public_bits = if primes == 1 { (ring + 16).min(PRIME_BITS - 1) } else { (ring + 32).min(62) };
        Self { primes, public_bits, merging }
    }

    /// A secret has a coefficient at every so many powers of `X`. One prime is safe at half the degree.
    pub const fn spacing(primes: usize) -> usize {
        PRIMES.len() / primes
    }

    /// As many sums as the secret's spacing fit a reply without any.
    pub(super) fn merge_keys(widths: Widths, sums: usize) -> usize {
        let spacing = Self::spacing(widths.primes as usize);
        if sums > spacing { sums / spacing } else { 0 }
    }

    /// The primes of the replies, and of the public key that re-randomizes them.
    pub fn reply_primes(self) -> usize {
        if self.merging.is_some() { PRIMES.len() } else { self.primes }
    }

    pub fn public_bytes(self) -> usize {
        packed_len(DEGREE / Self::spacing(self.reply_primes()), self.public_bits)
    }

    pub fn bytes(self) -> usize {
        self.public_bytes() + self.merging.map_or(0, |merging| merging.keys * packed_len(DEGREE, merging.key))
    }

    /// On the server, which holds more: two transformed polynomials a key.
    pub fn memory_bytes(self) -> usize {
        (1 + self.merging.map_or(0, |merging| merging.keys))
            * 2
            * self.reply_primes()
            * DEGREE
            * size_of::<f64>()
    }
}
