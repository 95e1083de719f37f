//! Inputs for calibrating without data: flat shapes of all sizes that hide one another, over a
//! smooth background. Such "dead leaves" have the edges and the spectrum of natural images.

use crate::frontend::float::{FeedKind, Graph};
use rand::RngExt;
use rand::rngs::StdRng;
use std::ops::Range;
use ufo_io::tokens::{Field, Sequence, TokenFormat};
use ufo_io::{Part, ValueType};

/// Of normalized pictures, and of those that are only divided by 255.
pub const USUAL_RANGES: [(f32, f32); 2] = [(-2.2, 2.6), (0.0, 1.0)];

/// `count` inputs within `range`. If that is unknown, they have the usual ranges by turns.
pub fn inputs(graph: &Graph, range: Option<(f32, f32)>, count: usize, rng: &mut StdRng) -> Vec<Vec<f32>> {
    let wholes = if graph.client.is_some() { whole_inputs(graph) } else { Vec::new() };
    if let Some((tokens, length)) = graph.input.tokens.as_ref().zip(graph.input.length()) {
        let ids = wholes.iter().map(|(_, bound)| *bound).max().unwrap_or(2);
        return (0..count).map(|_| random_tokens(tokens, length, ids, rng)).collect();
    }
    let input = |index: usize| {
        let (low, high) = range.unwrap_or(USUAL_RANGES[usize::from(index % 4 == 3)]);
        let (size, channels_last) = layout(graph);
        let mut picture = dead_leaves(size, rng);
        picture.iter_mut().for_each(|x| *x = low + (high - low) * x.clamp(0.0, 1.0));
        if channels_last {
            let area = size[1] * size[2];
            picture = (0..picture.len()).map(|at| picture[at % size[0] * area + at / size[0]]).collect();
        }
        for (places, bound) in &wholes {
            picture[places.clone()].iter_mut().for_each(|x| *x = rng.random_range(0..*bound) as f32);
        }
        picture
    };
    (0..count).map(input).collect()
}

/// Up to `length` tokens with random ids below `ids`, and then padding.
fn random_tokens(tokens: &TokenFormat, length: usize, ids: usize, rng: &mut StdRng) -> Vec<f32> {
    let count = rng.random_range(1..=length);
    let mut first = Vec::from_iter((0..count).map(|_| rng.random_range(0..ids as u32)));
    if tokens.tokenizer.is_some() {
        let second = rng.random_bool(0.25).then(|| first.split_off(count / 2));
        return tokens.row(&Sequence::Text { first, second, is_partial: false }, length);
    }
    let element = |field: &Field, at: usize| match field {
        Field::Id => first[at] as f32,
        Field::Mask => 1.0,
        Field::Type => 0.0,
        Field::Position => at as f32,
    };
    let arrays = tokens.fields.iter().flat_map(|field| (0..count).map(move |at| element(field, at)));
    tokens.row(&Sequence::Arrays(arrays.collect()), length)
}

/// Each input of whole numbers, with the bound below which they are drawn: for ids their table's size, and else 2.
fn whole_inputs(graph: &Graph) -> Vec<(Range<usize>, usize)> {
    let length = graph.input.dims.iter().product();
    let bound = |places: &Range<usize>| {
        let rows = [0.0, 1.0].map(|value| {
            graph.fed(&Vec::from_iter((0..length).map(|at| if places.contains(&at) { value } else { 1.0 })))
        });
        let tables = graph.feeds().filter_map(|(node, feed)| {
            let FeedKind::Whole(ids @ ufo_ir::range::Range { high: 2.., .. }) = feed.kind else {
                return None;
            };
            let own = feed.start..feed.start + graph.nodes[node].shape.volume();
            rows[0][own.clone()]
                .iter()
                .zip(&rows[1][own])
                .all(|(zero, one)| zero + 1.0 == *one)
                .then_some(ids.high as usize)
        });
        tables.min().unwrap_or(2)
    };
    let of_input = |(places, part): (Range<usize>, Part)| match part.value_type {
        ValueType::Real => None,
        ValueType::Category => Some((places, graph.input.categories.len().max(1))),
        ValueType::Whole | ValueType::Boolean => Some((places.clone(), bound(&places))),
    };
    graph.input.inputs().into_iter().filter_map(of_input).collect()
}

/// The input as channels, height and width, and whether the channels come last.
fn layout(graph: &Graph) -> ([usize; 3], bool) {
    let volume = graph.input.dims.iter().product::<usize>();
    match (&graph.input.dims[..], graph.input.channels_last) {
        (&[height, width, channels], true) => ([channels, height, width], true),
        (&[length, channels], true) => ([channels, 1, length], true),
        (&[channels, height, width], false) => ([channels, height, width], false),
        (&[channels, slices, height, width], false) => ([channels, slices * height, width], false),
        (&[rows, length], false) if length > 1 => ([1, rows, length], false),
        _ if volume.isqrt().pow(2) == volume => ([1, volume.isqrt(), volume.isqrt()], false),
        _ => ([1, 1, volume], false),
    }
}

fn dead_leaves([channels, height, width]: [usize; 3], rng: &mut StdRng) -> Vec<f32> {
    let (brightness, contrast) = (rng.random_range(0.2..0.8), rng.random_range(0.2..0.8));
    let (saturation, grain) = (rng.random_range(0.0..0.35f32), rng.random_range(0.0..0.3f32).powi(2));
    let (side, leaves) = (height.max(width) as f32, rng.random_range(4..24 + 4 * height.max(width).min(256)));
    let mut picture = vec![0.0; channels * height * width];
    for leaf in 0..leaves {
        // The first covers everything; later ones shrink, so that every scale is seen.
        let size = if leaf == 0 { 4.0 * side } else { 0.7 * side / (leaf as f32).sqrt() };
        let radii = [0; 2].map(|_| (size * rng.random_range(0.3..1.0f32)).max(0.7));
        let centre = [height, width].map(|length| rng.random_range(0.0..length as f32));
        let (skew, shade) = (rng.random_range(-0.8..0.8f32), rng.random_range(-0.3..0.3f32));
        let grey = brightness + contrast * rng.random_range(-1.0..1.0f32);
        let span = |axis: usize, length: usize| {
            (centre[axis] - 2.0 * radii[axis]).max(0.0) as usize
                ..length.min((centre[axis] + 2.0 * radii[axis]) as usize + 1)
        };
        for plane in picture.chunks_exact_mut(height * width) {
            let colour = grey + saturation * rng.random_range(-1.0..1.0f32);
            for (y, x) in span(0, height).flat_map(|y| span(1, width).map(move |x| (y, x))) {
                let (down, across) = ((y as f32 - centre[0]) / radii[0], (x as f32 - centre[1]) / radii[1]);
                let distance = (down * down + across * across + skew * down * across).sqrt();
                let cover = ((1.0 - distance) * radii[0].min(radii[1]) + 0.5).clamp(0.0, 1.0);
                let cell = &mut plane[y * width + x];
                *cell += cover * (colour + shade * down - *cell);
            }
        }
    }
    picture.iter_mut().for_each(|x| *x += grain * rng.random_range(-1.0..1.0f32));
    picture
}
