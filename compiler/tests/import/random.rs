//! Seeded random models, sound and corrupted.

use crate::support::{for_seeds, random_model};
use crate::transformer::random_transformer;
use crate::{checked, evaluate};
use rand::RngExt;
use tract_onnx::pb::GraphProto;
use ufo_ir::geometry::Layout;
use ufoc::frontend::float::{Graph, Op};
use ufoc::frontend::onnx;

const SEEDS: u64 = 200;

/// What the rest of the compiler relies on.
fn assert_well_formed(graph: &Graph) {
    assert!(matches!(graph.nodes[0].op, Op::Input));
    let volume: usize = graph.input.dims.iter().product();
    assert!(graph.client.is_some() || graph.nodes[0].shape.volume() == volume);
    let consumers = graph.consumers();
    for (index, node) in graph.nodes.iter().enumerate().skip(1) {
        assert!(node.inputs.iter().all(|&input| input < index));
        assert!(!consumers[index].is_empty() || graph.outputs.iter().any(|(output, _)| *output == index));
        let shapes: Vec<_> = node.inputs.iter().map(|&input| graph.nodes[input].shape).collect();
        let (input, shape) = (shapes[0], node.shape);
        match &node.op {
            Op::Conv(conv) => {
                assert_eq!(conv.window.checked_output(input, conv.bias.len()).unwrap(), shape);
                assert_eq!(
                    conv.weights.len() * conv.groups,
                    shape.channels * input.channels * conv.window.taps()
                );
            }
            Op::MaxPool(window) | Op::AveragePool { window, .. } => {
                assert_eq!(window.checked_output(input, input.channels).unwrap(), shape);
            }
            Op::Layout(layout) => {
                assert_eq!(layout.checked_volume(input.volume()).unwrap(), shape.volume());
                assert!(*layout != Layout::Reshape || input != shape);
            }
            Op::Blend(blend) => {
                assert_eq!(
                    (blend.checked_volume(input.volume()).unwrap(), input.channels),
                    (shape.volume(), shape.channels)
                );
            }
            Op::Concat => {
                assert!(shapes.iter().all(|part| (part.height, part.width) == (shape.height, shape.width)));
                assert_eq!(shapes.iter().map(|part| part.channels).sum::<usize>(), shape.channels);
            }
            Op::Feed(feed) => assert!(feed.start + shape.volume() <= input.volume()),
            Op::InnerProducts { factor } => {
                assert!(*factor > 0.0 && input.channels % shape.channels == 0);
                assert_eq!(input.channels, shapes[1].channels);
                assert_eq!((input.area(), shapes[1].area()), (shape.height, shape.width));
            }
            Op::WeightedMean => {
                assert!(matches!(graph.nodes[node.inputs[1]].op, Op::Exponentials));
                assert!(input.channels == shape.channels && input.channels % shapes[1].channels == 0);
                assert_eq!((shape.area(), input.area()), (shapes[1].height, shapes[1].width));
            }
            Op::Shift(constants) => assert!(constants.len() == shape.volume() && input == shape),
            _ => assert!(shapes.iter().all(|&operand| operand == shape)),
        }
    }
}

#[test]
fn random_models_compute_what_tract_does() {
    for_seeds(SEEDS, |seed| assert_well_formed(&checked(&mut random_model(seed))));
}

#[test]
fn random_transformers_compute_what_tract_does() {
    for_seeds(SEEDS / 2, |seed| assert_well_formed(&checked(&mut random_transformer(seed))));
}

/// A corrupt file is refused, or it is another sound model.
fn assert_sound_or_refused(bytes: &[u8]) {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, bytes).unwrap();
    if let Ok(graph) = onnx::import(file.path(), None) {
        assert_well_formed(&graph);
        evaluate(&graph, &vec![0.5; graph.input.dims.iter().product()]);
    }
}

#[test]
fn corrupt_bytes_never_panic() {
    for_seeds(SEEDS * 10, |seed| {
        let mut model = random_model(seed);
        let mut bytes = model.bytes();
        for _ in 0..model.rng.random_range(1..=3) {
            let at = model.rng.random_range(0..bytes.len());
            bytes[at] ^= 1 << model.rng.random_range(0..8);
        }
        assert_sound_or_refused(&bytes);
    });
}

/// Every list of integers that describes the graph: attributes, shapes and indices.
fn integer_lists(graph: &mut GraphProto) -> Vec<&mut Vec<i64>> {
    let attributes =
        graph.node.iter_mut().flat_map(|node| &mut node.attribute).map(|attribute| &mut attribute.ints);
    let tensors = graph.initializer.iter_mut().flat_map(|tensor| [&mut tensor.dims, &mut tensor.int64_data]);
    attributes.chain(tensors).filter(|list| !list.is_empty()).collect()
}

#[test]
fn extreme_integers_never_panic() {
    const EXTREMES: [i64; 10] = [i64::MIN, -1 << 32, -7, -1, 0, 1, 2, 1 << 27, 1 << 32, i64::MAX];
    for_seeds(SEEDS * 10, |seed| {
        let mut model = random_model(seed);
        let value = EXTREMES[model.rng.random_range(0..EXTREMES.len())];
        let mut lists = integer_lists(&mut model.graph);
        let list = lists.swap_remove(model.rng.random_range(0..lists.len()));
        let at = model.rng.random_range(0..list.len());
        match model.rng.random_range(0..8) {
            0 => list.truncate(at),
            1 => list.push(value),
            _ => list[at] = value,
        }
        assert_sound_or_refused(&model.bytes());
    });
}

#[test]
fn rewired_graphs_never_panic() {
    for_seeds(SEEDS * 10, |seed| {
        let mut model = random_model(seed);
        let nodes = &mut model.graph.node;
        let [donor, target] = [(); 2].map(|_| model.rng.random_range(0..nodes.len()));
        let (donor, target) = (nodes[donor].clone(), &mut nodes[target]);
        let at = model.rng.random_range(0..target.input.len());
        match model.rng.random_range(0..5) {
            0 => target.op_type = donor.op_type,
            1 => target.attribute = donor.attribute,
            2 => target.input.truncate(at),
            _ => target.input[at] = donor.input[model.rng.random_range(0..donor.input.len())].clone(),
        }
        assert_sound_or_refused(&model.bytes());
    });
}
