//! Each layer's candidate bit widths, and the best combination for a number of bytes.

use super::knapsack::{self, Item};
use super::layer_options::{LayerOption, LayerOptions, convolution, skip, without_weights};
use super::sensitivity;
use super::table_price::TablePrice;
use crate::frontend::float::{Graph, Op};
use crate::options::{Backend, Options};
use crate::quantize::partition::Role;
use crate::quantize::widths::{WIDEST, Width};
use crate::quantize::{self, Job, LinearSite, Mode, headroom};
use anyhow::Result;

/// The widths of activations and of skips in the copy of the model that gradients are taken in. Skips
/// are wider, so that each convolution's input is a value of its own, with a gradient of its own.
const REFERENCE: (u32, u32) = (8, 10);
/// Bytes are told apart to this part of the budget, which bounds the solver's work.
const RESOLUTION: f64 = 20_000.0;
/// The width of the plan that a search must beat, and the least for a layer whose estimates are not believed.
const BASELINE_BITS: u32 = 8;
/// A layer is hardly this much less sensitive than the median one, unless the estimate has missed something.
const INCREDIBLE_SENSITIVITY: f64 = 1e-6;
/// No layer is narrowed to save less than this share of the baseline's bytes.
const UNNOTICED_SHARE: f64 = 0.001;
/// Pools and products are as wide as the widest layer while all together hold less than this share of the elements.
const CHEAP_SHARE: f64 = 0.02;

pub struct Candidates {
    layers: Vec<LayerOptions>,
    fixed: Vec<Width>,
    /// The other float nodes, each with whether its width costs next to nothing.
    unlisted: Vec<(usize, bool)>,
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
        let mut fine = quantize::uniform(Job { options: &options, ..job });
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
        let operands = Vec::from_iter(reference.operands.iter().zip(&gradients[reference.sites.len()..]));
        for operands in operands.chunk_by(|a, b| a.0.float_node == b.0.float_node) {
            let (node, gradients) =
                (operands[0].0.float_node, Vec::from_iter(operands.iter().map(|pair| pair.1)));
            layers.push(without_weights(job, node, fine[node], &gradients));
        }
        layers.sort_by_key(|layer| layer.float_node);
        for layer in &mut layers {
            let sites = reference.sites.iter().filter(|site| site.float_node == layer.float_node);
            let program = &reference.program;
            let tables =
                TablePrice::sum(sites.map(|site| TablePrice::of(program, program[site.value].operands[0])));
            layer.options.iter_mut().for_each(|option| option.bytes += tables.bytes(option.input_bits));
        }
        prune(&mut layers);
        let mut fixed = quantize::uniform(job);
        // A budget is spent on usual inputs, and widths that the user fixed stay as they are.
        if matches!(job.mode, Mode::Tolerance(_))
            && job.options.act_bits.or(job.options.residual_bits).is_none()
        {
            let first = headroom::first_cheap_node(job.graph, job.partition);
            fixed[first..].iter_mut().for_each(|width| width.headroom = headroom::HEADROOM_BITS);
        }
        Ok(Self { unlisted: unlisted(job.graph, &layers), layers, fixed, followers })
    }

    /// Eight bits wherever more are not free.
    pub fn baseline(&self) -> Allocation {
        self.allocation(self.layers.iter().map(|layer| layer.cheapest_with(BASELINE_BITS)))
    }

    /// About the fewest bytes in which the estimated loss is at most `loss`.
    pub fn bytes_for(&self, loss: f64) -> f64 {
        // At any price of loss in bytes, each layer's best option does not depend on the others'.
        let at_price = |price: f64| {
            let total = |option: &&LayerOption| option.bytes + price * option.loss;
            let best = self
                .layers
                .iter()
                .filter_map(|layer| layer.options.iter().min_by(|a, b| total(a).total_cmp(&total(b))));
            best.fold((0.0, 0.0), |(bytes, loss), option| (bytes + option.bytes, loss + option.loss))
        };
        let mut exponents = [-100f64, 200.0];
        for _ in 0..24 {
            let middle = (exponents[0] + exponents[1]) / 2.0;
            exponents[usize::from(at_price(middle.exp2()).1 <= loss)] = middle;
        }
        let [cheap, dear] = exponents.map(|exponent| at_price(exponent.exp2()));
        if dear.1 > loss {
            return self.span().1;
        }
        dear.0 + (cheap.0 - dear.0) * ((loss - dear.1) / (cheap.1 - dear.1).max(f64::MIN_POSITIVE)).min(1.0)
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
    /// With bytes for any, it is the widest, whatever the estimates say.
    pub fn allocate(&self, bytes: f64) -> Allocation {
        if bytes >= self.span().1 {
            return self.allocation(self.layers.iter().map(|layer| layer.cheapest_with(WIDEST)));
        }
        let unit = bytes.clamp(self.span().0, self.span().1).max(1.0) / RESOLUTION;
        let item =
            |option: &LayerOption| Item { cost: (option.bytes / unit).round() as u64, loss: option.loss };
        let groups: Vec<Vec<Item>> =
            self.layers.iter().map(|layer| layer.options.iter().map(item).collect()).collect();
        let least = groups.iter().filter_map(|items| items.iter().map(|item| item.cost).min()).sum::<u64>();
        let picks =
            knapsack::solve(&groups, least.max((bytes / unit) as u64)).expect("the cheapest options fit");
        self.allocation(picks.into_iter())
    }

    fn allocation(&self, picks: impl Iterator<Item = usize>) -> Allocation {
        let mut allocation =
            Allocation { widths: self.fixed.clone(), layers: self.layers.clone(), loss: 0.0, bytes: 0.0 };
        for (layer, pick) in allocation.layers.iter_mut().zip(picks) {
            let LayerOption { weight_bits, input_bits, winograd, loss, bytes, trace } = layer.options[pick];
            (layer.taken, layer.hessian_trace) = (pick, weight_bits.map(|_| trace));
            allocation.widths[layer.float_node] = Width {
                operand_bits: input_bits,
                weight_bits: weight_bits.unwrap_or(0),
                winograd,
                ..self.fixed[layer.float_node]
            };
            (allocation.loss, allocation.bytes) = (allocation.loss + loss, allocation.bytes + bytes);
        }
        // Pools and products have no estimates, so they keep up with the layers.
        let taken = || allocation.layers.iter().map(|layer| layer.options[layer.taken]);
        let widest = taken().map(|option| option.input_bits).max().unwrap_or(0);
        let typical =
            taken().map(|option| f64::from(option.input_bits) * option.bytes).sum::<f64>() / allocation.bytes;
        for &(node, is_cheap) in &self.unlisted {
            let bits = &mut allocation.widths[node].operand_bits;
            *bits = (*bits).max(if is_cheap { widest } else { typical.round() as u32 });
        }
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

/// Removes the options that only a wrong estimate could favour, and those that save nothing worth having.
fn prune(layers: &mut [LayerOptions]) {
    let mut sensitivities = Vec::from_iter(layers.iter().map(|layer| layer.sensitivity));
    sensitivities.sort_by(f64::total_cmp);
    let median = sensitivities.get(layers.len() / 2).copied().unwrap_or(0.0);
    let baseline: f64 =
        layers.iter().map(|layer| layer.options[layer.cheapest_with(BASELINE_BITS)].bytes).sum();
    for layer in layers {
        if layer.sensitivity <= INCREDIBLE_SENSITIVITY * median {
            layer.keep_at_least(BASELINE_BITS);
        }
        layer.forgo_savings(UNNOTICED_SHARE * baseline);
    }
}

fn unlisted(graph: &Graph, layers: &[LayerOptions]) -> Vec<(usize, bool)> {
    let nodes = || (0..graph.nodes.len()).filter(|&node| layers.iter().all(|layer| layer.float_node != node));
    let read =
        |node: usize| graph.nodes[node].inputs.first().map_or(0, |&input| graph.nodes[input].shape.volume());
    let paying =
        nodes().filter(|&node| matches!(graph.nodes[node].op, Op::Mul | Op::AveragePool { .. })).count();
    let total: usize = graph.nodes.iter().map(|node| node.shape.volume()).sum();
    nodes().map(|node| (node, (read(node) * paying) as f64 <= CHEAP_SHARE * total as f64)).collect()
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
    let mut consumers = graph.consumers();
    for node in 0..graph.nodes.len() {
        graph.shortcut_into(node).into_iter().for_each(|source| consumers[source].push(node));
    }
    let pairs = |readers: &Vec<usize>| {
        let leader = readers.iter().copied().find(|&node| graph.product(node).is_some());
        let others = readers.iter().copied().filter(|&node| Some(node) != leader).filter(follows);
        Vec::from_iter(others.zip(leader.into_iter().cycle()))
    };
    consumers.iter().flat_map(pairs).collect()
}
