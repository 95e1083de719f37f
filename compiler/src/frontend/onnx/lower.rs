//! Walks the ONNX graph from its inputs to its outputs, folding constants and emitting float nodes.

use super::builder::Builder;
use super::call::Call;
use super::convention;
use super::decode::decode;
use super::file::Model;
use super::ops;
use super::schedule::{check_operators, name, schedule};
use super::signature::Signature;
use super::value::{Deferred, Encoding, MixesRows, Tensor, Value};
use super::view::{View, planes};
use crate::frontend::float::{Curve, Expects, Function, Graph, Op};
use anyhow::{Context, Result, bail, ensure};
use std::collections::{HashMap, HashSet};
use std::rc::Rc;
use tract_onnx::pb::{NodeProto, TensorProto};
use ufo_io::{InputFormat, Part};
use ufo_ir::format::{OutputFormat, Tail};
use ufo_ir::geometry::{Layout, Shape, checked_volume};

pub struct Lowered {
    /// The graph before simplification.
    pub graph: Graph,
    pub inputs: Vec<Signature>,
    /// What each tensor of the model became.
    pub values: HashMap<String, Value>,
}

pub fn lower(model: &Model, input_shape: Option<&[usize]>) -> Result<Lowered> {
    ensure!(!model.graph.output.is_empty(), "the model has no output");
    let nodes = schedule(&model.graph)?;
    check_operators(model, &nodes)?;
    let inputs = Signature::all(&model.graph, input_shape)?;
    match lower_as(model, &nodes, &inputs) {
        // With up to three axes, the first may be channels or picture rows rather than a batch.
        Err(error) if error.is::<MixesRows>() && inputs.iter().all(|input| input.dims.len() <= 3) => {
            lower_as(
                model,
                &nodes,
                &Vec::from_iter(inputs.into_iter().map(|input| Signature { batched: false, ..input })),
            )
        }
        result => result,
    }
}

fn lower_as(model: &Model, nodes: &[&NodeProto], inputs: &[Signature]) -> Result<Lowered> {
    let rows = inputs.iter().map(Signature::rows).max().unwrap_or(1);
    ensure!(inputs.iter().all(|input| input.rows() == rows), MixesRows(rows));
    let channels = match inputs {
        [only] => vec![find_channels(model, nodes, only)?],
        _ => inputs.iter().map(guess_channels).collect(),
    };
    let mut lowering = Lowering::new(model, nodes, inputs, &channels)?;
    nodes.iter().try_for_each(|node| lowering.step(node))?;
    let batched = inputs.iter().any(|input| input.batched);
    let outputs = model.graph.output.iter().map(|output| {
        lowering.output(&output.name, batched).with_context(|| format!("output {:?}", output.name))
    });
    let outputs = outputs.collect::<Result<_>>()?;
    let input = InputFormat::plain(vec![inputs.iter().map(Signature::volume).sum()], false);
    let mut graph =
        Graph { nodes: lowering.builder.nodes, input, expects: Expects::Unknown, outputs, label: None };
    for ((input, channels), start) in inputs.iter().zip(channels).zip(lowering.starts) {
        let (dims, channels_last) = (input.inference_dims().to_vec(), channels != Channels::First);
        let expects = convention::expects(&graph, start, input.data_type);
        if inputs.len() == 1 {
            (graph.input, graph.expects) = (InputFormat::plain(dims, channels_last), expects);
        } else {
            graph.input.parts.push(Part {
                name: input.name.clone(),
                dims,
                channels_last,
                pixels: expects.pixels(),
            });
        }
    }
    let values = lowering.values.into_iter().map(|(name, value)| (name.to_owned(), value)).collect();
    Ok(Lowered { graph, inputs: inputs.to_vec(), values })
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
    let mut trial = Lowering::new(model, nodes, std::slice::from_ref(signature), &[Channels::First])?;
    nodes[..reader].iter().try_for_each(|node| trial.step(node))?;
    let operand = nodes[reader].input.first().and_then(|operand| trial.values.get(&**operand));
    let Some(Value::Variable(Tensor { view, .. }, _)) = operand else { return Ok(guess) };
    Ok(match view.dims.get(1).copied() {
        Some(channels) if channels == last && view.transposition().is_some() => Channels::Transposed,
        Some(channels) if channels == first => Channels::First,
        Some(channels) if channels == last => Channels::Last,
        _ => guess,
    })
}

struct Lowering<'a> {
    model: &'a Model,
    initializers: HashMap<&'a str, &'a TensorProto>,
    values: HashMap<&'a str, Value>,
    /// Per input, the node that holds it.
    starts: Vec<usize>,
    /// The tensors that are not yet an output's last steps.
    inner: HashSet<&'a str>,
    builder: Builder,
}

impl<'a> Lowering<'a> {
    /// Several inputs lie one after another in the first node.
    fn new(
        model: &'a Model,
        nodes: &[&'a NodeProto],
        inputs: &'a [Signature],
        channels: &[Channels],
    ) -> Result<Self> {
        let shape = |at: usize| match (channels[at], inputs[at].inference_dims()) {
            (Channels::First, dims) => planes(dims, dims.len().min(1)),
            // Interleaved channels share one plane.
            (Channels::Last | Channels::Transposed, dims) => {
                Shape::new(1, dims[0], dims[1..].iter().product())
            }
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
            let deferred =
                Deferred { encoding: signature.integers.map(Encoding::plain), ..Deferred::NOTHING };
            values.insert(signature.name.as_str(), Value::Variable(input, deferred));
        }
        let initializers =
            model.graph.initializer.iter().map(|tensor| (tensor.name.as_str(), tensor)).collect();
        let inner = ops::inner_tensors(nodes, &model.graph.output);
        Ok(Self { model, initializers, values, starts, inner, builder })
    }

    fn value(&mut self, tensor: &'a str) -> Result<Value> {
        if let Some(value) = self.values.get(tensor) {
            return Ok(value.clone());
        }
        if let Some(initializer) = self.initializers.get(tensor) {
            let constant = decode(initializer).with_context(|| format!("initializer {tensor:?}"))?;
            return self.define(tensor, constant.into());
        }
        match self.model.graph.node.iter().find(|node| node.output.iter().any(|output| output == tensor)) {
            Some(node) => bail!(
                "{tensor:?} is an extra output of {} node {:?}, of which only the first is supported",
                node.op_type,
                name(node)
            ),
            None => bail!("nothing defines the tensor {tensor:?}; export the model again"),
        }
    }

    fn define(&mut self, tensor: &'a str, value: Value) -> Result<Value> {
        // Shared elements have been checked already.
        if let Value::Constant(constant) = &value
            && Rc::strong_count(&constant.data) == 1
        {
            self.builder.charge(constant.data.len())?;
            ensure!(
                !constant.data.iter().any(|x| x.is_nan()),
                "the constant {tensor:?} holds NaN: training diverged or the file is corrupt; export a \
                 sound checkpoint"
            );
        }
        self.values.insert(tensor, value.clone());
        Ok(value)
    }

    fn step(&mut self, node: &'a NodeProto) -> Result<()> {
        self.lower_node(node).with_context(|| format!("{} node {:?}", node.op_type, name(node)))
    }

    fn lower_node(&mut self, node: &'a NodeProto) -> Result<()> {
        let operands =
            node.input.iter().map(|input| (!input.is_empty()).then(|| self.value(input)).transpose());
        let operands = operands.collect::<Result<_>>()?;
        let is_last = !node.output.iter().any(|output| self.inner.contains(&**output));
        let call = Call::new(node, self.model.opset, is_last, operands)?;
        name(node).clone_into(&mut self.builder.name);
        for (output, value) in node.output.iter().zip(ops::lower(&mut self.builder, call)?) {
            self.define(output, value)?;
        }
        Ok(())
    }

    fn output(&mut self, name: &'a str, batched: bool) -> Result<(usize, OutputFormat)> {
        name.clone_into(&mut self.builder.name);
        let value = self.value(name)?;
        let Value::Variable(mut tensor, Deferred { mut tail, .. }) =
            ops::as_float(&mut self.builder, &value)?
        else {
            bail!("it does not depend on the input; remove it from the model");
        };
        let last = &self.builder.nodes[tensor.node];
        let is_sigmoid = matches!(&last.op, Op::Curve(curve) if *curve == Curve::X.then(Function::Sigmoid));
        if is_sigmoid && tail == Tail::None {
            (tensor.node, tail) = (last.inputs[0], Tail::Sigmoid);
        }
        let dims = match &tensor.view.dims[..] {
            [1, dims @ ..] if batched => dims.to_vec(),
            dims => dims.to_vec(),
        };
        Ok((self.builder.plain(&tensor)?.node, OutputFormat::new(name, dims, tail)))
    }
}
