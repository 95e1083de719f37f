//! Each layer's candidate bit widths, and the best combination for a number of bytes.

use super::knapsack::{self, Item};
use super::layer_options::{LayerOption, LayerOptions, convolution, skip};
use super::sensitivity;
use crate::frontend::float::Op;
use crate::options::{Backend, Options};
use crate::quantize::Job;
use crate::quantize::partition::Role;
use crate::quantize::widths::Width;
use crate::quantize::{self, LinearSite};
use anyhow::Result;

/// The widths of activations and of skips in the copy of the model that gradients are taken in. Skips
/// are wider, so that each convolution's input is a value of its own, with a gradient of its own.
const REFERENCE: (u32, u32) = (8, 10);
/// Bytes are told apart to this part of the budget, which bounds the solver's work.
const RESOLUTION: f64 = 20_000.0;

pub struct Candidates {
    layers: Vec<LayerOptions>,
    fixed: Vec<Width>,
    /// Float nodes that read at the width of an earlier one, and so share its conversion and its mask.
    followers: Vec<(usize, usize)>,
}

/// One option from every layer.
pub struct Allocation {
    pub widths: Vec<Width>,
    pub layers: Vec<LayerOptions>,
    pub loss: f64,
    pub bytes: f64,
}

impl Candidates {
    pub fn new(job: Job) -> Result<Self> {
        let representative = job.samples.are_representative();
        let (act_bits, residual_bits) = (
            Some(REFERENCE.0 + 2 * u32::from(!representative)),
            Some(REFERENCE.1 + 2 * u32::from(!representative)),
        );
        let options = Options { weight_bits: None, act_bits, residual_bits, ..job.options.clone() };
        let mut fine = crate::quantize::uniform(Job { options: &options, ..job });
        fine.iter_mut().for_each(|width| width.winograd = false);
        let reference = quantize::quantize(job, &fine)?;
        let gradients = sensitivity::gradients(job, &reference)?;
        let at = |node: usize, is_skip: bool| {
            reference
                .sites
                .iter()
                .zip(&gradients)
                .filter(move |(site, _)| (site.float_node, site.is_skip) == (node, is_skip))
                .map(|pair| pair.1)
        };
        let (mut layers, followers) = (Vec::new(), followers(job));
        let skips = |leader: usize| {
            Vec::from_iter(followers.iter().filter(|pair| pair.1 == leader).flat_map(|pair| at(pair.0, true)))
        };
        quantize::visit_convolutions(job, &fine, |conv, direct| {
            if let Some(gradients) = at(conv.node, false).next() {
                layers.push(convolution(job, conv, fine[conv.node], direct, (gradients, &skips(conv.node))));
            }
        })?;
        let mut readers: Vec<usize> = reference
            .sites
            .iter()
            .filter(|site| site.is_skip)
            .map(|site: &LinearSite| site.float_node)
            .collect();
        readers.sort_unstable();
        readers.dedup();
        readers.retain(|node| followers.iter().all(|pair| pair.0 != *node));
        layers.extend(readers.into_iter().map(|node| skip(job, node, &at(node, true).collect::<Vec<_>>())));
        layers.sort_by_key(|layer| layer.float_node);
        Ok(Self { layers, fixed: crate::quantize::uniform(job), followers })
    }

    /// The least and the most that an allocation's estimated bytes can be.
    pub fn span(&self) -> (f64, f64) {
        let sum = |pick: fn(f64, f64) -> f64| {
            self.layers
                .iter()
                .filter_map(|layer| layer.options.iter().map(|option| option.bytes).reduce(pick))
                .sum()
        };
        (sum(f64::min), sum(f64::max))
    }

    /// The allocation with the least loss whose estimate is within `bytes`; the cheapest if there is none.
    pub fn allocate(&self, bytes: f64) -> Allocation {
        let unit = bytes.clamp(self.span().0, self.span().1).max(1.0) / RESOLUTION;
        let item =
            |option: &LayerOption| Item { cost: (option.bytes / unit).round() as u64, loss: option.loss };
        let groups: Vec<Vec<Item>> =
            self.layers.iter().map(|layer| layer.options.iter().map(item).collect()).collect();
        let least = groups.iter().filter_map(|items| items.iter().map(|item| item.cost).min()).sum::<u64>();
        let picks =
            knapsack::solve(&groups, least.max((bytes / unit) as u64)).expect("the cheapest options fit");
        let mut allocation =
            Allocation { widths: self.fixed.clone(), layers: self.layers.clone(), loss: 0.0, bytes: 0.0 };
        for (layer, pick) in allocation.layers.iter_mut().zip(picks) {
            let LayerOption { weight_bits, input_bits, winograd, loss, bytes, trace } = layer.options[pick];
            (layer.taken, layer.hessian_trace) = (pick, weight_bits.map(|_| trace));
            allocation.widths[layer.float_node] =
                Width { operand_bits: input_bits, weight_bits: weight_bits.unwrap_or(0), winograd };
            (allocation.loss, allocation.bytes) = (allocation.loss + loss, allocation.bytes + bytes);
        }
        // Pools and products are cheap, and keep up with the widest activations.
        let widest =
            allocation.layers.iter().map(|layer| layer.options[layer.taken].input_bits).max().unwrap_or(0);
        let unlisted = allocation
            .widths
            .iter_mut()
            .enumerate()
            .filter(|(node, _)| self.layers.iter().all(|layer| layer.float_node != *node));
        unlisted.for_each(|(_, width)| width.operand_bits = width.operand_bits.max(widest));
        let is_listed = |node: usize| self.layers.iter().any(|layer| layer.float_node == node);
        for &(follower, leader) in self.followers.iter().filter(|pair| is_listed(pair.0)) {
            let bits = allocation.widths[follower].operand_bits;
            allocation.widths[leader].operand_bits = allocation.widths[leader].operand_bits.max(bits);
        }
        for &(follower, leader) in &self.followers {
            allocation.widths[follower].operand_bits = allocation.widths[leader].operand_bits;
        }
        allocation
    }
}

/// Pairs of a later reader of a value and the first convolution that reads it. With OT, whose bytes
/// grow with every bit of the ring, each is better off at its own width.
fn followers(job: Job) -> Vec<(usize, usize)> {
    let Job { graph, options, partition, .. } = job;
    if options.linear == Backend::Ot || options.residual_bits.is_some() {
        return Vec::new();
    }
    let has_one_skip = |node: usize| {
        let layers = partition
            .roles
            .iter()
            .filter_map(|role| if let Role::Layer(layer) = role { Some(layer) } else { None });
        layers.flat_map(|layer| &layer.skips).filter(|skip| skip.reader == Some(node)).count() == 1
    };
    let follows = |node: &usize| {
        graph.product(*node).is_some() || matches!(graph.nodes[*node].op, Op::Add) && has_one_skip(*node)
    };
    let pairs = |readers: &Vec<usize>| {
        let leader = readers.iter().copied().find(|&node| graph.product(node).is_some());
        let others = readers.iter().copied().filter(|&node| Some(node) != leader).filter(follows);
        Vec::from_iter(others.zip(leader.into_iter().cycle()))
    };
    graph.consumers().iter().flat_map(pairs).collect()
}
