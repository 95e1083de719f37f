//! Compares the imported graph with tract's run of the same file. Every later measure of accuracy
//! uses the imported graph as its reference, so nothing else would notice a wrong import.

use super::file;
use super::for_tract::for_tract;
use super::lower::{Lowered, lower};
use super::node::name;
use super::reference::run_catching_panics;
use super::schedule::schedule;
use super::value::{Encoding, Value};
use crate::frontend::float::{Graph, Op};
use anyhow::{Result, bail};
use tract_onnx::pb::ValueInfoProto;
use tract_onnx::pb::tensor_proto::DataType;
use ufo_ir::format::Tail;

/// Relative to an element's magnitude plus its tensor's mean magnitude. Models of 16-bit floats get
/// more, since we compute them in 32 bits.
const TOLERANCE: f32 = 2e-3;
const HALF_FLOAT_TOLERANCE: f32 = 5e-2;
/// A deep model may magnify rounding layer by layer. A fault shows as a jump of this many times.
const JUMP: f32 = 100.0;
/// A softmax magnifies the rounding of large scores, and a quantizer after it is left out.
const TAIL_SLACK: f32 = 0.02;
/// Of a probability that a float can hold.
const LEAST_LOGARITHM: f32 = -87.0;
/// At most one in this many values lies by chance so near a tie that rounding error decides it.
const TIES: usize = 100;
/// Averages of quantized values fall on ties far more often. They come out this near, in steps.
const NEAR_TIE: f32 = 1e-3;

/// Runs `input` through `graph`, which was imported from `model`, and through tract. A difference is
/// an error. The result is a note, if tract cannot run the model.
pub fn check<'a>(
    model: impl Into<super::origin::Model<'a>>,
    settings: &super::Settings,
    graph: &Graph,
    input: &[f32],
) -> Result<Option<String>> {
    let model = file::read(model.into())?;
    let lowered = lower(&model, settings)?;
    compare(model, &lowered, graph, input)
}

fn compare(model: file::Model, lowered: &Lowered, graph: &Graph, input: &[f32]) -> Result<Option<String>> {
    let Lowered { inputs: signatures, values, .. } = lowered;
    let are_whole = signatures
        .iter()
        .flat_map(|signature| std::iter::repeat_n(signature.integers.is_some(), signature.volume()));
    let input = [Vec::from_iter(
        input.iter().zip(are_whole).map(|(&x, is_whole)| if is_whole { x.round() } else { x }),
    )];
    let is_half = |code: i32| [DataType::Float16, DataType::Bfloat16].iter().any(|half| *half as i32 == code);
    let has_halves = model.graph.initializer.iter().any(|tensor| is_half(tensor.data_type));
    let tolerance = if has_halves || signatures.iter().any(|signature| is_half(signature.data_type as i32)) {
        HALF_FLOAT_TOLERANCE
    } else {
        TOLERANCE
    };
    let variable = |tensor: &&String| matches!(values.get(*tensor), Some(Value::Variable(..)));
    let steps: Vec<(String, String)> = schedule(&model.graph)?
        .into_iter()
        .flat_map(|node| {
            let step =
                move |tensor: &String| (format!("{} node {:?}", node.op_type, name(node)), tensor.clone());
            node.output.iter().filter(variable).map(step)
        })
        .collect();

    let mut model = for_tract(model, lowered)?;
    let unchecked = |error: anyhow::Error| {
        let cause = error.root_cause().to_string();
        let cause: String = cause.lines().next().unwrap_or_default().chars().take(120).collect();
        Ok(Some(format!("tract cannot run this model ({cause}), so nothing independent checked its import")))
    };
    let answers = match run_catching_panics(&model, signatures, &input) {
        Ok(mut answers) => answers.remove(0),
        Err(error) => return unchecked(error),
    };
    let mut ours = graph.infer(&input[0]);
    graph.label.iter().for_each(|format| format.finish(&mut ours[0]));
    let differs = |at: &usize| misses(&ours[*at], &answers[*at], graph.outputs[*at].1.tail, tolerance) > 0;
    let Some(output) = (0..ours.len()).find(differs) else { return Ok(None) };

    let listed =
        |(_, tensor): &(String, String)| ValueInfoProto { name: tensor.clone(), ..Default::default() };
    model.graph.iter_mut().for_each(|graph| graph.output = steps.iter().map(listed).collect());
    let theirs =
        run_catching_panics(&model, signatures, &input).map_or(Vec::new(), |mut answers| answers.remove(0));
    let (nodes, mut place) =
        (lowered.graph.run(&input[0]), format!("the output {:?}", graph.outputs[output].1.name));
    let mut drift = 0f32;
    for ((step, tensor), theirs) in steps.iter().zip(&theirs) {
        let Value::Variable(tensor, deferred) = &values[tensor] else { continue };
        if deferred.tail.is_index() {
            break;
        }
        let stored = &nodes[tensor.node];
        let mut ours =
            tensor.view.transposition().map_or_else(|| stored.clone(), |layout| layout.apply(stored));
        deferred.tail.apply(&mut ours);
        if let Some(Encoding { step, zero, .. }) = deferred.encoding {
            ours.iter_mut().for_each(|x| *x = (*x / step).round() + zero as f32);
        }
        let ties = ties(&lowered.graph, &nodes, tensor.node);
        let rounds = ties.is_some();
        match misses(&ours, theirs, deferred.tail, if rounds { 1e-5 } else { tolerance.max(JUMP * drift) }) {
            0 => {
                drift = drift.max(distance(&ours, theirs));
                continue;
            }
            // From a tie on, both are right and they differ.
            few if rounds && (has_halves || few <= ties.unwrap_or(0) + ours.len().div_ceil(TIES)) => {
                return Ok(None);
            }
            _ => (place, drift) = (step.clone(), 0.0),
        }
        break;
    }
    if (0..ours.len())
        .all(|at| misses(&ours[at], &answers[at], graph.outputs[at].1.tail, tolerance.max(JUMP * drift)) == 0)
    {
        return Ok(None);
    }
    bail!(
        "the imported model differs from tract's run of it, first at {place}; one of the two reads that wrongly. \
         Export that step in another form, or compile with --no-import-check and compare `ufo-run --clear` with \
         your own runtime"
    )
}

/// If `node` is a quantizer, how many of its operand's `values` lie halfway between two of its levels.
fn ties(graph: &Graph, values: &[Vec<f32>], node: usize) -> Option<usize> {
    let Op::Quantize { step, .. } = graph.nodes[node].op else { return None };
    let is_tie = |x: &&f32| ((*x / step).fract().abs() - 0.5).abs() < NEAR_TIE;
    Some(values[graph.nodes[node].inputs[0]].iter().filter(is_tie).count())
}

/// The relative L2 norm of the difference.
fn distance(ours: &[f32], theirs: &[f32]) -> f32 {
    let squared: f32 = ours.iter().zip(theirs).map(|(a, b)| (a - b).powi(2)).sum();
    (squared / theirs.iter().map(|x| x * x).sum::<f32>().max(f32::MIN_POSITIVE)).sqrt()
}

/// How many elements differ.
fn misses(ours: &[f32], theirs: &[f32], tail: Tail, tolerance: f32) -> usize {
    if let Tail::LogSoftmax { .. } = tail {
        // How far down a masked score lies means nothing.
        let [ours, theirs] =
            [ours, theirs].map(|logs| Vec::from_iter(logs.iter().map(|log| log.max(LEAST_LOGARITHM))));
        return misses(&ours, &theirs, Tail::Sigmoid, tolerance);
    }
    if tail.is_discrete() {
        // Where two scores nearly tie, rounding decides.
        return ours.iter().zip(theirs).filter(|(a, b)| a != b).count().saturating_sub(ours.len() / TIES)
            + ours.len().abs_diff(theirs.len());
    }
    let typical = theirs.iter().map(|x| x.abs()).sum::<f32>() / theirs.len() as f32;
    let slack = tolerance * typical + if tail == Tail::None { 1e-6 } else { TAIL_SLACK };
    // What overflows is refused later, with its cause.
    let differs = |(a, b): &(&f32, &f32)| a.is_finite() && (*a - *b).abs() > tolerance * b.abs() + slack;
    ours.iter().zip(theirs).filter(differs).count() + ours.len().abs_diff(theirs.len())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::frontend::onnx::simplify::simplify;

    #[test]
    fn a_fault_of_the_importer_is_found_at_its_node() {
        let path = std::path::Path::new(env!("CARGO_MANIFEST_DIR")).join("../models/digits.onnx");
        let input = Vec::from_iter((0..784).map(|at| (at % 11) as f32 / 11.0));
        let outcome = |faulty: Option<usize>| {
            let model = file::read((&path).into()).unwrap();
            let mut lowered = lower(&model, &Default::default()).unwrap();
            let products = (0..lowered.graph.nodes.len()).filter(|&at| lowered.graph.product(at).is_some());
            let (products, mut name) = (Vec::from_iter(products), String::new());
            if let Some(node) = faulty.map(|nth| &mut lowered.graph.nodes[products[nth]])
                && let Op::Conv(conv) = &mut node.op
            {
                conv.weights.reverse();
                name.clone_from(&node.name);
            }
            (compare(model, &lowered, &simplify(lowered.graph.clone()).unwrap(), &input), name)
        };
        assert_eq!(outcome(None).0.unwrap(), None);
        for nth in [0, 2] {
            let (error, name) = outcome(Some(nth));
            let error = error.unwrap_err().to_string();
            assert!(error.contains(&format!("first at Conv node {name:?}")), "{error}");
        }
    }
}
