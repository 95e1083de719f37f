//! What the client feeds into the network, and the embeddings that it looks up.

use super::builder::{Builder, Precision, Tensor};
use super::context::{Annotation, Context};
use super::integer_graph::IntegerGraph;
use super::partition::Reader;
use super::ties;
use super::widths::EDGE_BITS;
use crate::frontend::float::{Feed, FeedKind};
use ufo_ir::geometry::{Shape, Window};
use ufo_ir::linear::{Algorithm, Codebook};
use ufo_ir::program::{Op, Value};
use ufo_ir::range::Range;

/// An input's bits cost nothing, so one that a steep curve reads gets all of these.
const MOST_INPUT_BITS: u32 = 20;
/// Holds every feed's integers.
const FED_BITS: u32 = 26;
/// Later inputs reach further than the calibration data did; real ones perhaps far further than synthetic ones.
const MARGINS: [f32; 2] = [1.25, 2.0];
/// In widths of the calibration data. A zero beyond it is clamped, with a warning.
const FARTHEST_ZERO: f32 = 16.0;

#[derive(Clone, Copy)]
struct Extent(f32, f32);

pub fn input(context: Context, builder: &mut Builder) -> Tensor {
    let (graph, node) = (context.graph, &context.graph.nodes[0]);
    if graph.client.is_some() {
        builder.begin(public(context, 0, 1.0));
        return builder.source(Op::Input, &[], Range::signed(FED_BITS), Vec::new());
    }
    let (scale, low, high) = graph.input_quantizer().unwrap_or_else(|| {
        let (low, high) = (context.input_range.0.min(0.0), context.input_range.1.max(0.0));
        // Whole steps per pixel value keep 8-bit pictures exact at any width.
        let levels = ((1 << bits(context, 0)) - 1) / 255 * 255;
        let scale = (high - low) / levels as f32;
        let low = (low / scale).round() as i32;
        (scale, low, low + levels)
    });
    let range = Range::spanning(low.into(), high.into());
    builder.begin(Annotation { origin: &node.name, ..public(context, 0, scale) });
    let data = levels(context, 0, scale, Range { low: low.into(), high: high.into() });
    marked(context, 0, builder.source(Op::Input, &[], range, data))
}

pub fn feed(context: Context, builder: &mut Builder, index: usize, feed: Feed) -> Tensor {
    let (scale, range) = match (feed.kind, context.options.input_range) {
        (FeedKind::Whole(range), _) => (1.0, range),
        (FeedKind::Flag, _) => grid((0.0, 1.0), bits(context, index)),
        (FeedKind::Input, Some(given)) => grid(given, bits(context, index)),
        (FeedKind::Input | FeedKind::Real, _) => {
            let (low, high) = ufo_io::extremes(&context.floats[index]);
            // The plan shows the range, so it is rounded up to a quarter of an octave.
            let margin = MARGINS[usize::from(!context.representative)];
            let rough = |reach: f32| {
                if reach > 1e-20 { ((4.0 * (margin * reach).log2()).ceil() / 4.0).exp2() } else { 0.0 }
            };
            let own =
                Some((-rough(-low), rough(high))).filter(|(low, high)| low < high).unwrap_or((-1.0, 1.0));
            let Extent(low, high) = builder.decide(context, context.keys[index], |_| Extent(own.0, own.1));
            // The extent at a greater length serves only if it is about the same.
            let serves = low <= own.0 && own.1 <= high && high - low <= 4.0 * (own.1 - own.0);
            let seen = if serves { (low, high) } else { own };
            let whole =
                if context.graph.is_chosen(feed) { with_zeros(context, index, feed, seen) } else { seen };
            let extra_bits = ((whole.1 - whole.0) / (seen.1 - seen.0)).log2().ceil() as u32;
            grid(whole, (bits(context, index) + extra_bits).min(MOST_INPUT_BITS))
        }
    };
    builder.begin(public(context, index, scale));
    let data = levels(context, index, scale, range);
    marked(context, index, builder.source(Op::Feed { start: feed.start }, &[Value(0)], range, data))
}

/// An extent that also holds the zero which stands for a missing value, where units have moved it.
fn with_zeros(context: Context, index: usize, feed: Feed, (low, high): (f32, f32)) -> (f32, f32) {
    let units = (feed.start..)
        .take(context.graph.nodes[index].shape.volume())
        .map(|at| context.graph.input.units.at(at));
    let farthest = FARTHEST_ZERO * (high - low);
    let zeros = units.map(|unit| (-unit.offset / unit.scale).clamp(-farthest, farthest));
    zeros.fold((low, high), |(low, high), zero| (low.min(zero), high.max(zero)))
}

fn bits(context: Context, index: usize) -> u32 {
    let is_steep = context.graph.consumers()[index].iter().any(|&reader| context.graph.is_steep(reader));
    if is_steep { MOST_INPUT_BITS } else { usual_bits(context, index) }
}

fn usual_bits(context: Context, index: usize) -> u32 {
    let surplus = context.partition.demanding_readers[index].map_or(0, Reader::surplus_bits);
    context.read_bits[index].widest.max(EDGE_BITS) + surplus
}

/// With a surplus, `tensor` is wide.
fn marked(context: Context, index: usize, tensor: Tensor) -> Tensor {
    let precision = context.partition.demanding_readers[index].map_or(tensor.precision, |_| Precision::Wide);
    Tensor { precision, ..tensor }
}

/// A scale and a range of that many `bits`, which hold zero and, where they can, every whole number.
fn grid((low, high): (f32, f32), bits: u32) -> (f32, Range) {
    let (low, high, levels) = (low.min(0.0), high.max(0.0), (1i64 << bits) - 1);
    let per_unit = levels as f32 / (high - low);
    let scale = if per_unit >= 1.0 { per_unit.floor().recip() } else { per_unit.recip() };
    let least = (low / scale).round() as i64;
    (scale, Range { low: least, high: least + levels })
}

fn public(context: Context, index: usize, scale: f32) -> Annotation {
    let scales = vec![scale; context.graph.nodes[index].shape.channels];
    Annotation { public: true, float_node: None, ..context.annotation(index, scales) }
}

fn levels(context: Context, index: usize, scale: f32, range: Range) -> Vec<Vec<i32>> {
    let level = |x: &f32| ((x / scale).round_ties_even() as i64).clamp(range.low, range.high) as i32;
    context.floats[index].iter().map(|row| row.iter().map(level).collect()).collect()
}

/// The scales hold the whole `table`, so ids that calibration never saw are as exact as any.
pub fn embedding(context: Context, integers: &mut IntegerGraph, index: usize, table: &[f32]) -> Tensor {
    let (node, codebook) = (&context.graph.nodes[index], Codebook::signed(usual_bits(context, index)));
    let (ids, size, top) =
        (integers.tensor(node.inputs[0]), table.len() / node.shape.channels, codebook.extremes().1 as f32);
    let largest = |entries: &[f32]| entries.iter().fold(0f32, |largest, x| largest.max(x.abs()));
    let mut scales = Vec::from_iter(table.chunks_exact(size).map(|entries| largest(entries) / top));
    ties::equalize(&mut scales, &context.partition.ties[index]);
    let code = |x: f32, scale: f32| ((x / scale).round() as i32 - codebook.offset) as u16;
    let codes = table
        .chunks_exact(size)
        .zip(&scales)
        .flat_map(|(entries, &scale)| entries.iter().map(move |&x| code(x, scale)));
    let (builder, key) = (&mut integers.builder, context.keys[index].and_floats(table).and_floats(&scales));
    let weights = builder.decide(context, key, |builder| builder.weights.add_codes(codes.collect()));
    builder.begin(Annotation {
        shape: Shape { channels: size, ..ids.shape },
        scales: vec![1.0],
        ..ids.rescaled(&node.name, 1.0, None)
    });
    let rows = builder.push(Op::OneHot, &[ids.value]);
    builder.begin(context.annotation(index, scales));
    builder.push_linear(rows, Algorithm::Direct { window: Window::POINT, groups: 1 }, codebook, weights);
    marked(context, index, builder.finish(&[&ids]))
}
