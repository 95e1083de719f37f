//! From the ONNX graph to the float graph, with a part for the client where that helps.

use super::builder::Builder;
use super::client::Client;
use super::decode::describe;
use super::file::Model;
use super::schedule::{ancestors, check_operators, schedule};
use super::settings::Settings;
use super::signature::Signature;
use super::value::{Deferred, Encoding, MixesRows, Tensor, Value};
use super::view::{View, planes};
use super::walk::Walk;
use super::{convention, spelled};
use crate::frontend::float::{Expects, Graph, Op};
use anyhow::{Context, Result, ensure};
use std::collections::{HashMap, HashSet};
use tract_onnx::pb::NodeProto;
use ufo_io::{InputFormat, Part, ValueType};
use ufo_ir::geometry::{Layout, Shape, checked_volume};

pub struct Lowered {
    /// The graph before simplification.
    pub graph: Graph,
    pub inputs: Vec<Signature>,
    /// What each tensor of the model became, unless it waits for a mask.
    pub values: HashMap<String, Value>,
    /// The nodes that each composite operator stands for, by its outputs.
    pub expansions: HashMap<Vec<String>, Vec<NodeProto>>,
}

pub fn lower(model: &Model, settings: &Settings) -> Result<Lowered> {
    ensure!(!model.graph.output.is_empty(), "the model has no output");
    let given = schedule(&model.graph)?;
    let public = ancestors(&given, &settings.public_until)?;
    let nodes = spelled::softmaxes(model, &given);
    let nodes = Vec::from_iter(nodes.iter().map(AsRef::as_ref));
    check_operators(model, &nodes, !settings.without_client)?;
    let inputs = Signature::all(model, settings)?;
    let plain = || by_rows(&inputs, |inputs| in_network(model, &nodes, inputs));
    if settings.without_client {
        ensure!(
            public.is_empty(),
            "--public-until needs the client, which --disable prefix and --finetune rule out"
        );
        return plain();
    }
    let shared = by_rows(&inputs, |inputs| with_client(model, &nodes, inputs, settings, public.clone()));
    if !public.is_empty() || inputs.iter().any(|input| input.value_type != ValueType::Real) {
        return shared;
    }
    let are_pixels = inputs.iter().all(|input| input.dims.len() > 2 && input.integers.is_some());
    match shared.map(|shared| (shared.graph.needs_client(are_pixels), shared)) {
        // With no weight to hide, the client would only round its own results.
        Ok((true, shared)) if shared.graph.only_feeds() => plain().or(Ok(shared)),
        Ok((true, mut shared)) => {
            // Only the network's own first steps show which pixels a model expects, and a quantizer is exact only there.
            let is_picture = inputs.iter().any(|input| input.dims.len() > 2 || input.integers.is_some());
            match (is_picture || shared.graph.is_quantized()).then(plain) {
                Some(Ok(plain)) if plain.graph.is_quantized() => return Ok(plain),
                Some(Ok(Lowered { graph, .. })) if graph.input.dims == shared.graph.input.dims => {
                    (shared.graph.input, shared.graph.expects) = (graph.input, graph.expects);
                }
                _ => (),
            }
            Ok(shared)
        }
        Ok((false, shared)) => {
            drop(shared);
            plain()
        }
        Err(error) => plain().map_err(|of_plain| if is_quantized(&nodes) { of_plain } else { error }),
    }
}

fn is_quantized(nodes: &[&NodeProto]) -> bool {
    nodes.iter().any(|node| node.op_type.to_lowercase().contains("quant"))
}

fn by_rows(inputs: &[Signature], lower: impl Fn(&[Signature]) -> Result<Lowered>) -> Result<Lowered> {
    let rows = inputs.iter().map(Signature::rows).max().unwrap_or(1);
    let outcome = if inputs.iter().all(|input| input.rows() == rows) {
        lower(inputs)
    } else {
        Err(MixesRows(rows).into())
    };
    match outcome {
        // With up to three axes, the first may be channels or picture rows rather than a batch.
        Err(error) if error.is::<MixesRows>() && inputs.iter().all(|input| input.dims.len() <= 3) => {
            lower(&Vec::from_iter(inputs.iter().map(|input| Signature { batched: false, ..input.clone() })))
        }
        outcome => outcome,
    }
}

fn with_client<'a>(
    model: &'a Model,
    nodes: &[&'a NodeProto],
    inputs: &[Signature],
    settings: &Settings,
    public: HashSet<&'a str>,
) -> Result<Lowered> {
    let mut builder = Builder::new(&inputs[0].name, Shape::new(1, 1, 1));
    (builder.client, builder.has_client) = (Client::new(inputs[0].rows()), true);
    let (mut walk, mut start) = (Walk::new(model, nodes, builder, public), 0);
    for input in inputs {
        input.name.clone_into(&mut walk.builder.name);
        let clear = walk.builder.client.input(start, &input.dims, describe(input.data_type)?.0)?;
        walk.define_clear(&input.name, clear)?;
        start += input.volume();
    }
    let channels = Vec::from_iter(inputs.iter().map(guess_channels));
    let mut lowered = finish(model, nodes, walk, inputs, &channels, &vec![0; inputs.len()])?;
    lowered
        .graph
        .client
        .iter_mut()
        .for_each(|client| client.prefix.public_until.clone_from(&settings.public_until));
    lowered.graph.pack_feeds();
    Ok(lowered)
}

fn in_network(model: &Model, nodes: &[&NodeProto], inputs: &[Signature]) -> Result<Lowered> {
    let channels = match inputs {
        [only] => vec![find_channels(model, nodes, only)?],
        _ => inputs.iter().map(guess_channels).collect(),
    };
    let (walk, starts) = from_node_0(model, nodes, inputs, &channels)?;
    finish(model, nodes, walk, inputs, &channels, &starts)
}

/// `starts` are the nodes that hold the inputs.
fn finish<'a>(
    model: &Model,
    nodes: &[&'a NodeProto],
    mut walk: Walk<'a>,
    inputs: &[Signature],
    channels: &[Channels],
    starts: &[usize],
) -> Result<Lowered> {
    nodes.iter().try_for_each(|node| walk.step(node))?;
    let batched = inputs.iter().any(|input| input.batched);
    let outputs = model
        .graph
        .output
        .iter()
        .map(|output| walk.output(output, batched).with_context(|| format!("output {:?}", output.name)));
    let outputs = outputs.collect::<Result<_>>()?;
    let Builder { nodes, client, has_client, .. } = walk.builder;
    let input =
        InputFormat::plain(vec![checked_volume(&[inputs.iter().map(Signature::volume).sum()])?], false);
    let client = has_client.then_some(client.part);
    let mut graph = Graph { nodes, input, client, expects: Expects::Unknown, outputs, label: None };
    for ((input, &channels), &start) in inputs.iter().zip(channels).zip(starts) {
        let (dims, channels_last) = (input.inference_dims().to_vec(), channels != Channels::First);
        let (expects, value_type) = (convention::expects(&graph, start, input.data_type), input.value_type);
        if inputs.len() == 1 {
            (graph.input, graph.expects) =
                (InputFormat { value_type, ..InputFormat::plain(dims, channels_last) }, expects);
        } else {
            graph.input.parts.push(Part {
                name: input.name.clone(),
                dims,
                channels_last,
                pixels: expects.pixels(),
                value_type,
            });
        }
    }
    graph.input.categories.clone_from(&model.vocabulary.categories);
    let unmasked = walk.values.into_iter().filter(|(_, operand)| operand.exclusion.is_none());
    Ok(Lowered {
        graph,
        inputs: inputs.to_vec(),
        values: unmasked.map(|(name, operand)| (name, operand.value)).collect(),
        expansions: walk.expansions,
    })
}

/// Where the input has its channels.
#[derive(Clone, Copy, PartialEq)]
enum Channels {
    First,
    Last,
    /// Last, and the model moves them to the front. Doing that at once lets the padding and the
    /// normalization before it fold into the first convolution.
    Transposed,
}

fn guess_channels(signature: &Signature) -> Channels {
    if matches!(signature.inference_dims(), [(5..), _, 0..=4] | [(5..), _, _, 0..=4]) {
        Channels::Last
    } else {
        Channels::First
    }
}

/// ONNX does not say which axis holds channels; the first convolution or pool shows it.
fn find_channels(model: &Model, nodes: &[&NodeProto], signature: &Signature) -> Result<Channels> {
    let dims = signature.inference_dims();
    let &[first, .., last] = dims else { return Ok(Channels::First) };
    let guess = guess_channels(signature);
    let Some(reader) =
        nodes.iter().position(|node| node.op_type.starts_with("Conv") || node.op_type.ends_with("Pool"))
    else {
        return Ok(guess);
    };
    let (mut trial, _) = from_node_0(model, nodes, std::slice::from_ref(signature), &[Channels::First])?;
    nodes[..reader].iter().try_for_each(|node| trial.step(node))?;
    let operand = nodes[reader]
        .input
        .first()
        .and_then(|operand| trial.values.get(&**operand))
        .map(|operand| &operand.value);
    let Some(Value::Variable(Tensor { view, .. }, _)) = operand else { return Ok(guess) };
    Ok(match view.dims.get(1).copied() {
        Some(channels) if channels == last && view.transposition().is_some() => Channels::Transposed,
        Some(channels) if channels == first => Channels::First,
        Some(channels) if channels == last => Channels::Last,
        _ => guess,
    })
}

/// Several inputs lie one after another in the first node. Also gives the node that holds each.
fn from_node_0<'a>(
    model: &'a Model,
    nodes: &[&'a NodeProto],
    inputs: &[Signature],
    channels: &[Channels],
) -> Result<(Walk<'a>, Vec<usize>)> {
    let shape = |at: usize| match (channels[at], inputs[at].inference_dims()) {
        (Channels::First, dims) => planes(dims, dims.len().min(1)),
        // Interleaved channels share one plane.
        (Channels::Last | Channels::Transposed, dims) => Shape::new(1, dims[0], dims[1..].iter().product()),
    };
    let total = checked_volume(&[inputs.iter().map(Signature::volume).sum()])?;
    let mut builder =
        Builder::new(&inputs[0].name, if inputs.len() == 1 { shape(0) } else { Shape::new(1, 1, total) });
    let (mut values, mut starts, mut places) = (HashMap::new(), Vec::new(), 0..);
    for (at, signature) in inputs.iter().enumerate() {
        signature.name.clone_into(&mut builder.name);
        let mut part = || Layout::Select {
            dims: [1, total, 1],
            picks: places.by_ref().take(signature.volume()).map(Some).collect(),
        };
        starts.push(if inputs.len() == 1 {
            0
        } else {
            builder.push(Op::Layout(part()), vec![0], shape(at))?
        });
        let view =
            View::plain([&vec![1; usize::from(signature.batched)], signature.inference_dims()].concat());
        let mut input = Tensor { node: starts[at], view, rows: signature.rows() };
        if channels[at] == Channels::Transposed {
            let order = input.view.leading(input.rank() - 1, &Vec::from_iter(0..input.rank()));
            input = builder.arrange(&input, &order)?;
        }
        let deferred = Deferred { encoding: signature.integers.map(Encoding::plain), ..Deferred::NOTHING };
        values.insert(signature.name.clone(), Value::Variable(input, deferred).into());
    }
    let mut walk = Walk::new(model, nodes, builder, HashSet::new());
    walk.values = values;
    Ok((walk, starts))
}
