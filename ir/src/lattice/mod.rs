//! The public side of the lattice back end: its parameters, its packing, its exact size and the
//! proof of its noise budget. `docs/internals/lattice.md` has the argument in full.

mod keys;
mod links;
mod noise;
mod packing;
mod search;
mod work;

pub use keys::{KeySizes, Merging};
pub use links::{Place, deferred_carry};
pub use noise::{Noise, failure};
pub use packing::Packing;
pub use search::{choose, choose_for_triples};
pub use work::SHARED_COLUMNS;
pub(crate) use work::{key_work, offline_work};

use crate::geometry::Shape;
use crate::linear::{Algorithm, Lattice, Widths};
use crate::program::Program;
use crate::range::{packed_bytes, packed_len};
use anyhow::{Result, ensure};

/// Polynomials are taken modulo `X^DEGREE + 1`.
pub const DEGREE: usize = 4096;
pub const PRIME_BITS: u32 = 50;
/// The two largest primes of that width that are 1 modulo `2·DEGREE`. A modulus is the first, or both.
pub const PRIMES: [u64; 2] = [(1 << PRIME_BITS) - 16_383, (1 << PRIME_BITS) - 212_991];
/// Errors are discrete Gaussians of this standard deviation, and secrets are uniformly ternary.
pub const ERROR_DEVIATION: f64 = 3.2;
/// Larger errors have a probability below 2^-64, and are never drawn.
pub const MAX_ERROR: usize = 29;
/// The most sums in one reply; merging takes a key for each, or for every other.
pub const MAX_MERGED: usize = 64;

/// The limits of the 2024 Security Guidelines for 128-bit classical security, at half this degree and at all of it.
const _: () = assert!(DEGREE == 4096 && modulus(1) < 1 << 53 && modulus(PRIMES.len()) < 1 << 106);

/// Coefficients become fractions of the modulus with 50 sound bits, which must reach below the plaintext's.
const MAX_RING: u32 = 36;
/// Beyond this the merge keys would need more bits than the modulus has.
const MAX_MERGED_RING: u32 = 33;
/// Of a query's coefficients, and of the part below their plaintext, which travels as a word.
const MAX_QUERY_BITS: u32 = 96;
const MAX_LOW_BITS: u32 = 62;
const MAX_REPLY_BITS: u32 = 14;

pub const fn modulus(primes: usize) -> u128 {
    PRIMES[0] as u128 * if primes == 1 { 1 } else { PRIMES[1] as u128 }
}

impl Lattice {
    /// Checks that the parameters are well formed for a layer whose shapes are verified.
    pub(crate) fn check(self, algorithm: Algorithm, shapes: (Shape, Shape), ring: u32) -> Result<()> {
        ensure!(
            matches!(algorithm, Algorithm::Direct { .. }),
            "a Winograd layer cannot use lattice encryption"
        );
        let groups = algorithm.matrices(shapes.0, shapes.1).groups;
        ensure!(
            self.blocks.bundle > 0 && groups.is_multiple_of(self.blocks.bundle),
            "its bundles do not divide its groups"
        );
        Packing::new(algorithm, shapes, self.blocks).check()?;
        ensure!(
            ring <= if self.blocks.sums == 1 { MAX_RING } else { MAX_MERGED_RING },
            "its ring is too wide"
        );
        ensure!(!(self.derives && self.blocks.unfolded), "an unfolded layer cannot derive its mask");
        let Widths { query, reply, primes } = self.widths;
        ensure!((1..=PRIMES.len() as u32).contains(&primes), "its modulus cannot have {primes} primes");
        ensure!((1..=most_query_bits(ring, primes)).contains(&query), "its queries cannot have {query} bits");
        ensure!((1..=MAX_REPLY_BITS).contains(&reply), "its replies cannot have {reply} bits");
        Ok(())
    }

    /// The coefficients of all queries, and how many of those also carry the bits of a plaintext.
    pub fn query_coefficients(self, packing: &Packing) -> (u64, u64) {
        let all = packing.patches() as u64 * packing.queries() as u64 * packing.query_length() as u64;
        (all, all - if self.derives { packing.owned_cells() as u64 } else { 0 })
    }

    pub fn reply_bytes(self, ring: u32) -> usize {
        packed_len(DEGREE, ring + self.widths.reply)
    }

    /// All that one layer sends in one offline phase.
    pub(crate) fn offline_bytes(self, packing: &Packing, ring: u32) -> u64 {
        let (all, whole) = self.query_coefficients(packing);
        packed_bytes(all, self.widths.query) + packed_bytes(whole, ring) + self.all_reply_bytes(packing, ring)
    }

    pub(crate) fn all_reply_bytes(self, packing: &Packing, ring: u32) -> u64 {
        packing.patches() as u64 * packing.replies() as u64 * self.reply_bytes(ring) as u64
    }
}

/// A query has fewer bits than the modulus.
fn most_query_bits(ring: u32, primes: u32) -> u32 {
    (primes * PRIME_BITS - 1).min(MAX_QUERY_BITS).saturating_sub(ring).min(MAX_LOW_BITS)
}

/// Checks what concerns several layers, for a program whose nodes are verified.
pub(crate) fn check(program: &Program) -> Result<()> {
    links::check(program)?;
    noise::check(program)
}
