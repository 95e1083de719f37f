//! The parameters that cost one layer least: mostly in bytes, with some regard for work.

use super::{
    DEGREE, MAX_MERGED_RING, MAX_REPLY_BITS, MAX_RING, Noise, Packing, Place, key_work, most_query_bits,
    noise, offline_work,
};
use crate::geometry::Shape;
use crate::linear::{Algorithm, Blocks, Lattice, Linear, Widths};
use crate::matmul::CrossTerm;
use crate::network::NANOSECONDS_PER_BYTE;
use crate::program::Node;

/// Packings that get widths of their own, after all are ranked at common ones.
const FINALISTS: usize = 8;

/// The keys for more sums in a reply cost more than one inference saves.
const MOST_SUMS: usize = 32;

/// Below this a reply's rounding alone breaks the budget.
const LEAST_REPLY_BITS: u32 = 9;

/// The best parameters for `linear` as the op of `node` on a fresh connection, if any keep it within its
/// part of the risk.
pub fn choose(linear: &Linear, operand: &Node, node: &Node, place: Place) -> Option<Lattice> {
    let noise = |packing: &Packing| Noise::new(linear, operand, node, packing);
    cheapest(linear.algorithm, (operand.shape, node.shape), node.ring, place, noise)
}

/// The same for a cross term of a `matmul`, as one of that many `layers`.
pub fn choose_for_triples(term: CrossTerm, ring: u32, layers: usize) -> Option<Lattice> {
    let place = Place { layers, derives: true, defers: false };
    cheapest(term.algorithm, term.shapes, ring, place, |packing| CrossTerm::noise(packing, ring))
}

fn cheapest(
    algorithm: Algorithm,
    shapes: (Shape, Shape),
    ring: u32,
    place: Place,
    noise: impl Fn(&Packing) -> Noise,
) -> Option<Lattice> {
    if ring > MAX_RING || !matches!(algorithm, Algorithm::Direct { .. }) {
        return None;
    }
    let lattice = |packing: &Packing, widths| Lattice {
        blocks: packing.blocks,
        widths,
        derives: place.derives && !packing.blocks.unfolded,
        defers: place.defers,
    };
    let price = |packing: &Packing, widths: Widths| {
        let work = (key_work(packing, widths) + offline_work(packing, widths)) / NANOSECONDS_PER_BYTE;
        let lattice = lattice(packing, widths);
        lattice.keys(ring).bytes() as u64 + lattice.offline_bytes(packing, ring) + work as u64
    };
    let fit = |packing: &Packing| {
        sound_widths(noise(packing), ring, noise::allowed(place.layers))
            .min_by_key(|&widths| price(packing, widths))
    };
    let merged = if ring <= MAX_MERGED_RING { MOST_SUMS } else { 1 };
    let mut packings = packings(algorithm, shapes, merged);
    let common = fit(packings.iter().min_by_key(|packing| (packing.blocks.rows, packing.blocks.sums))?)?;
    packings.sort_by_cached_key(|packing| price(packing, common));
    let finalists = packings.iter().filter_map(|packing| Some((packing, fit(packing)?))).take(FINALISTS);
    finalists
        .min_by_key(|&(packing, widths)| price(packing, widths))
        .map(|(packing, widths)| lattice(packing, widths))
}

/// For each modulus and width of the replies, the narrowest queries that fit.
fn sound_widths(noise: Noise, ring: u32, allowed: f64) -> impl Iterator<Item = Widths> {
    let others =
        (1..=2).flat_map(|primes| (LEAST_REPLY_BITS..=MAX_REPLY_BITS).map(move |reply| (primes, reply)));
    others.filter_map(move |(primes, reply)| {
        let widths = (1..=most_query_bits(ring, primes)).map(|query| Widths { query, reply, primes });
        let widths = Vec::from_iter(widths);
        widths.get(widths.partition_point(|&widths| noise.failure(widths) > allowed)).copied()
    })
}

fn packings(algorithm: Algorithm, shapes: (Shape, Shape), merged: usize) -> Vec<Packing> {
    let (mut packings, size) = (Vec::new(), algorithm.matrices(shapes.0, shapes.1));
    let bundles = (1..=merged).filter(|&bundle| size.groups.is_multiple_of(bundle));
    let pack = |blocks| Packing::new(algorithm, shapes, blocks);
    for (unfolded, bundle) in bundles.map(|bundle| (false, bundle)).chain([(true, 1)]) {
        let least = pack(Blocks { unfolded, tile: [1, 1], planes: 1, rows: 1, sums: 1, bundle });
        let ([height, width], rows) = (least.output, even_cuts(least.size.rows));
        // Tiles far from square are mostly halo.
        let is_even =
            |&[y, x]: &[usize; 2]| (y <= 2 * x || x == width) && (x <= 2 * y || x == width || y == height);
        let widths = even_cuts(width);
        let tiles = even_cuts(height).into_iter().flat_map(|y| widths.iter().map(move |&x| [y, x]));
        for tiled in tiles.filter(is_even).map(|tile| pack(Blocks { tile, ..least.blocks })) {
            let rows = rows.iter().take_while(|&&rows| rows <= tiled.slots());
            packings.extend(rows.flat_map(|&rows| fillings(&tiled, rows, merged)).map(pack));
        }
    }
    packings.retain(Packing::is_sound);
    packings
}

/// For each number of sums per reply, the blocks that take the fewest queries.
fn fillings(tiled: &Packing, rows: usize, merged: usize) -> impl Iterator<Item = Blocks> {
    let (room, all) = (tiled.slots() / rows, tiled.planes());
    let most = merged.min(room).min(tiled.size.rows.div_ceil(rows).next_power_of_two());
    (0..=most.ilog2()).map(move |bits| {
        let queries = all.div_ceil(room >> bits << bits);
        Blocks {
            planes: all.div_ceil(queries).next_multiple_of(1 << bits),
            rows,
            sums: 1 << bits,
            ..tiled.blocks
        }
    })
}

/// The lengths that fit a polynomial and are the shortest for their number of blocks.
fn even_cuts(all: usize) -> Vec<usize> {
    (1..=all.min(DEGREE)).filter(|&length| all.div_ceil(all.div_ceil(length)) == length).collect()
}
