//! Walks the float graph, and quantizes each node as soon as its float values are known.

use super::cache::Snapshot;
use super::calibration::FloatValues;
use super::context::Context;
use super::convolution::{Convolution, Observer, RoundedConvolution};
use super::decisions::{Decisions, Key};
use super::integer_graph::Quantized;
use super::job::Job;
use super::nodes;
use super::partition::Role;
use super::regression::Regression;
use super::uniform::uniform;
use super::widths::{self, Width};
use crate::progress::Step;
use anyhow::Result;
use ufo_ir::Weights;
use ufo_ir::program::Value;

/// A convolution's weights before they were rounded, in units of its levels.
pub struct Latent {
    pub value: Value,
    pub levels: Vec<f32>,
}

/// The integer network at these `widths`, one for each float node.
pub fn quantize(job: Job, widths: &[Width]) -> Result<Quantized> {
    run(job, widths, Step::Quantize, None, None)
}

/// The model that gave `longest`, imported at a shorter length. Its weights are `so_far`, which hold those of
/// `longest`, and the few arrays that it cannot share.
pub fn at_length(job: Job, longest: &Quantized, so_far: Weights) -> Result<Quantized> {
    let width = |(key, usual): (Key, Width)| longest.decisions.get(key).unwrap_or(usual);
    let widths = Vec::from_iter(Key::of_nodes(job.graph).into_iter().zip(uniform(job)).map(width));
    run(Job { cache: None, ..job }, &widths, Step::Quantize, None, Some((&longest.decisions, so_far)))
}

/// As [`quantize`], also with the unrounded weights that training starts from.
pub fn quantize_with_latents(job: Job, widths: &[Width]) -> Result<(Quantized, Vec<Latent>)> {
    let mut latents = Vec::new();
    let mut keep = |rounded: RoundedConvolution| {
        latents.push(Latent { value: rounded.value, levels: rounded.regression.in_levels(rounded.steps) });
    };
    let quantized = run(job, widths, Step::Quantize, Some(&mut keep), None)?;
    Ok((quantized, latents))
}

/// Quantizes only to show `visit` each convolution with its fit, which is too large to keep for all.
pub fn visit_convolutions(
    job: Job,
    widths: &[Width],
    mut visit: impl FnMut(&Convolution, &Regression),
) -> Result<()> {
    let mut show = |rounded: RoundedConvolution| visit(rounded.convolution, rounded.regression);
    run(job, widths, Step::Profile, Some(&mut show), None).map(drop)
}

fn run(
    job: Job,
    widths: &[Width],
    step: Step,
    observer: Option<&mut Observer>,
    longest: Option<(&Decisions, Weights)>,
) -> Result<Quantized> {
    let (graph, progress) = (job.graph, &job.options.progress);
    let (read_bits, keys) = (widths::read_bits(graph, widths), Key::of_nodes(graph));
    let last_uses = last_uses(job);

    // An observer must see every layer, so none may come from an earlier trial.
    let snapshots = job.cache.filter(|_| observer.is_none()).map(|cache| &cache.snapshots);
    let mut ignore = |_: RoundedConvolution| ();
    let observer: &mut Observer = match observer {
        Some(observer) => observer,
        None => &mut ignore,
    };
    let Snapshot { mut floats, mut integers } =
        snapshots.and_then(|snapshots| snapshots.resume(widths, &read_bits)).unwrap_or_default();
    let earlier = longest.map(|(decisions, weights)| {
        integers.builder.weights = weights;
        decisions
    });
    let constant = Context {
        graph,
        partition: job.partition,
        options: job.options,
        keys: &keys,
        widths,
        read_bits: &read_bits,
        floats: &FloatValues::default(),
        float_cache: job.cache.map(|cache| &cache.floats),
        earlier,
        input_range: job.samples.range,
        representative: job.samples.are_representative(),
    };

    progress.begin(step, graph.nodes.len() - floats.len());
    for index in floats.len()..graph.nodes.len() {
        progress.advance()?;
        floats.compute_next(graph, job.samples, constant.float_cache)?;
        integers.builder.decisions.insert(keys[index], widths[index]);
        let tensor = nodes::quantize(Context { floats: &floats, ..constant }, &mut integers, index, observer);
        integers.record(tensor);
        for done in (0..=index).filter(|&node| last_uses[node] == index) {
            floats.release(done);
            integers.release(done);
        }
        if let (Some(snapshots), Role::Layer(_)) = (snapshots, &job.partition.roles[index]) {
            snapshots.keep(&floats, &integers);
        }
    }
    for &(node, _) in &graph.outputs {
        nodes::reveal(Context { floats: &floats, ..constant }, &mut integers, node);
    }
    integers.finish()
}

/// Per node, the node after which nothing reads it. An absorbed node's reads happen at its layer's end.
fn last_uses(Job { graph, partition, .. }: Job) -> Vec<usize> {
    let (count, consumers) = (graph.nodes.len(), graph.consumers());
    let (mut computed_at, mut last_uses) = (Vec::from_iter(0..count), vec![0; count]);
    for index in (0..count).rev() {
        last_uses[index] = consumers[index].iter().map(|&user| computed_at[user]).max().unwrap_or(index);
        if let Role::Absorbed = partition.roles[index] {
            computed_at[index] = last_uses[index];
        }
    }
    graph.outputs.iter().for_each(|&(node, _)| last_uses[node] = count);
    last_uses
}
