//! A layer's estimated work, in nanoseconds on one core with AVX2.

use super::{KeySizes, Packing};
use crate::linear::Widths;

/// The tiles, of one inference or of several, that share each transform of the weights.
pub const SHARED_COLUMNS: usize = 4;

/// These two are per prime: a transform with the passes around it, and a ciphertext times a polynomial.
const TRANSFORM: f64 = 13e3;
const PRODUCT: f64 = 4e3;
/// Both parties' work on each coefficient of a query, and on a reply.
const COEFFICIENT: f64 = 30.0;
const REPLY: f64 = 110e3;
const PLACED_WEIGHT: f64 = 4.0;
/// Making, sending and transforming a key, per prime.
const KEY: f64 = 100e3;

pub fn key_work(packing: &Packing, widths: Widths) -> f64 {
    match KeySizes::merge_keys(widths, packing.blocks.sums) {
        0 => KEY * f64::from(widths.primes),
        keys => KEY * 2.0 * (keys + 1) as f64,
    }
}

pub fn offline_work(packing: &Packing, widths: Widths) -> f64 {
    let [queries, sums, replies] =
        [packing.queries(), packing.sums(), packing.replies()].map(|count| count as f64);
    let [transform, product] = [TRANSFORM, PRODUCT].map(|work| work * f64::from(widths.primes));
    let merge = 2.0 * (TRANSFORM + PRODUCT) * KeySizes::merge_keys(widths, packing.blocks.sums) as f64;
    let query = 2.0 * transform + COEFFICIENT * packing.query_length() as f64;
    let patch = queries * (query + sums * product) + sums * 2.0 * transform + replies * (REPLY + merge);
    let weights = queries * sums * transform + (packing.size.rows * packing.fan_in()) as f64 * PLACED_WEIGHT;
    let shared = packing.size.groups * packing.tiles().div_ceil(SHARED_COLUMNS);
    packing.patches() as f64 * patch + shared as f64 * weights
}
