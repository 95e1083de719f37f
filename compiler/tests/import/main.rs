//! The ONNX frontend: what it computes, how few nodes it needs, and what it refuses.

mod attention;
mod composite;
mod corners;
mod files;
mod folding;
mod operators;
mod quantized;
mod random;
mod recurrent;
mod refusals;
#[path = "../support/mod.rs"]
mod support;
mod transformer;

use std::path::Path;
use support::Model;
use ufo_ir::geometry::Layout;
use ufoc::frontend::float::{Graph, Op};
use ufoc::frontend::onnx;

fn import(model: &Model) -> Graph {
    onnx::import(model.save().path(), None).unwrap()
}

/// The input plus a weight. The client cannot compute on that, and so leaves what follows to the network.
fn secret(model: &mut Model) -> String {
    let last = model.input_dims[model.input_dims.len() - 1];
    let weights = model.uniform(&[last], 0.5..1.5);
    model.op("Add", &[support::INPUT, &weights])
}

/// Every output for one input, tails included.
fn evaluate(graph: &Graph, input: &[f32]) -> Vec<Vec<f32>> {
    let outputs = graph.answer(&graph.run(input));
    for (output, (_, format)) in outputs.iter().zip(&graph.outputs) {
        assert_eq!(output.len(), format.dims.iter().product::<usize>());
    }
    outputs
}

fn is_close(actual: &[f32], expected: &[f32]) -> bool {
    actual.len() == expected.len()
        && actual.iter().zip(expected).all(|(a, b)| (a - b).abs() <= 1e-4 * (1.0 + b.abs()))
}

/// Imports the model, and checks it against tract on random inputs.
#[track_caller]
fn checked(model: &mut Model) -> Graph {
    let graph = import(model);
    let volume = graph.input.dims.iter().product::<usize>() as i64;
    let inputs: Vec<_> = (0..2).map(|_| model.draw(volume, -2.0..2.0)).collect();
    for (input, expected) in inputs.iter().zip(onnx::reference(model.save().path(), None, &inputs).unwrap()) {
        let actual = evaluate(&graph, input);
        assert_eq!(actual.len(), expected.len());
        for (actual, expected) in actual.iter().zip(&expected) {
            assert!(is_close(actual, expected), "{}\n{actual:?}\n{expected:?}", ops(&graph));
        }
    }
    graph
}

/// The graph's ops after the input, as words.
fn ops(graph: &Graph) -> String {
    let word = |op: &Op| match op {
        Op::Input => "input",
        Op::Conv(conv) if conv.groups == conv.weights.len() => "scale",
        Op::Conv(_) => "conv",
        Op::Add => "add",
        Op::Mul => "mul",
        Op::Feed(_) => "feed",
        Op::Embedding(_) => "embedding",
        Op::Exclude => "exclude",
        Op::Exponentials => "exponentials",
        Op::Largest => "largest",
        Op::InnerProducts { .. } => "inner products",
        Op::WeightedMean => "weighted mean",
        Op::Normalize { .. } => "normalize",
        Op::Shift(_) => "shift",
        Op::Relu => "relu",
        Op::Clip { .. } => "clip",
        Op::Quantize { .. } => "quantize",
        Op::Curve(_) => "curve",
        Op::MaxPool(_) => "max",
        Op::AveragePool { .. } => "average",
        Op::Layout(Layout::Reshape) => "reshape",
        Op::Layout(Layout::Transpose { .. }) => "transpose",
        Op::Layout(Layout::Select { .. }) => "select",
        Op::Concat => "concat",
        Op::Blend(_) => "blend",
    };
    graph.nodes[1..].iter().map(|node| word(&node.op)).collect::<Vec<_>>().join(" ")
}

#[track_caller]
fn assert_file_refused(path: &Path, phrases: &[&str]) {
    let Err(error) = onnx::import(path, None) else { panic!("imported, but expected {phrases:?}") };
    let message = format!("{error:#}");
    assert!(phrases.iter().all(|phrase| message.contains(phrase)), "{message:?} lacks one of {phrases:?}");
}

#[track_caller]
fn assert_refused(model: &Model, phrases: &[&str]) {
    assert_file_refused(model.save().path(), phrases);
}
