//! Finds the nodes that the outputs need, orders them, and names all that are not supported.

use super::file::Model;
use super::node::{is_standard, name};
use super::ops::{self, Rule, on_client};
use anyhow::{Result, anyhow, bail, ensure};
use petgraph::algo::toposort;
use petgraph::graph::{DiGraph, NodeIndex};
use petgraph::visit::DfsPostOrder;
use std::collections::{BTreeMap, HashMap, HashSet};
use tract_onnx::pb::{GraphProto, NodeProto};

/// How many nodes an error lists for each unsupported operator.
const NODES_SHOWN: usize = 8;

/// The nodes that reach an output, each after its operands and otherwise in the file's order.
pub fn schedule(graph: &GraphProto) -> Result<Vec<&NodeProto>> {
    let producers = producers(graph)?;
    let mut needs = DiGraph::<&NodeProto, ()>::new();
    let indices: Vec<_> = graph.node.iter().map(|node| needs.add_node(node)).collect();
    for (&index, node) in indices.iter().zip(&graph.node) {
        for &producer in node.input.iter().filter_map(|input| producers.get(&**input)) {
            needs.add_edge(index, producer, ());
        }
    }
    toposort(&needs, None).map_err(|cycle| {
        anyhow!("node {:?} depends on its own result; export the model again", name(needs[cycle.node_id()]))
    })?;
    let needed_by = |roots: Vec<NodeIndex>| {
        let mut search = DfsPostOrder::empty(&needs);
        let mut order = Vec::new();
        for root in roots {
            search.move_to(root);
            order.extend(std::iter::from_fn(|| search.next(&needs)));
        }
        order
    };
    let mut live =
        needed_by(graph.output.iter().filter_map(|output| producers.get(&*output.name).copied()).collect());
    live.sort_unstable();
    Ok(needed_by(live).into_iter().map(|index| needs[index]).collect())
}

fn producers(graph: &GraphProto) -> Result<HashMap<&str, NodeIndex>> {
    let twice = |name| format!("the tensor {name:?} is defined twice; export the model again");
    let mut given = HashSet::new();
    for initializer in &graph.initializer {
        ensure!(given.insert(&initializer.name), twice(&initializer.name));
    }
    given.extend(graph.input.iter().map(|input| &input.name));
    let mut producers = HashMap::new();
    for (index, node) in graph.node.iter().enumerate() {
        for output in node.output.iter().filter(|output| !output.is_empty()) {
            ensure!(given.insert(output), twice(output));
            producers.insert(output.as_str(), NodeIndex::new(index));
        }
    }
    Ok(producers)
}

/// The results of the nodes that are called `last`, or whose result is, and all tensors that they depend on.
pub fn ancestors<'a>(nodes: &[&'a NodeProto], last: &[String]) -> Result<HashSet<&'a str>> {
    let is_called = |node: &NodeProto, wanted: &String| name(node) == wanted || node.output.contains(wanted);
    if let Some(unknown) = last.iter().find(|wanted| !nodes.iter().any(|node| is_called(node, wanted))) {
        bail!(
            "--public-until names {unknown:?}, but no output depends on a node or tensor of that name; look it up in a viewer such as Netron"
        );
    }
    let mut tensors = HashSet::new();
    for node in nodes.iter().rev() {
        if last.iter().any(|wanted| is_called(node, wanted))
            || node.output.iter().any(|output| tensors.contains(&**output))
        {
            // A shape shows nothing of its tensor's values.
            let read = if matches!(&*node.op_type, "Shape" | "Size") { &[][..] } else { &node.input };
            tensors
                .extend(read.iter().chain(&node.output).map(String::as_str).filter(|name| !name.is_empty()));
        }
    }
    Ok(tensors)
}

/// Refuses all unsupported operators at once, so that one round of changes to the model suffices.
pub fn check_operators(model: &Model, nodes: &[&NodeProto], has_client: bool) -> Result<()> {
    let mut variable: HashSet<_> = model.graph.input.iter().map(|input| &input.name).collect();
    model.graph.initializer.iter().for_each(|initializer| _ = variable.remove(&initializer.name));
    // Those of them that the client may be able to compute.
    let mut clear = if has_client { variable.clone() } else { HashSet::new() };
    let mut refused = BTreeMap::<String, Vec<&str>>::new();
    for node in nodes {
        // Of its second input, CastLike reads only the type.
        let read = if node.op_type == "CastLike" { 1 } else { node.input.len() };
        let on_variable = node.input.iter().take(read).any(|input| variable.contains(input));
        let is_known = (on_client::knows(node) || ops::is_composite(node))
            && node.input.iter().take(read).all(|input| clear.contains(input) || !variable.contains(input));
        if is_known {
            clear.extend(&node.output);
        }
        let rule = ops::find(node).map(|operator| operator.rule);
        if on_variable && !matches!(rule, Some(Rule::ShapeOnly(_))) {
            variable.extend(&node.output);
        }
        let note = match rule {
            None if model.functions.contains(&node.op_type) => {
                " (a local function: expand it with onnx.inliner)"
            }
            None => ops::remedy(&node.op_type),
            Some(Rule::Fold(_)) if on_variable && !is_known => {
                " (supported only on constants, and in the client's part of the model)"
            }
            Some(_) => continue,
        };
        let domain = if is_standard(&node.domain) { String::new() } else { format!("{}.", node.domain) };
        let operator = format!("{}{}{note}", domain.escape_debug(), node.op_type.escape_debug());
        refused.entry(operator).or_default().push(name(node));
    }
    if refused.is_empty() {
        return Ok(());
    }
    let lines: String =
        refused.iter().map(|(operator, nodes)| format!("\n  {operator} at {}", list(nodes))).collect();
    bail!("these operators are not supported; replace them with those in docs/reference/operators.md:{lines}")
}

fn list(nodes: &[&str]) -> String {
    let mut names: Vec<_> = nodes.iter().take(NODES_SHOWN).map(|name| format!("{name:?}")).collect();
    if nodes.len() > NODES_SHOWN {
        names.push(format!("and {} more", nodes.len() - NODES_SHOWN));
    }
    names.join(", ")
}
