//! Shares of `W·r` from RLWE encryption with coefficient packing (Cheetah: Huang et al., USENIX
//! Security 2022), at 128-bit computational security.
//!
//! The client sends `r` encrypted under its own key, so the server learns nothing of it. The server
//! multiplies by its weights and re-randomizes. It keeps the result's `b` and sends only its `a`,
//! which is pseudorandom, so the client learns nothing of the weights. Each rounds its own part to
//! one bit more than the ring has, and those shares add up to twice the product, or to one more.
//!
//! The client checks no reply. A false one spoils its shares, and can put this layer's key into them;
//! but by then the key has done its work, and no other layer's mask depends on it.

mod client;
mod keys;
mod merge;
mod ring;
mod sample;
mod scheme;
mod server;

pub use keys::Keys;

use super::{Layer, Shares};
use crate::kernel::Cipher;
use crate::random::Domain;
use ufo_ir::geometry::Shape;
use ufo_ir::lattice::Packing;
use ufo_ir::linear::{Algorithm, Codebook, Lattice};
use ufo_ir::matmul::CrossTerm;
use ufo_ir::threads::Threads;

/// One layer.
pub struct LatticeProduct<'a> {
    algorithm: Algorithm,
    input: Shape,
    ring: u32,
    levels: Levels<'a>,
    lattice: Lattice,
    packing: Packing,
    threads: Threads,
}

/// What the server multiplies by. The client's are empty.
#[derive(Clone, Copy)]
enum Levels<'a> {
    Codes(&'a Codebook, &'a [u16]),
    /// Read as signed numbers of the ring.
    Words(&'a [u64]),
}

impl<'a> LatticeProduct<'a> {
    pub fn new(layer: Layer<'a>, lattice: Lattice, threads: Threads) -> Self {
        let Layer { linear, input, output, ring, codes } = layer;
        let (algorithm, levels) =
            (linear.algorithm, Levels::Codes(&linear.codebook, codes.unwrap_or_default()));
        let packing = Packing::new(algorithm, (input, output), lattice.blocks);
        Self { algorithm, input, ring, levels, lattice, packing, threads }
    }

    /// With the server's random `words` in place of weights.
    pub fn of_words(
        term: CrossTerm,
        ring: u32,
        words: &'a [u64],
        lattice: Lattice,
        threads: Threads,
    ) -> Self {
        let (levels, packing) = (Levels::Words(words), term.packing(lattice));
        Self { algorithm: term.algorithm, input: term.shapes.0, ring, levels, lattice, packing, threads }
    }

    fn primes(&self) -> usize {
        self.lattice.widths.primes as usize
    }

    /// Bits per coefficient of a query, with its plaintext's.
    fn query_bits(&self) -> u32 {
        self.ring + self.lattice.widths.query
    }

    fn reply_bits(&self) -> u32 {
        self.ring + self.lattice.widths.reply
    }

    /// Calls `visit(coefficient, index, is_owned)` for each element of the operand in the queries,
    /// whose coefficients are numbered through.
    fn for_each_input(&self, mut visit: impl FnMut(usize, usize, bool)) {
        let (queries, length) = (self.packing.queries(), self.packing.query_length());
        for query in 0..self.packing.patches() * queries {
            self.packing.for_each_input(query / queries, query % queries, |at, index, owned| {
                visit(query * length + at, index, owned)
            });
        }
    }

    /// For each coefficient of the queries, whether its plaintext bits are sent.
    fn whole(&self) -> Vec<bool> {
        let packing = &self.packing;
        let mut whole = vec![true; packing.patches() * packing.queries() * packing.query_length()];
        if self.lattice.derives {
            self.for_each_input(|at, _, owned| whole[at] = !owned);
        }
        whole
    }

    fn blank_shares(&self) -> Shares {
        (vec![0; self.packing.products()], vec![0; self.packing.products()])
    }

    /// Keeps, of each product's 64-bit fraction of the modulus, the ring's bits and the one below.
    fn keep(&self, (shares, below): &mut Shares, fractions: impl IntoIterator<Item = (usize, u64)>) {
        for (index, fraction) in fractions {
            let doubled = fraction >> (63 - self.ring);
            (shares[index], below[index]) = (doubled >> 1, doubled as u8 & 1);
        }
    }
}

/// Gives every query's `a`, which therefore need not be sent.
fn query_stream(domain: Domain) -> Cipher {
    domain.cipher("lattice queries")
}

#[cfg(test)]
mod tests;
