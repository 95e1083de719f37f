//! The values of a Transformer that get more bits than their readers' width.
//!
//! Such a value has few elements for what depends on it, and one scale has to serve very different sizes in it.

use super::context::Context;
use super::partition::Reader;
use crate::frontend::float::{Op, moments};
use crate::numeric::quantile;

/// Calibration keeps values in 32 bits, and a norm's sums must fit a ring.
pub const WIDEST_STREAM: u32 = 16;
/// The most bits that a stream gets because its positions differ in size.
const MOST_FOR_SPREAD: f32 = 4.0;
/// This share of the positions may be smaller than the stream is made for.
const QUIET_SHARE: f32 = 0.1;

/// The surplus of the float `node`, whose values are known.
pub fn bits(context: Context, node: usize) -> u32 {
    match context.partition.demanding_readers[node] {
        Some(reader @ Reader::Norm(norm)) => reader.surplus_bits() + for_spread(context, node, norm),
        reader => reader.map_or(0, Reader::surplus_bits),
    }
}

/// A norm magnifies the quiet positions, and their rounding errors with them. So a typical channel gets the bits
/// by which its range exceeds what those positions need.
fn for_spread(context: Context, node: usize, norm: usize) -> u32 {
    let (shape, rows) = (context.graph.nodes[node].shape, &context.floats[node]);
    let Op::Normalize { centred, epsilon } = context.graph.nodes[norm].op else { return 0 };
    let (mut factors, mut peaks) = (Vec::new(), vec![(0f32, 0f32); shape.channels]);
    for row in rows {
        let moments = moments(shape, row, centred, epsilon);
        for ((given, normal), plane) in peaks.iter_mut().zip(row.chunks_exact(shape.area())) {
            for (x, (_, factor)) in plane.iter().zip(&moments) {
                (*given, *normal) = (given.max(x.abs()), normal.max(x.abs() * factor));
            }
        }
        factors.extend(moments.iter().map(|moment| moment.1));
    }
    let of_quiet = quantile(factors, 1.0 - QUIET_SHARE);
    let ratios = peaks.iter().map(|(given, normal)| given * of_quiet / normal.max(f32::MIN_POSITIVE));
    quantile(ratios.collect(), 0.5).log2().round().clamp(0.0, MOST_FOR_SPREAD) as u32
}
