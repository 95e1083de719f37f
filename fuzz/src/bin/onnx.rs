#![no_main]

use ufoc::frontend::onnx::{Model, import};

/// A larger graph is imported, but not run.
const RUNNABLE_ELEMENTS: usize = 1 << 16;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let Ok(graph) = import(Model::Bytes(bytes), None) else { return };
    let input: usize = graph.input.dims.iter().product();
    if input + graph.nodes.iter().map(|node| node.shape.volume()).sum::<usize>() <= RUNNABLE_ELEMENTS {
        assert_eq!(graph.infer(&vec![0.5; input]).len(), graph.outputs.len());
    }
});
