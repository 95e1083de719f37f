//! Gives columns units of their own, where one scale for a whole input or output would lose some.
//!
//! Units are public, so scales are powers of two and offsets are small multiples of them.

use super::samples::Samples;
use super::task::{Task, is_long_vector};
use crate::frontend::float::{FeedKind, Graph, Node, Op};
use crate::frontend::units;
use crate::options::{Options, Reveal};
use anyhow::Result;
use rayon::prelude::*;
use std::collections::BTreeMap;
use std::ops::Range;
use ufo_io::Note;
use ufo_io::{Part, Unit, Units};
use ufo_ir::format::Tail;

/// Units are taken if they make some rounding error this many times smaller.
const GAIN: f32 = 4.0;
/// Among many class scores, or on synthetic inputs, one may vary this many times less than another
/// without needing a unit.
const SCORE_SPREAD_RATIO: f32 = 64.0;
/// An element of a long vector is dead if it varies by less than this share of the median one.
const DEAD: f32 = 1e-5;
/// Later inputs reach further than the calibration data did.
const MARGIN: f32 = 1.3;
/// Calibration inputs that the outputs are observed on.
const OBSERVED: usize = 64;

/// The graph and the samples in standard values.
pub fn standardize(
    graph: Graph,
    samples: &mut Samples,
    task: Task,
    options: &Options,
    notes: &mut Vec<Note>,
) -> Result<Graph> {
    options.progress.check()?;
    samples.calibration.par_iter_mut().for_each(|row| *row = graph.fed(row));
    // A model that is quantized has chosen its own scales.
    if graph.is_quantized() {
        return Ok(graph);
    }
    let is_observed = samples.data.as_ref().is_some_and(|(data, _)| !data.is_pixels() && data.len() > 1);
    // All lengths share their weights, so nothing that a length changes may have units.
    let length = graph.input.length();
    let graph = if is_observed && options.input_range.is_none() && length.is_none() {
        with_input_units(graph, samples)?
    } else {
        graph
    };
    let scores = usize::from(task == Task::Classes);
    let wanted = |at: usize| {
        let format = graph.outputs[at].1.of_token();
        let is_steady = length.is_none_or(|length| !format.dims.contains(&length));
        let are_scores = at < scores || graph.outputs[at].1.is_per_token && format.classes.len() > 0;
        is_steady && !are_scores && options.reveal == Reveal::Output && graph.outputs[at].1.tail == Tail::None
    };
    let observe = |row: &Vec<f32>| {
        let values = graph.run_fed(row.clone());
        Vec::from_iter(graph.outputs.iter().map(|(node, _)| values[*node].clone()))
    };
    let count = if (0..graph.outputs.len()).any(wanted) { OBSERVED } else { 0 };
    let observed: Vec<_> = samples.calibration.par_iter().take(count).map(observe).collect();
    let outputs = (0..graph.outputs.len())
        .map(|at| if wanted(at) { output_units(&graph, at, &observed, samples) } else { Units::default() });
    let outputs: Vec<Units> = outputs.collect();
    let graph = units::on_outputs(graph, &outputs)?;

    let outputs =
        graph.outputs.iter().map(|(_, format)| (format!("output {:?}", format.name), &format.units));
    for (what, _) in
        [("input".into(), &graph.input.units)].into_iter().chain(outputs).filter(|part| !part.1.is_empty())
    {
        notes.push(Note::info(format!(
            "the columns of the {what} have very different ranges, so the public plan holds a rough range for each"
        )));
    }
    if !graph.input.units.is_empty() {
        samples.calibration.iter_mut().for_each(|row| graph.input.units.standardize(row));
        samples.range = (-1.0, 1.0);
    }
    Ok(graph)
}

/// As [`standardize`], with the units that the same model has at its `longest` length.
pub fn standardize_like(graph: Graph, samples: &mut Samples, longest: &Graph) -> Result<Graph> {
    samples.calibration.par_iter_mut().for_each(|row| *row = graph.fed(row));
    let outputs = graph.outputs.iter().zip(&longest.outputs).map(|((_, ours), (_, theirs))| {
        Units::of_elements(&Vec::from_iter((0..ours.dims.iter().product()).map(|at| theirs.units.at(at))))
    });
    let outputs = Vec::from_iter(outputs);
    units::on_outputs(graph, &outputs)
}

#[derive(Clone, Copy)]
struct Extent {
    low: f32,
    high: f32,
}

impl Extent {
    const EMPTY: Self = Self { low: f32::INFINITY, high: f32::NEG_INFINITY };

    fn include(&mut self, x: f32) {
        *self = Self { low: self.low.min(x), high: self.high.max(x) };
    }

    fn radius(self) -> f32 {
        (self.high - self.low) / 2.0
    }

    fn magnitude(self) -> f32 {
        self.high.max(-self.low)
    }

    /// The middle, to within a quarter of `radius`.
    fn rough_middle(self, radius: f32) -> f32 {
        let step = power_of_two(radius / 4.0);
        ((self.low + self.high) / 2.0 / step).round() * step
    }
}

/// The least that is at least `x`.
fn power_of_two(x: f32) -> f32 {
    x.clamp(1e-30, 1e30).log2().ceil().exp2()
}

/// Columns lie along the first axis or the last; offsets are dropped where they would need a layer of their own.
fn with_input_units(graph: Graph, samples: &Samples) -> Result<Graph> {
    if graph.client.is_some() {
        return with_feed_units(graph, samples);
    }
    let (input, mut taken) = (&graph.input, 0);
    let of_part = |part: &Part| {
        let (own, before) = (columns(&part.dims, part.channels_last), taken);
        taken += own[own.len() - 1] + 1;
        own.into_iter().map(move |column| before + column)
    };
    let layouts = match input.parts.is_empty() {
        true => vec![columns(&input.dims, false), columns(&input.dims, true)],
        false => vec![input.parts.iter().flat_map(of_part).collect()],
    };
    let (whole, shared) = (0..graph.nodes[0].shape.volume(), (samples.range.1 - samples.range.0) / 2.0);
    let columns = Columns { places: whole, layouts, shared };
    Ok(best_units(&graph, samples, &input_gains(&graph), &columns, &Units::default())?.unwrap_or(graph))
}

/// Each feed has a scale of its own, and so is judged by itself.
fn with_feed_units(graph: Graph, samples: &Samples) -> Result<Graph> {
    let (gains, mut best) = (input_gains(&graph), None::<Graph>);
    for (node, feed) in
        graph.feeds().filter(|(_, feed)| matches!(feed.kind, FeedKind::Real | FeedKind::Input))
    {
        let shape = graph.nodes[node].shape;
        let (places, dims) =
            (feed.start..feed.start + shape.volume(), [shape.channels, shape.height, shape.width]);
        let mut extent = Extent { low: 0.0, high: 0.0 };
        samples.calibration.iter().flat_map(|row| &row[places.clone()]).for_each(|&x| extent.include(x));
        let columns = Columns {
            places,
            layouts: vec![columns(&dims, false), columns(&dims, true)],
            shared: MARGIN * extent.radius(),
        };
        let others = best.as_ref().map(|best| best.input.units.clone()).unwrap_or_default();
        best = best_units(&graph, samples, &gains, &columns, &others)?.or(best);
    }
    Ok(best.unwrap_or(graph))
}

/// Some elements of node 0 that would otherwise share a scale.
struct Columns {
    places: Range<usize>,
    /// Each gives every element a column.
    layouts: Vec<Vec<usize>>,
    /// Half of their common range.
    shared: f32,
}

/// Each element's place along the first long axis, or the `last`.
fn columns(dims: &[usize], last: bool) -> Vec<usize> {
    let (mut long, volume) = (dims.iter().copied().filter(|&dim| dim > 1), dims.iter().product());
    let count = if last { long.next_back() } else { long.next() }.unwrap_or(1);
    (0..volume).map(|at| if last { at % count } else { at / (volume / count) }).collect()
}

/// The graph with units for these columns, if they gain by them. The `others` stay.
fn best_units(
    graph: &Graph,
    samples: &Samples,
    gains: &[f32],
    &Columns { ref places, ref layouts, shared }: &Columns,
    others: &Units,
) -> Result<Option<Graph>> {
    let (rows, gains) =
        (Vec::from_iter(samples.calibration.iter().map(|row| &row[places.clone()])), &gains[places.clone()]);
    let among_others = |units: Units| {
        let unit = |at: usize| if places.contains(&at) { units.at(at - places.start) } else { others.at(at) };
        Units::of_elements(&Vec::from_iter((0..graph.nodes[0].shape.volume()).map(unit)))
    };
    let noise = |scale: &dyn Fn(usize) -> f32| {
        gains
            .iter()
            .enumerate()
            .map(|(at, &gain)| f64::from(gain) * f64::from(scale(at)).powi(2))
            .sum::<f64>()
            .sqrt()
    };
    let best = |centred: bool| {
        let candidates = layouts.iter().map(|layout| input_units(&rows, gains, layout, centred));
        let priced = candidates.map(|units| (noise(&|at| units.at(at).scale), units));
        let (own, units) = priced.min_by(|a, b| a.0.total_cmp(&b.0))?;
        (own * f64::from(GAIN) < noise(&|_| shared) * f64::from(MARGIN)).then(|| among_others(units))
    };
    let sums = |graph: &Graph| graph.nodes.iter().filter(|node| matches!(node.op, Op::Conv(_))).count();
    let centred = best(true).map(|units| units::on_input(graph, &units)).transpose()?;
    match centred.filter(|centred| sums(centred) <= sums(graph)) {
        None => best(false).map(|units| units::on_input(graph, &units)).transpose(),
        folded => Ok(folded),
    }
}

fn input_units(rows: &[&[f32]], gains: &[f32], columns: &[usize], centred: bool) -> Units {
    let count = columns[columns.len() - 1] + 1;
    let (mut extents, mut weights) = (vec![Extent::EMPTY; count], vec![0f32; count]);
    rows.iter().flat_map(|row| row.iter().enumerate()).for_each(|(at, &x)| extents[columns[at]].include(x));
    gains.iter().enumerate().for_each(|(at, gain)| weights[columns[at]] += gain);
    let radius = |extent: &Extent| if centred { extent.radius() } else { extent.magnitude() };
    let effect =
        extents.iter().zip(&weights).map(|(extent, weight)| weight * radius(extent).powi(2)).sum::<f32>();
    let largest = extents.iter().map(|extent| extent.magnitude()).fold(0.0, f32::max);
    let unit = |(extent, weight): (&Extent, &f32)| {
        // A column that happened to be quiet keeps all the room that costs no more than a typical one's.
        let room = (effect / count as f32 / weight).sqrt().min(largest) / 2.0;
        let radius = radius(extent).max(room).max(1e-6 * extent.magnitude());
        let offset = if centred { extent.rough_middle(radius) } else { 0.0 };
        let reach = (extent.high - offset).max(offset - extent.low).max(radius);
        Unit { scale: power_of_two(MARGIN * reach), offset }
    };
    let units: Vec<Unit> = extents.iter().zip(&weights).map(unit).collect();
    Units::of_elements(&Vec::from_iter(columns.iter().map(|&column| units[column])))
}

/// Per input element, the sum of the squared weights by which the first layers take it.
fn input_gains(graph: &Graph) -> Vec<f32> {
    let mut is_early = vec![true];
    for (index, node) in graph.nodes.iter().enumerate().skip(1) {
        is_early.push(graph.product(index).is_none() && node.inputs.iter().any(|&input| is_early[input]));
    }
    let blank = |(node, early): (&Node, &bool)| vec![0f32; if *early { node.shape.volume() } else { 0 }];
    let mut gains: Vec<Vec<f32>> = graph.nodes.iter().zip(&is_early).map(blank).collect();
    graph.outputs.iter().for_each(|&(node, _)| gains[node].fill(1.0));
    for (index, node) in graph.nodes.iter().enumerate().skip(1).rev() {
        let (own, mut start) = (std::mem::take(&mut gains[index]), 0);
        for &input in &node.inputs {
            let (shape, operand) = (graph.nodes[input].shape, &mut gains[input]);
            match &node.op {
                _ if operand.is_empty() => (),
                Op::Conv(conv) => {
                    let (inputs, rows) = (shape.channels / conv.groups, node.shape.channels / conv.groups);
                    let mut squares = vec![0.0; shape.channels];
                    for (at, kernel) in conv.weights.chunks(conv.window.taps()).enumerate() {
                        squares[at / inputs / rows * inputs + at % inputs] +=
                            kernel.iter().map(|x| x * x).sum::<f32>();
                    }
                    let onwards = |at: usize| own.get(at).copied().unwrap_or(1.0);
                    operand
                        .iter_mut()
                        .enumerate()
                        .for_each(|(at, gain)| *gain += squares[at / shape.area()] * onwards(at));
                }
                Op::Layout(layout) => {
                    let copies = layout.sources(shape.volume()).into_iter().zip(&own);
                    copies.for_each(|(source, gain)| {
                        source.into_iter().for_each(|at| operand[at as usize] += gain)
                    });
                }
                Op::Feed(feed) => {
                    operand[feed.start..].iter_mut().zip(&own).for_each(|(gain, own)| *gain += own)
                }
                Op::Embedding(_) => (),
                Op::InnerProducts { .. } | Op::WeightedMean => {
                    operand.iter_mut().for_each(|gain| *gain += 1.0)
                }
                Op::Concat => operand.iter_mut().zip(&own[start..]).for_each(|(gain, own)| *gain += own),
                // These keep each channel apart, so an element takes the gain of its channel.
                Op::Input
                | Op::Exclude
                | Op::Exponentials
                | Op::Largest
                | Op::Normalize { .. }
                | Op::Shift(_)
                | Op::Add
                | Op::Mul
                | Op::Relu
                | Op::Clip { .. }
                | Op::Quantize { .. }
                | Op::Curve(_)
                | Op::MaxPool(_)
                | Op::AveragePool { .. }
                | Op::Blend(_) => operand
                    .iter_mut()
                    .enumerate()
                    .for_each(|(at, gain)| *gain += own[at / shape.area() * node.shape.area()]),
            }
            start += shape.volume();
        }
    }
    gains.swap_remove(0)
}

/// `observed` has all outputs of some calibration inputs.
fn output_units(graph: &Graph, output: usize, observed: &[Vec<Vec<f32>>], samples: &Samples) -> Units {
    let node = graph.outputs[output].0;
    let (sources, mut extents) = (units::sources(graph, node), BTreeMap::new());
    for outputs in observed {
        for (source, &x) in sources.iter().zip(&outputs[output]) {
            source.iter().for_each(|source| extents.entry(*source).or_insert(Extent::EMPTY).include(x));
        }
    }
    let varies =
        |extent: &&Extent| extent.radius() > 1e-6 * extent.magnitude() && extent.radius().is_finite();
    let mut radii: Vec<f32> = extents.values().filter(varies).map(|extent| extent.radius()).collect();
    radii.sort_by(f32::total_cmp);
    // Training leaves some elements of an embedding all but zero. They are no columns in a unit of their own.
    let dead = radii
        .get(radii.len() / 2)
        .filter(|_| is_long_vector(&graph.outputs[output].1))
        .map_or(0.0, |median| DEAD * median);
    radii.retain(|&radius| radius > dead);
    let largest = extents.values().map(|extent| extent.magnitude()).fold(0.0, f32::max);
    let Some((&least, &most)) = radii.first().zip(radii.last()).filter(|_| largest.is_finite()) else {
        return Units::default();
    };
    let mut middles = Extent::EMPTY;
    extents.values().for_each(|extent| middles.include(extent.low + extent.radius()));
    let are_apart = match samples.data {
        _ if is_long_vector(&graph.outputs[output].1) => {
            most > SCORE_SPREAD_RATIO * least || middles.radius() > GAIN * most
        }
        Some(_) => largest > 2.0 * GAIN * least,
        None => largest > SCORE_SPREAD_RATIO * least,
    };
    if !are_apart {
        return Units::default();
    }
    let unit = |source: &units::Source| {
        source.map_or(Unit::ONE, |source| {
            let extent = extents[&source];
            let radius = if varies(&&extent) && extent.radius() > dead {
                extent.radius()
            } else {
                radii[radii.len() / 2].max(1e-6 * extent.magnitude())
            };
            let is_far = extent.magnitude() > 2.5 * radius;
            Unit {
                scale: power_of_two(radius),
                offset: if is_far { extent.rough_middle(4.0 * radius) } else { 0.0 },
            }
        })
    };
    Units::of_elements(&sources.iter().map(unit).collect::<Vec<_>>())
}
