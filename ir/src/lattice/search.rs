//! The parameters that cost one layer least: mostly in bytes, with some regard for work.

use super::{
    DEGREE, MAX_MERGED_RING, MAX_QUERY_BITS, MAX_REPLY_BITS, MERGE_KEYS, Merging, Noise, Packing, Risk,
    offline_work,
};

use crate::geometry::Shape;
use crate::linear::{Algorithm, Blocks, Lattice, Linear, Widths};
use crate::program::Node;

/// Packings that get widths of their own, after all are ranked at common ones.
const FINALISTS: usize = 8;
/// The work that saving a byte is worth: its time on a link of 80 Mbit/s.
const NANOSECONDS_PER_BYTE: f64 = 100.0;

/// The best parameters for `linear` as the op of `node`, if any keep it within its part of the
/// risk. That, and the price of the merge keys, is shared equally by `layers` layers.
pub fn choose(linear: &Linear, operand: &Node, node: &Node, layers: usize) -> Option<Lattice> {
    let fit = |packing: &Packing| {
        let noise = Noise::new(linear, operand.range, node, packing);
        sound_widths(noise, node.ring, Risk::allowed(layers))
            .min_by_key(|widths| widths.offline_bytes(packing))
    };
    let price = |packing: &Packing, widths: Widths| {
        let keys = if packing.blocks.sums > 1 {
            Merging::for_ring(node.ring).key_bytes() / layers.max(1)
        } else {
            0
        };
        widths.offline_bytes(packing) + keys as u64 + (offline_work(packing) / NANOSECONDS_PER_BYTE) as u64
    };
    let mut packings = packings(linear.algorithm, (operand.shape, node.shape));
    packings.retain(|packing| packing.blocks.sums == 1 || node.ring <= MAX_MERGED_RING);
    let common = fit(packings.iter().min_by_key(|packing| (packing.blocks.rows, packing.blocks.sums))?)?;
    packings.sort_by_cached_key(|packing| price(packing, common));
    let finalists = packings.iter().filter_map(|packing| Some((packing, fit(packing)?))).take(FINALISTS);
    let (packing, widths) = finalists.min_by_key(|&(packing, widths)| price(packing, widths))?;
    Some(Lattice { blocks: packing.blocks, widths })
}

/// For each way to divide a plaintext step between rounding, hint and flood, the narrowest
/// queries that the flood still covers.
fn sound_widths(noise: Noise, ring: u32, allowed: Risk) -> impl Iterator<Item = Widths> {
    let replies = ring + 8..=MAX_REPLY_BITS.min(ring + 11);
    let divisions =
        replies.flat_map(|reply| (2..=6).flat_map(move |hint| (2..=5).map(move |gap| (reply, hint, gap))));
    divisions.filter_map(move |(reply, hint, flood_gap)| {
        (ring + 1..=MAX_QUERY_BITS)
            .rev()
            .map(|query| Widths { query, reply, hint, flood_gap })
            .take_while(|&widths| noise.squared_leak(widths) <= allowed.squared_leak)
            .last()
            .filter(|&widths| noise.failure(widths) <= allowed.failure)
    })
}

fn packings(algorithm: Algorithm, shapes: (Shape, Shape)) -> Vec<Packing> {
    let mut packings = Vec::new();
    let direct = matches!(algorithm, Algorithm::Direct { .. });
    for unfolded in [false, true].into_iter().filter(|&unfolded| unfolded || direct) {
        let pack = |blocks| Packing::new(algorithm, shapes, blocks);
        let least = pack(Blocks { unfolded, tile: [1, 1], planes: 1, rows: 1, sums: 1 });
        let [heights, widths, rows] = [least.output[0], least.output[1], least.size.rows].map(even_cuts);
        for tile in heights.iter().flat_map(|&height| widths.iter().map(move |&width| [height, width])) {
            let tiled = pack(Blocks { tile, ..least.blocks });
            packings.extend(rows.iter().flat_map(|&rows| fillings(&tiled, rows)).map(pack));
        }
    }
    packings.retain(|packing| packing.check().is_ok());
    packings
}

/// For each number of sums per reply, the blocks that take the fewest queries.
fn fillings(tiled: &Packing, rows: usize) -> impl Iterator<Item = Blocks> {
    let (room, all) = (tiled.slots() / rows, tiled.planes());
    (0..=MERGE_KEYS.ilog2()).map(|bits| 1 << bits).take_while(move |&sums| sums <= room).map(move |sums| {
        let queries = all.div_ceil(room / sums * sums);
        Blocks { planes: all.div_ceil(queries).next_multiple_of(sums), rows, sums, ..tiled.blocks }
    })
}

/// The lengths that fit a polynomial and are the shortest for their number of blocks.
fn even_cuts(all: usize) -> Vec<usize> {
    (1..=all.min(DEGREE)).filter(|&length| all.div_ceil(all.div_ceil(length)) == length).collect()
}
