//! Models that come with their own quantizers.

use crate::support::{INPUT, Model};
use crate::{assert_refused, checked, evaluate, import, ops, secret};
use tract_onnx::pb::tensor_proto::DataType;
use ufo_ir::format::Tail;
use ufoc::frontend::float::{Graph, Op};

fn int8(model: &mut Model, value: i8) -> String {
    model.raw(&[], DataType::Int8, vec![value as u8])
}

fn qdq(model: &mut Model, x: &str, step: f32, zero: i8) -> String {
    let (step, zero) = (model.scalar(step), int8(model, zero));
    let codes = model.op("QuantizeLinear", &[x, &step, &zero]);
    model.op("DequantizeLinear", &[&codes, &step, &zero])
}

fn quantizers(graph: &Graph) -> Vec<(f32, i32, i32)> {
    let grid =
        |op: &Op| if let Op::Quantize { step, low, high } = *op { Some((step, low, high)) } else { None };
    graph.nodes.iter().filter_map(|node| grid(&node.op)).collect()
}

fn trained_bits(graph: &Graph) -> Vec<Option<u32>> {
    let bits = |op: &Op| if let Op::Conv(conv) = op { Some(conv.trained_bits) } else { None };
    graph.nodes.iter().filter_map(|node| bits(&node.op)).collect()
}

#[test]
fn qdq_keeps_its_widths_and_ranges_and_loses_its_repeats() {
    let mut model = Model::new(&[1, 2, 4, 4]);
    let x = qdq(&mut model, INPUT, 0.03125, 10);
    let codes = model.raw(&[3, 2, 1, 1], DataType::Int8, vec![100, 200, 3, 255, 77, 128]);
    let steps = model.floats(&[3], &[0.0078125, 0.015625, 0.00390625]);
    let weights = model.node("DequantizeLinear", &[&codes, &steps]).int("axis", 0).add();
    let x = model.op("Conv", &[&x, &weights]);
    let x = qdq(&mut model, &x, 0.0625, -128);
    let x = model.node("MaxPool", &[&x]).ints("kernel_shape", &[2, 2]).add();
    let y = qdq(&mut model, &x, 0.0625, -128);
    let graph = checked(model.output(&y));
    assert_eq!(ops(&graph), "quantize conv quantize max");
    assert_eq!(quantizers(&graph), [(0.03125, -138, 117), (0.0625, 0, 255)]);
    assert_eq!(trained_bits(&graph), [Some(8)]);
}

#[test]
fn a_clip_between_q_and_dq_narrows_the_width() {
    let mut model = Model::new(&[1, 4]);
    let weights = model.weights(&[4, 3], 4);
    let step = model.scalar(0.125);
    let [zero, low, high] = [0, -7, 7].map(|code| int8(&mut model, code));
    let [x, weights] = [INPUT, &weights].map(|tensor| {
        let codes = model.op("QuantizeLinear", &[tensor, &step, &zero]);
        let codes = model.op("Clip", &[&codes, &low, &high]);
        model.op("DequantizeLinear", &[&codes, &step, &zero])
    });
    let y = model.op("MatMul", &[&x, &weights]);
    let graph = checked(model.output(&y));
    assert_eq!((quantizers(&graph), trained_bits(&graph)), (vec![(0.125, -7, 7)], vec![Some(4)]));
}

#[test]
fn four_bit_weights_are_unpacked() {
    let mut model = Model::new(&[1, 3]);
    let (codes, step) = (model.raw(&[3, 1], DataType::Int4, vec![0x87, 0x0f]), model.scalar(0.5));
    let weights = model.op("DequantizeLinear", &[&codes, &step]);
    let y = model.op("MatMul", &[INPUT, &weights]);
    let graph = checked(model.output(&y));
    assert_eq!(evaluate(&graph, &[200.0, 20.0, 2.0]), [[700.0 - 80.0 - 1.0]]);
    assert_eq!(trained_bits(&graph), [Some(4)]);
}

#[test]
fn a_qonnx_quantizer_takes_over_the_relu_before_it() {
    let mut model = Model::new(&[1, 6]);
    let weights = model.weights(&[6, 5], 6);
    let weights = model.quant(&weights, 0.125, 3.0, true, true);
    let x = model.op("MatMul", &[INPUT, &weights]);
    let x = model.op("Relu", &[&x]);
    let y = model.quant(&x, 0.25, 2.0, false, false);
    let graph = checked(model.output(&y));
    assert_eq!(ops(&graph), "conv quantize");
    assert_eq!((quantizers(&graph), trained_bits(&graph)), (vec![(0.25, 0, 3)], vec![Some(3)]));
}

#[test]
fn a_quantized_softmax_is_still_a_tail() {
    let mut model = Model::new(&[1, 4]);
    let x = secret(&mut model);
    let x = model.op("Softmax", &[&x]);
    let y = qdq(&mut model, &x, 1.0 / 256.0, -128);
    assert_eq!(import(model.output(&y)).outputs[0].1.tail, Tail::Softmax { size: 4, inner: 1 });
}

#[test]
fn unsupported_quantizers_are_refused() {
    let mut model = Model::new(&[1, 2]);
    let steps = model.floats(&[2], &[0.5, 0.25]);
    let y = model.op("QuantizeLinear", &[INPUT, &steps]);
    assert_refused(model.output(&y), &["quantizelinear0", "per tensor"]);

    let mut model = Model::new(&[1, 2]);
    let y = qdq(&mut model, INPUT, 0.0, 0);
    assert_refused(model.output(&y), &["scale is not a positive number"]);

    let mut model = Model::new(&[1, 2]);
    let y = model.quant(INPUT, 1.0, 1.0, true, true);
    assert_refused(model.output(&y), &["width of 1"]);
}
