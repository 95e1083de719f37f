//! A layer's estimated work, in nanoseconds on one 2.6 GHz core.

use super::Packing;

/// The server's work to read a lattice query and to conceal a sum, and both parties' on a reply.
const QUERY: f64 = 60e3;
const SUM: f64 = 80e3;
const REPLY: f64 = 80e3;
/// Per polynomial that is transformed and multiplies a ciphertext.
const FACTOR: f64 = 30e3;
const PLACED_WEIGHT: f64 = 8.0;
const FLOODED_PRODUCT: f64 = 40.0;

pub fn offline_work(packing: &Packing) -> f64 {
    let (size, merges) =
        (packing.size, if packing.blocks.sums > 1 { packing.blocks.sums as f64 } else { 0.0 });
    let [queries, sums, replies] =
        [packing.queries(), packing.sums(), packing.replies()].map(|count| count as f64);
    let factors =
        (queries * sums + replies * merges) * FACTOR + (size.rows * size.inner) as f64 * PLACED_WEIGHT;
    let patch = queries * QUERY + factors + sums * SUM + replies * REPLY;
    packing.patches() as f64 * patch + packing.products() as f64 * FLOODED_PRODUCT
}
