//! The public side of the lattice back end: its parameters, its packing, its exact size and the
//! proof of its noise budget. `docs/lattice.md` has the argument in full.

mod noise;
mod packing;
mod search;
mod work;

pub(crate) use noise::check_risk;
pub use noise::{Noise, Risk};
pub use packing::Packing;
pub use search::choose;
pub(crate) use work::offline_work;

use crate::geometry::Shape;
use crate::linear::{Algorithm, Lattice, Linear, Method, Widths};
use crate::program::{Node, Op, Program};
use crate::range::packed_bytes;
use anyhow::{Result, ensure};

/// Polynomials are taken modulo `X^DEGREE + 1`.
pub const DEGREE: usize = 4096;
pub const PRIME_BITS: u32 = 50;
/// The two largest primes of that width that are 1 modulo `2·DEGREE`.
pub const PRIMES: [u64; 2] = [(1 << PRIME_BITS) - 16_383, (1 << PRIME_BITS) - 212_991];
pub const MODULUS: u128 = PRIMES[0] as u128 * PRIMES[1] as u128;
/// Errors are discrete Gaussians of this standard deviation, and secrets are uniformly ternary.
pub const ERROR_DEVIATION: f64 = 3.2;
/// Larger errors have a probability below 2^-64, and are never drawn.
pub const MAX_ERROR: usize = 30;
/// The client's public key, sent once per connection.
pub const KEY_BYTES: usize = PRIMES.len() * DEGREE * PRIME_BITS as usize / 8;
/// Merging takes one key for each class of coefficients modulo this.
pub const MERGE_KEYS: usize = 16;

/// The Homomorphic Encryption Standard's limit for 128-bit security at this degree.
const _: () = assert!(DEGREE == 4096 && MODULUS < 1 << 109);

/// Beyond this the merge keys would need more bits than the modulus has.
const MAX_MERGED_RING: u32 = 31;
const MAX_QUERY_BITS: u32 = 2 * PRIME_BITS;
const MAX_REPLY_BITS: u32 = 62;
const MAX_FLOOD_GAP: u32 = 32;

/// The precision of merging, which is the same for all layers of a plan.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Merging {
    /// Bits per coefficient to which a sum's random part is rounded first.
    pub sum: u32,
    /// Bits per coefficient of a merge key.
    pub key: u32,
}

impl Merging {
    /// Enough for rings up to `ring`, to which merging then adds a twentieth of a reply's noise.
    pub fn for_ring(ring: u32) -> Self {
        Self { sum: ring + 14, key: 2 * ring + 32 }
    }

    /// `None` if no layer merges.
    pub fn of(program: &Program) -> Option<Self> {
        let merged = layers(program).filter(|(_, _, lattice)| lattice.blocks.sums > 1);
        merged.map(|(node, ..)| node.ring).max().map(Self::for_ring)
    }

    pub fn key_bytes(self) -> usize {
        MERGE_KEYS * packed_bytes(DEGREE, self.key)
    }
}

impl Lattice {
    /// Checks that the parameters are well formed for a layer whose shapes are verified.
    pub(crate) fn check(self, algorithm: Algorithm, shapes: (Shape, Shape), ring: u32) -> Result<()> {
        Packing::new(algorithm, shapes, self.blocks).check()?;
        ensure!(self.blocks.sums == 1 || ring <= MAX_MERGED_RING, "its ring is too wide to merge sums");
        let Widths { query, reply, hint, flood_gap } = self.widths;
        ensure!((ring + 1..=MAX_QUERY_BITS).contains(&query), "its queries cannot have {query} bits");
        ensure!((ring + 1..=MAX_REPLY_BITS).contains(&reply), "its replies cannot have {reply} bits");
        ensure!((1..=MAX_REPLY_BITS - ring).contains(&hint), "its hints cannot have {hint} bits");
        ensure!((1..=MAX_FLOOD_GAP).contains(&flood_gap), "its flood cannot have a gap of {flood_gap} bits");
        Ok(())
    }
}

impl Widths {
    pub fn query_bytes(self, packing: &Packing) -> usize {
        packed_bytes(packing.query_length(), self.query)
    }

    pub fn reply_bytes(self) -> usize {
        packed_bytes(DEGREE, self.reply)
    }

    /// All that one layer sends in one offline phase.
    pub(crate) fn offline_bytes(self, packing: &Packing) -> u64 {
        let patch = packing.queries() * self.query_bytes(packing) + packing.replies() * self.reply_bytes();
        packing.patches() as u64 * patch as u64 + packed_bytes(packing.products(), self.hint) as u64
    }
}

/// The nodes that use this back end.
pub fn layers(program: &Program) -> impl Iterator<Item = (&Node, &Linear, Lattice)> {
    program.nodes.iter().filter_map(|node| match &node.op {
        Op::Linear(linear @ Linear { method: Method::Lattice(lattice), .. }) => {
            Some((node, linear, *lattice))
        }
        _ => None,
    })
}

/// What set-up sends for this back end.
pub fn key_bytes(program: &Program) -> u64 {
    let public_key = layers(program).next().map_or(0, |_| KEY_BYTES);
    (public_key + Merging::of(program).map_or(0, Merging::key_bytes)) as u64
}
