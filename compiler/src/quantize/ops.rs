//! Quantizes the ops that have no weights.

use super::activation::Scales;
use super::builder::{Builder, Precision, Tensor};
use super::context::{Annotation, Context};
use super::integer_graph::IntegerGraph;
use super::{layer, narrow};
use crate::backend::ranking::{self, Sink};
use crate::frontend::float::{Graph, Op as FloatOp};
use ufo_ir::geometry::{Blend, Layout, Shape, Window};
use ufo_ir::local::PoolFactors;
use ufo_ir::matmul::Triples;
use ufo_ir::program::{Op, Value};

/// The finest weights of a linear resize are this many bits below one.
const BLEND_BITS: u32 = 7;
/// Calibration keeps a product in 32 bits.
const WIDEST_FACTOR: u32 = 15;

pub fn max_pool(context: Context, integers: &mut IntegerGraph, index: usize, window: &Window) -> Tensor {
    let node = &context.graph.nodes[index];
    let input = narrow::read_for_maximum(context, integers, index);
    integers.builder.begin(Annotation { shape: node.shape, ..input.rescaled(&node.name, 1.0, Some(index)) });
    if node.shape.area() == 1 && window.sources(input.shape, [0, 0]).count() == input.shape.area() {
        push_maximum(&mut integers.builder, input.value);
    } else {
        // Rows first, then columns: overlapping windows share comparisons.
        let along = |axis: usize| {
            let mut part = Window::POINT;
            (part.kernel[axis], part.stride[axis], part.dilation[axis]) =
                (window.kernel[axis], window.stride[axis], window.dilation[axis]);
            (part.pads[axis], part.pads[axis + 2]) = (window.pads[axis], window.pads[axis + 2]);
            part
        };
        let parts = [along(1), along(0)]
            .into_iter()
            .filter(|part| *part != Window::POINT || *window == Window::POINT);
        parts
            .flat_map(|part| as_pair_pools(part, input.shape))
            .fold(input.value, |value, part| push_max_pool(&mut integers.builder, value, part));
    }
    integers.builder.finish(&[&input])
}

/// Each channel's maximum, as a tournament.
fn push_maximum(builder: &mut Builder, value: Value) {
    let given = builder.program[value].shape;
    let row = Shape::new(given.channels, 1, given.area());
    let rows = builder.push_with(Op::Layout(Layout::Reshape), &[value], |node| node.shape = row);
    ranking::maximum(builder, rows);
}

fn push_max_pool(builder: &mut Builder, value: Value, window: Window) -> Value {
    let given = builder.program[value].shape;
    builder.push_with(Op::MaxPool(window), &[value], |node| node.shape = window.output(given, given.channels))
}

/// Whether `node` is an average pool, reshapes aside. A 3-D average takes two pools, between which
/// nothing should be rounded.
fn is_average(graph: &Graph, mut node: usize) -> bool {
    while let FloatOp::Layout(Layout::Reshape) = graph.nodes[node].op {
        node = graph.nodes[node].inputs[0];
    }
    matches!(graph.nodes[node].op, FloatOp::AveragePool { .. })
}

pub fn average_pool(
    context: Context,
    integers: &mut IntegerGraph,
    index: usize,
    window: Window,
    counted: [usize; 4],
) -> Tensor {
    let node = &context.graph.nodes[index];
    let factors = PoolFactors::new(&window, counted, context.graph.nodes[node.inputs[0]].shape);
    // Calibration keeps its values in 32 bits.
    let room = 30u32
        .saturating_sub(factors.gain(&window, context.graph.nodes[node.inputs[0]].shape).max(1).ilog2() + 1);
    let is_wide = integers.tensor(node.inputs[0]).precision == Precision::Wide;
    let bits = if is_wide || is_average(context.graph, node.inputs[0]) {
        room
    } else {
        context.widths[index].operand_bits
    };
    let input = narrow::read_within(context, integers, node.inputs[0], bits.max(2), room.max(2));
    let annotation = input.rescaled(&node.name, (factors.divisor as f32).recip(), Some(index));
    integers.builder.begin(Annotation { shape: node.shape, ..annotation });
    integers.builder.push(Op::SumPool { window, counted }, &[input.value]);
    integers.builder.finish(&[&input])
}

/// Below these, the triples' keys and half-empty polynomials cost more than they save.
const LEAST_GATED_AREA: usize = 128;
const LEAST_GATED_VOLUME: usize = 1 << 14;

pub fn multiply(context: Context, integers: &mut IntegerGraph, index: usize) -> Tensor {
    let node = &context.graph.nodes[index];
    let is_full = [0, 1].map(|side| integers.tensor(node.inputs[side]).precision == Precision::Full);
    // A factor of full precision, such as a reciprocal, keeps all its bits. The other is then read at its widest.
    let wide = is_full.iter().position(|&full| full).filter(|_| node.inputs[0] != node.inputs[1]);
    let [left, right] = [0, 1].map(|side| match (wide, node.inputs[side]) {
        (Some(wide), source) if wide == side => integers.tensor(source),
        (_, source) => {
            let bits = if wide.is_some() {
                context.read_bits[source].widest
            } else {
                context.widths[index].operand_bits
            };
            // Where a factor has headroom, that counts for more than its lowest bits.
            let bits = bits.min(WIDEST_FACTOR - context.widths[source].headroom);
            narrow::read_within(context, integers, source, bits, WIDEST_FACTOR)
        }
    });
    let scales: Vec<f32> = left.scales.iter().zip(&right.scales).map(|(left, right)| left * right).collect();
    let gated = push_gated(context, &mut integers.builder, index, [left.value, right.value]);
    integers.builder.begin(context.annotation(index, scales.clone()));
    let product = match gated {
        Some(rows) => integers.builder.push(Op::Layout(Layout::Reshape), &[rows]),
        None => integers.builder.push(Op::Multiply, &[left.value, right.value]),
    };
    let mut precision = Precision::AS_ASKED;
    if wide.is_some() {
        let bits = [context.read_bits[index].widest + 2, context.widths[index].headroom];
        narrow::push_calibrated_shift(context, &mut integers.builder, product, index, &scales, bits);
        precision = Precision::Spare(2);
    }
    Tensor { precision, ..integers.builder.finish(&[&left, &right]) }
}

/// If one of the `factors` is the same all over each large channel, as a squeeze-and-excite gate is, their product
/// is one of a 1×1 matrix and a row. Lattice triples halve its bytes. The result has a row for each channel.
fn push_gated(context: Context, builder: &mut Builder, index: usize, factors: [Value; 2]) -> Option<Value> {
    let (shape, program) = (context.graph.nodes[index].shape, &builder.program);
    let is_spread = |&side: &usize| {
        matches!(&program[factors[side]].op, Op::Layout(Layout::Select { dims, picks })
            if *dims == [shape.channels, 1, 1] && picks.iter().all(Option::is_some))
    };
    let is_large = shape.area() >= LEAST_GATED_AREA && shape.volume() >= LEAST_GATED_VOLUME;
    let side = (0..2).find(is_spread).filter(|_| is_large)?;
    let rows = Shape::new(shape.channels, 1, shape.area());
    builder.begin(context.helper(index, rows));
    let first = Layout::Select { dims: [shape.channels, shape.area(), 1], picks: vec![Some(0)] };
    let gate = builder.append(Op::Layout(first), &[factors[side]], Shape::new(shape.channels, 1, 1));
    let operands = [gate, builder.push_reshape(factors[1 - side], rows)];
    Some(builder.push(Op::MatMul(Triples::Ot), &operands))
}

/// A linear resize. Its weights become integers, with as few bits as are exact.
pub fn blend(context: Context, integers: &mut IntegerGraph, index: usize, blend: &Blend<f32>) -> Tensor {
    let node = &context.graph.nodes[index];
    let input = narrow::read_with_spare(context, integers, node.inputs[0], context.read_bits[index].widest);
    let is_exact =
        |bits: &u32| blend.taps.iter().flatten().all(|tap| (tap.1 * (1 << bits) as f32).fract() == 0.0);
    let bits = (0..BLEND_BITS).find(is_exact).unwrap_or(BLEND_BITS);
    let whole = |weight: f32| (weight * (1 << bits) as f32).round() as i32;
    let taps = blend
        .taps
        .iter()
        .map(|&[(left, a), (right, b)]| [(left, whole(a + b) - whole(b)), (right, whole(b))]);
    integers.builder.begin(Annotation {
        shape: node.shape,
        ..input.rescaled(&node.name, (-(bits as f32)).exp2(), Some(index))
    });
    integers.builder.push(Op::Blend(Blend { dims: blend.dims, taps: taps.collect() }), &[input.value]);
    let spare = input.precision.spare_bits() + bits;
    let precision = if input.precision == Precision::Wide && bits == 0 {
        Precision::Wide
    } else {
        Precision::Spare(spare)
    };
    Tensor { precision, ..integers.builder.finish(&[&input]) }
}

/// Each part keeps its own scales, so their ranges may lie far apart.
pub fn concat(context: Context, integers: &mut IntegerGraph, index: usize) -> Tensor {
    let node = &context.graph.nodes[index];
    let parts: Vec<Tensor> = node
        .inputs
        .iter()
        .map(|&input| narrow::read_with_spare(context, integers, input, context.read_bits[index].widest))
        .collect();
    // With equal spare bits the parts' steps are alike, as are then the weights that read them.
    let spare = parts.iter().map(|part| part.precision.spare_bits()).max().unwrap_or(0);
    let align = |part: Tensor| {
        let factor = 1 << (spare - part.precision.spare_bits());
        if factor == 1 {
            return part;
        }
        integers.builder.begin(part.rescaled(&node.name, (factor as f32).recip(), None));
        integers.builder.push(Op::Blend(Blend::times(part.shape.volume(), factor)), &[part.value]);
        integers.builder.finish(&[&part])
    };
    let parts: Vec<Tensor> = parts.into_iter().map(align).collect();
    let scales = parts.iter().flat_map(|part| part.scales.clone()).collect();
    integers.builder.begin(context.annotation(index, scales));
    integers.builder.push(Op::Concat, &parts.iter().map(|part| part.value).collect::<Vec<_>>());
    Tensor {
        precision: if parts.iter().any(|part| part.precision == Precision::Wide) {
            Precision::Wide
        } else {
            Precision::Spare(spare)
        },
        ..integers.builder.finish(&parts.iter().collect::<Vec<_>>())
    }
}

pub fn layout(context: Context, integers: &mut IntegerGraph, index: usize, layout: &Layout) -> Tensor {
    let (node, source) = (&context.graph.nodes[index], context.graph.nodes[index].inputs[0]);
    let given = integers.tensor(source);
    let mut input = match node.shape.volume() / given.shape.volume() {
        _ if given.public
            || matches!(given.precision, Precision::Full | Precision::Excluding)
            || context.partition.is_statistic[index] =>
        {
            given
        }
        _ if is_average(context.graph, index) => given,
        ..2 => narrow::read_with_spare(context, integers, source, context.read_bits[index].widest),
        _ => narrow::read(context, integers, source, context.read_bits[index].widest),
    };
    let scales = moved_scales(layout, &input, node.shape).unwrap_or_else(|| {
        // Channels that could not be tied are mixed.
        input = layer::at_scales(context, integers, source, context.read_bits[index].widest, Scales::Equal);
        vec![input.scales[0]; node.shape.channels]
    });
    let scales = if input.public { vec![input.scales[0]; node.shape.channels] } else { scales };
    integers.builder.begin(Annotation { public: input.public, ..context.annotation(index, scales) });
    integers.builder.push(Op::Layout(layout.clone()), &[input.value]);
    Tensor { precision: input.precision, ..integers.builder.finish(&[&input]) }
}

/// A pool along one axis, as pools of pairs that lie ever further apart, if that takes fewer comparisons.
fn as_pair_pools(window: Window, input: Shape) -> Vec<Window> {
    let axis = usize::from(window.kernel[1] > 1);
    let (length, size) = (window.kernel[axis], [input.height, input.width][axis]);
    if length < 4 || length > size || window.stride != [1, 1] || window.dilation != [1, 1] {
        return vec![window];
    }
    let (mut pads, mut covered, mut pairs) = (window.pads, 1, Vec::new());
    while covered < length {
        let (mut pair, distance) = (Window::POINT, covered.min(length - covered));
        (pair.kernel[axis], pair.dilation[axis]) = (2, distance);
        for side in [axis, axis + 2] {
            pair.pads[side] = pads[side].min(distance);
            pads[side] -= pair.pads[side];
        }
        covered += distance;
        pairs.push(pair);
    }
    pairs
}

/// The result's scales, unless one of its channels would need two.
fn moved_scales(layout: &Layout, input: &Tensor, shape: Shape) -> Option<Vec<f32>> {
    let sources = layout.sources(input.shape.volume());
    let channel = |sources: &[Option<u32>]| {
        let mut scales = sources
            .iter()
            .flatten()
            .map(|&at| input.scales[at as usize / input.shape.area()])
            .filter(|scale| *scale != 0.0);
        let first = scales.next().unwrap_or(0.0);
        scales.all(|scale| scale == first).then_some(first)
    };
    sources.chunks_exact(shape.area()).map(channel).collect()
}
