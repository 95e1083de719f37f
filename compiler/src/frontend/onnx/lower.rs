//! Walks the ONNX graph from its input to its outputs, folding constants and emitting float nodes.

use super::builder::Builder;
use super::call::Call;
use super::convention;
use super::decode::decode;
use super::file::Model;
use super::ops;
use super::schedule::{check_operators, name, schedule};
use super::signature::Signature;
use super::value::{Coding, Form, MixesRows, Tensor, Value};
use super::view::{View, planes};
use crate::frontend::float::{Curve, Expects, Function, Graph, Op};
use anyhow::{Context, Result, bail, ensure};
use std::collections::HashMap;
use std::rc::Rc;
use tract_onnx::pb::{NodeProto, TensorProto};
use ufo_io::InputFormat;
use ufo_ir::format::{OutputFormat, Tail};
use ufo_ir::geometry::Shape;

pub struct Lowered {
    /// The graph before simplification.
    pub graph: Graph,
    pub signature: Signature,
    /// What each tensor of the model became.
    pub values: HashMap<String, Value>,
}

pub fn lower(model: &Model, input_shape: Option<&[usize]>) -> Result<Lowered> {
    ensure!(!model.graph.output.is_empty(), "the model has no output");
    let nodes = schedule(&model.graph)?;
    check_operators(model, &nodes)?;
    let signature = Signature::read(&model.graph, input_shape)?;
    match lower_as(model, &nodes, &signature) {
        // The first of up to three axes may be channels or rows of pixels, and no batch at all.
        Err(error) if error.is::<MixesRows>() && signature.dims.len() <= 3 => {
            lower_as(model, &nodes, &Signature { batched: false, ..signature })
        }
        result => result,
    }
}

fn lower_as(model: &Model, nodes: &[&NodeProto], signature: &Signature) -> Result<Lowered> {
    let channels = find_channels(model, nodes, signature)?;
    let mut lowering = Lowering::new(model, signature, channels)?;
    nodes.iter().try_for_each(|node| lowering.step(node))?;
    let outputs = model.graph.output.iter().map(|output| {
        lowering.output(&output.name, signature.batched).with_context(|| format!("output {:?}", output.name))
    });
    let outputs = outputs.collect::<Result<_>>()?;
    let dims = signature.inference_dims().to_vec();
    let input = InputFormat::plain(dims, channels != Channels::First);
    let mut graph = Graph { nodes: lowering.builder.nodes, input, expects: Expects::Unknown, outputs };
    graph.expects = convention::expects(&graph, signature.data_type);
    Ok(Lowered {
        graph,
        signature: signature.clone(),
        values: lowering.values.into_iter().map(|(name, value)| (name.to_owned(), value)).collect(),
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

/// ONNX does not say which axis holds channels; the first convolution or pool shows it.
fn find_channels(model: &Model, nodes: &[&NodeProto], signature: &Signature) -> Result<Channels> {
    let dims = signature.inference_dims();
    let &[first, .., last] = dims else { return Ok(Channels::First) };
    let guess = if dims.len() == 3 && last <= 4 && first > 4 { Channels::Last } else { Channels::First };
    let Some(reader) = nodes.iter().position(|node| node.op_type == "Conv" || node.op_type.ends_with("Pool"))
    else {
        return Ok(guess);
    };
    let mut trial = Lowering::new(model, signature, Channels::First)?;
    nodes[..reader].iter().try_for_each(|node| trial.step(node))?;
    let operand = nodes[reader].input.first().and_then(|operand| trial.values.get(&**operand));
    let Some(Value::Secret(Tensor { view, .. }, _)) = operand else { return Ok(guess) };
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
    builder: Builder,
}

impl<'a> Lowering<'a> {
    fn new(model: &'a Model, signature: &'a Signature, channels: Channels) -> Result<Self> {
        let dims = signature.inference_dims();
        let shape = match channels {
            Channels::First => planes(dims, dims.len().min(1)),
            // Interleaved channels share one plane.
            Channels::Last | Channels::Transposed => Shape::new(1, dims[0], dims[1..].iter().product()),
        };
        let mut builder = Builder::new(&signature.name, shape);
        let view = View::plain([&vec![1; usize::from(signature.batched)], dims].concat());
        let mut input = Tensor { node: 0, view, rows: signature.rows() };
        if channels == Channels::Transposed {
            let order = input.view.leading(input.rank() - 1, &Vec::from_iter(0..input.rank()));
            input = builder.arrange(&input, &order)?;
        }
        let form = Form { coding: signature.integer.then_some(Coding::UNIT), ..Form::REAL };
        let values = HashMap::from([(signature.name.as_str(), Value::Secret(input, form))]);
        let initializers =
            model.graph.initializer.iter().map(|tensor| (tensor.name.as_str(), tensor)).collect();
        Ok(Self { model, initializers, values, builder })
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
        if let Value::Known(constant) = &value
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
        let call = Call::new(node, self.model.opset, operands)?;
        name(node).clone_into(&mut self.builder.name);
        for (output, value) in node.output.iter().zip(ops::lower(&mut self.builder, call)?) {
            self.define(output, value)?;
        }
        Ok(())
    }

    fn output(&mut self, name: &'a str, batched: bool) -> Result<(usize, OutputFormat)> {
        name.clone_into(&mut self.builder.name);
        let value = self.value(name)?;
        let Value::Secret(mut tensor, Form { mut tail, .. }) = ops::as_float(&mut self.builder, &value)?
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
