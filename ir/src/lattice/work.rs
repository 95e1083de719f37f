//! A layer's estimated work, in nanoseconds on one core with AVX2.

use super::Packing;

/// The tiles, of one inference or of several, that share each transform of the weights.
pub const SHARED_COLUMNS: usize = 4;

/// These two are per prime: a transform with the passes around it, and a ciphertext times a polynomial.
const TRANSFORM: f64 = 13e3;
const PRODUCT: f64 = 4e3;
/// Both parties' work on each coefficient of a query, and on a reply.
const COEFFICIENT: f64 = 30.0;
const REPLY: f64 = 110e3;
const PLACED_WEIGHT: f64 = 4.0;

pub fn offline_work(packing: &Packing, primes: u32) -> f64 {
    let [queries, sums, replies] =
        [packing.queries(), packing.sums(), packing.replies()].map(|count| count as f64);
    let [transform, product] = [TRANSFORM, PRODUCT].map(|work| work * f64::from(primes));
    let merge =
        if packing.blocks.sums > 1 { 2.0 * (TRANSFORM + PRODUCT) * packing.blocks.sums as f64 } else { 0.0 };
    let query = 2.0 * transform + COEFFICIENT * packing.query_length() as f64;
    let patch = queries * (query + sums * product) + sums * 2.0 * transform + replies * (REPLY + merge);
    let weights = queries * sums * transform + (packing.size.rows * packing.fan_in()) as f64 * PLACED_WEIGHT;
    let shared = packing.size.groups * packing.tiles().div_ceil(SHARED_COLUMNS);
    packing.patches() as f64 * patch + shared as f64 * weights
}
