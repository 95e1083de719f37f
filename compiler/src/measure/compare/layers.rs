//! Each activation's error and saturation, by which a user finds the layer that hurts.

use super::Deviation;
use crate::frontend::float::Graph;
use anyhow::Result;
use rayon::prelude::*;
use serde::Serialize;
use std::collections::BTreeMap;
use ufo_io::data::Dataset;
use ufo_ir::program::{Node, Op, Scale, Value};
use ufo_ir::{Plan, Weights, clear};

/// One activation against the float model's. Shares are in percent.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct LayerError {
    /// As the IR spells it.
    pub value: String,
    /// The ONNX node.
    pub node: String,
    pub bits: u32,
    /// The L2 norm of the error, which includes that of all earlier layers, relative to the float values.
    pub relative_error: f64,
    /// Elements at an end of the range, other than zero.
    pub saturated: f64,
}

/// The error of every requantized activation of `plan` on these `rows` of `data`.
pub fn layer_errors(
    graph: &Graph,
    plan: &Plan,
    weights: &Weights,
    (data, rows): (&Dataset, &[usize]),
) -> Result<Vec<LayerError>> {
    let (probes, interpreter) =
        (probes(graph, plan, weights)?, clear::Interpreter::new(&plan.program, weights));
    let one = |&row: &usize| {
        let (input, real) = (data.row(row)?, data.real_tokens(row));
        let (floats, mut errors) = (graph.run(&input), vec![Deviation::default(); probes.len()]);
        interpreter.trace(&plan.encode_allowing_missing(&input)?.0, |value, integers| {
            let Some(at) = probes.iter().position(|probe| probe.0 == value) else { return };
            let (node, (_, float_node, scales)) = (&plan.program[value], probes[at]);
            for (index, (&x, &float)) in integers.iter().zip(&floats[float_node]).enumerate() {
                if node.shape.area() == real.len() && !real[index % real.len()] {
                    continue;
                }
                errors[at].add(x as f32 * scales[index / node.shape.area()], float);
                errors[at].saturated += u64::from(x != 0 && ends(node).contains(&x));
            }
        });
        Ok(errors)
    };
    let rows: Vec<Vec<Deviation>> = rows.par_iter().map(one).collect::<Result<_>>()?;
    let layer = |(at, &(value, ..)): (usize, &(Value, usize, &[f32]))| {
        let (node, error) =
            (&plan.program[value], rows.iter().fold(Deviation::default(), |sum, row| sum.join(row[at])));
        let (bits, saturated) =
            (node.range.packed_bits(), 100.0 * error.saturated as f64 / error.count.max(1) as f64);
        LayerError {
            value: value.to_string(),
            node: node.origin.clone(),
            bits,
            relative_error: error.relative(),
            saturated,
        }
    };
    Ok(probes.iter().enumerate().map(layer).collect())
}

/// The levels that mean saturation. A curve's lowest point and a softmax's largest term do not.
fn ends(node: &Node) -> [i64; 2] {
    match node.op {
        Op::SmoothRelu(_) => [0, node.range.high],
        Op::PublicLookup(_) => [0, 0],
        _ => [node.range.low, node.range.high],
    }
}

/// For each table of scales that belongs to an activation: its finished value, float node and scales.
fn probes<'a>(graph: &Graph, plan: &Plan, weights: &'a Weights) -> Result<Vec<(Value, usize, &'a [f32])>> {
    let mut probes = BTreeMap::new();
    for (value, node) in plan.program.iter() {
        let Scale::Secret { table, shift: 0 } = node.scale else { continue };
        let Some((float_node, scales)) = weights
            .scales
            .get(table as usize)
            .and_then(|table| Some((table.float_node? as usize, &table.scales[..])))
        else {
            continue;
        };
        let activation = node.op.yields_bits()
            || matches!(
                node.op,
                Op::Relu
                    | Op::SmoothRelu(_)
                    | Op::Interpolate(_)
                    | Op::Truncate { .. }
                    | Op::TruncateReduce { .. }
            );
        if activation || probes.contains_key(&table) && matches!(node.op, Op::Offset(_)) {
            probes.insert(table, (value, float_node, scales));
        }
    }
    let fits = |&(value, node, scales): &(Value, usize, &[f32])| {
        graph.nodes.get(node).is_some_and(|node| {
            node.shape == plan.program[value].shape && scales.len() == node.shape.channels
        })
    };
    // An earlier release may have imported the model into other nodes.
    if !plan.former_ids.is_empty() && !probes.values().all(fits) {
        return Ok(Vec::new());
    }
    anyhow::ensure!(probes.values().all(fits), "this model is not the one that the plan was compiled from");
    Ok(probes.into_values().collect())
}
