//! Lowers one node after another: to a constant, to the client's part, or to the float graph.

use super::builder::Builder;
use super::call::{Call, Operand};
use super::client::Clear;
use super::decode::decode;
use super::file::Model;
use super::masks::{self, Selector};
use super::node::name;
use super::ops::{self, Rule, on_client};
use super::spelled::{self, Producers};
use super::value::{Deferred, Value};
use crate::frontend::float::{Curve, Function, Op};
use anyhow::{Context, Result, bail, ensure};
use std::collections::{HashMap, HashSet};
use std::rc::Rc;
use tract_onnx::pb::tensor_proto::DataType;
use tract_onnx::pb::{NodeProto, TensorProto, ValueInfoProto, type_proto};
use ufo_ir::format::{OutputFormat, Tail};

pub struct Walk<'a> {
    pub builder: Builder,
    pub values: HashMap<String, Operand>,
    /// The nodes that each composite operator stands for, by its outputs.
    pub expansions: HashMap<Vec<String>, Vec<NodeProto>>,
    model: &'a Model,
    initializers: HashMap<&'a str, &'a TensorProto>,
    producers: Producers<'a>,
    /// The tensors that are not yet an output's last steps.
    inner: HashSet<&'a str>,
    selected: HashMap<String, Selector>,
    /// The tensors that the owner made public.
    public: HashSet<&'a str>,
}

impl<'a> Walk<'a> {
    pub fn new(
        model: &'a Model,
        nodes: &[&'a NodeProto],
        builder: Builder,
        public: HashSet<&'a str>,
    ) -> Self {
        Self {
            builder,
            values: HashMap::new(),
            expansions: HashMap::new(),
            model,
            initializers: model
                .graph
                .initializer
                .iter()
                .map(|tensor| (tensor.name.as_str(), tensor))
                .collect(),
            producers: Producers::new(nodes),
            inner: ops::inner_tensors(nodes, &model.graph.output),
            selected: masks::selected_tensors(nodes, &model.graph.output),
            public,
        }
    }

    fn operand(&mut self, tensor: &str) -> Result<Operand> {
        if let Some(operand) = self.values.get(tensor) {
            return Ok(operand.clone());
        }
        if let Some(initializer) = self.initializers.get(tensor) {
            let constant = decode(initializer).with_context(|| format!("initializer {tensor:?}"))?;
            return self.define(tensor, Value::from(constant).into());
        }
        match self.model.graph.node.iter().find(|node| node.output.iter().any(|output| output == tensor)) {
            Some(node) => bail!(
                "{tensor:?} is an extra output of {} node {:?} that is not supported; export without it",
                node.op_type,
                name(node)
            ),
            None => bail!("nothing defines the tensor {tensor:?}; export the model again"),
        }
    }

    fn define(&mut self, tensor: &str, mut operand: Operand) -> Result<Operand> {
        if let Value::Constant(constant) = &operand.value {
            // Shared elements have been checked already.
            if Rc::strong_count(&constant.data) == 1 {
                self.builder.charge(constant.data.len())?;
                ensure!(
                    !constant.data.iter().any(|x| x.is_nan()),
                    "the constant {tensor:?} holds NaN: training diverged or the file is corrupt; export a \
                     sound checkpoint"
                );
            }
            let is_declared = self.public.contains(tensor) || self.model.vocabulary.keys.contains(tensor);
            operand.is_public |= is_declared || constant.is_architecture();
        }
        self.values.insert(tensor.to_owned(), operand.clone());
        Ok(operand)
    }

    /// The network gets a copy, which goes unread if only the client needs the tensor.
    pub fn define_clear(&mut self, tensor: &str, clear: Clear) -> Result<()> {
        let fed = Value::from(self.builder.feed(&clear)?);
        self.define(tensor, Operand { clear: Some(clear), ..fed.into() }).map(drop)
    }

    pub fn step(&mut self, node: &'a NodeProto) -> Result<()> {
        self.rewrite_and_lower(node).with_context(|| format!("{} node {:?}", node.op_type, name(node)))
    }

    fn rewrite_and_lower(&mut self, node: &'a NodeProto) -> Result<()> {
        let is_last = !node.output.iter().any(|output| self.inner.contains(&**output));
        let call = self.call(node, is_last)?;
        if ops::is_composite(node) {
            let nodes = ops::expand(call)?;
            let mut selected = masks::selected_tensors(&Vec::from_iter(&nodes), &[]);
            let own = nodes.iter().flat_map(|node| &node.output);
            self.selected.extend(own.filter_map(|tensor| selected.remove_entry(tensor)));
            self.lower_all(&nodes)?;
            self.expansions.insert(node.output.clone(), nodes);
            return Ok(());
        }
        let (producers, values) = (&self.producers, &self.values);
        match spelled::norm(node, call.opset, producers, values)
            .or_else(|| spelled::product(node, call.opset, producers, values))
        {
            Some(nodes) => self.lower_all(&nodes),
            None => self.lower(call),
        }
    }

    fn call<'b>(&mut self, node: &'b NodeProto, is_last: bool) -> Result<Call<'b>> {
        let operands =
            node.input.iter().map(|input| (!input.is_empty()).then(|| self.operand(input)).transpose());
        let operands = operands.collect::<Result<_>>()?;
        Call::new(node, self.model.opset, is_last, operands)
    }

    /// Lowers nodes that stand for one of the model's.
    fn lower_all(&mut self, nodes: &[NodeProto]) -> Result<()> {
        nodes.iter().try_for_each(|node| self.call(node, false).and_then(|call| self.lower(call)))
    }

    fn lower(&mut self, call: Call) -> Result<()> {
        let node = call.node;
        name(node).clone_into(&mut self.builder.name);
        if on_client::applies(&call) && ops::uniform_lookup(&self.builder, &call).is_none() {
            // The client's operators take no more operands than the network's.
            ops::rule(&call)?;
            let results = on_client::lower(&mut self.builder, call)?;
            return node
                .output
                .iter()
                .zip(results)
                .try_for_each(|(output, clear)| self.define_clear(output, clear));
        }
        for (output, result) in node.output.iter().zip(self.in_network(call)?) {
            ensure!(
                !self.public.contains(&**output) || matches!(result.value, Value::Constant(_)),
                "--public-until covers it, but the client cannot compute it; name a node before it"
            );
            self.define(output, result)?;
        }
        Ok(())
    }

    fn in_network(&mut self, call: Call) -> Result<Vec<Operand>> {
        let (node, operands) = (call.node, call.operands());
        let selector = node.output.first().and_then(|output| self.selected.get(output));
        if let Some(masked) =
            selector.map(|&selector| masks::lower(&mut self.builder, &call, selector)).transpose()?.flatten()
        {
            return Ok(vec![masked]);
        }
        // What follows from shapes and lone numbers alone is as public as they are.
        let reads_shape = matches!(ops::find(node).map(|operator| operator.rule), Some(Rule::ShapeOnly(_)));
        let is_public =
            reads_shape || !operands.is_empty() && operands.iter().flatten().all(|operand| operand.is_public);
        let keeps_decision = (on_client::rearranges(node) && node.op_type != "Concat"
            || node.op_type == "Cast")
            && call.operand(0).is_some_and(|operand| operand.is_decision);
        let is_decision = keeps_decision || ops::DECISIONS.contains(&&*node.op_type);
        let call = masks::apply_for_maximum(&mut self.builder, call)?;
        let known = |value: Value| {
            let is_constant = matches!(value, Value::Constant(_));
            Operand { is_public: is_public && is_constant, is_decision, ..value.into() }
        };
        Ok(ops::lower(&mut self.builder, call)?.into_iter().map(known).collect())
    }

    pub fn output(&mut self, declared: &ValueInfoProto, batched: bool) -> Result<(usize, OutputFormat)> {
        declared.name.clone_into(&mut self.builder.name);
        let operand = self.operand(&declared.name)?;
        let Value::Variable(mut tensor, Deferred { mut tail, .. }) =
            ops::as_float(&mut self.builder, &operand.value)?
        else {
            bail!("it does not depend on the input; remove it from the model");
        };
        let last = &self.builder.nodes[tensor.node];
        let is_sigmoid = matches!(&last.op, Op::Curve(curve) if *curve == Curve::X.then(Function::Sigmoid));
        if is_sigmoid && tail == Tail::None {
            (tensor.node, tail) = (last.inputs[0], Tail::Sigmoid);
        }
        let declared_type = declared.r#type.as_ref().and_then(|kind| kind.value.as_ref());
        let is = |wanted: DataType| matches!(declared_type, Some(type_proto::Value::TensorType(tensor)) if tensor.elem_type == wanted as i32);
        if is(DataType::Bool) || operand.is_decision {
            tail = Tail::Boolean;
        }
        let dims = match &tensor.view.dims[..] {
            [1, dims @ ..] if batched => dims.to_vec(),
            dims => dims.to_vec(),
        };
        let classes = self.model.vocabulary.classes.get(&declared.name).cloned().unwrap_or_default();
        if let Tail::ArgMax { size, .. } | Tail::TopK { size, .. } = tail {
            ensure!([0, size].contains(&classes.len()), "it has {} labels for {size} classes", classes.len());
        }
        Ok((
            self.builder.plain(&tensor)?.node,
            OutputFormat { classes, ..OutputFormat::new(&declared.name, dims, tail) },
        ))
    }
}
