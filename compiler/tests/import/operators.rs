//! Operators, attributes and signatures that the random models do not reach.

use crate::support::{INPUT, Model};
use crate::{assert_refused, checked, evaluate, import, is_close, ops, secret};
use tract_onnx::pb::tensor_proto::DataType;
use tract_onnx::prelude::f16;
use ufo_ir::format::Tail;
use ufoc::frontend::onnx;

#[test]
fn gemm_honours_its_flags() {
    let mut model = Model::new(&[1, 4]);
    let column = model.op("Transpose", &[INPUT]);
    let (weights, bias) = (model.weights(&[4, 3], 4), model.uniform(&[1, 3], -1.0..1.0));
    let gemm = model.node("Gemm", &[&column, &weights, &bias]).int("transA", 1);
    let y = gemm.float("alpha", 0.5).float("beta", -2.0).add();
    assert_eq!(ops(&checked(model.output(&y))), "conv");
}

#[test]
fn weights_may_stand_on_the_left() {
    let mut model = Model::new(&[1, 4, 5]);
    let weights = model.weights(&[3, 4], 4);
    let y = model.op("MatMul", &[&weights, INPUT]);
    assert_eq!(ops(&checked(model.output(&y))), "conv");
}

#[test]
fn reductions_take_any_axes() {
    for op_type in ["ReduceMean", "ReduceMax", "ReduceSum"] {
        for axes in [&[2, 3][..], &[1], &[2], &[-1], &[1, 3]] {
            let mut model = Model::new(&[1, 3, 4, 5]);
            let axes = model.ints(axes);
            let y = model.node(op_type, &[INPUT, &axes]).int("keepdims", 0).add();
            checked(model.output(&y));
        }
    }
}

#[test]
fn an_average_never_counts_the_cells_that_ceil_mode_adds() {
    let mut model = Model::new(&[1, 1, 4]);
    let pool = model.node("AveragePool", &[INPUT]).ints("kernel_shape", &[3]).ints("strides", &[2]);
    let y = pool.ints("pads", &[1, 1]).int("ceil_mode", 1).int("count_include_pad", 1).add();
    assert_eq!(evaluate(&import(model.output(&y)), &[3.0, 6.0, 9.0, 12.0]), [[3.0, 9.0, 6.0]]);
}

#[test]
fn padding_may_crop_and_have_any_value() {
    let mut model = Model::new(&[1, 4]);
    let (pads, value) = (model.ints(&[0, -1, 0, 2]), model.scalar(7.0));
    let y = model.op("Pad", &[INPUT, &pads, &value]);
    assert_eq!(evaluate(&import(model.output(&y)), &[1.0, 2.0, 3.0, 4.0]), [[2.0, 3.0, 4.0, 7.0, 7.0]]);
}

#[test]
fn constants_may_be_concatenated_and_compared() {
    let mut model = Model::new(&[1, 2, 3]);
    let (extra, slopes) = (model.uniform(&[1, 1, 3], -1.0..1.0), model.uniform(&[5, 1], 0.0..0.5));
    let x = model.node("Concat", &[INPUT, &extra, INPUT]).int("axis", 1).add();
    let x = model.op("PRelu", &[&x, &slopes]);
    let y = model.op("Min", &[&x, &extra]);
    checked(model.output(&y));
}

#[test]
fn each_output_has_its_own_shape_and_tail() {
    let mut model = Model::new(&[1, 5, 2, 3]);
    let (x, sizes) = (secret(&mut model), model.ints(&[3, 2]));
    let [classes, masks] = model.node("Split", &[&x, &sizes]).int("axis", 1).add_with_outputs();
    let classes = model.node("Softmax", &[&classes]).int("axis", 1).add();
    let classes = model.node("Transpose", &[&classes]).ints("perm", &[0, 2, 3, 1]).add();
    let masks = model.op("Sigmoid", &[&masks]);
    let graph = checked(model.output(&classes).output(&masks));
    let formats: Vec<_> = graph.outputs.iter().map(|(_, format)| (&format.dims[..], format.tail)).collect();
    assert_eq!(formats, [(&[2, 3, 3][..], Tail::Softmax { size: 3, inner: 1 }), (&[2, 2, 3], Tail::Sigmoid)]);
}

#[test]
fn an_old_softmax_spans_all_later_axes() {
    let mut model = Model::new(&[1, 2, 3]);
    model.opset = 11;
    let x = secret(&mut model);
    let y = model.op("Softmax", &[&x]);
    assert_eq!(import(model.output(&y)).outputs[0].1.tail, Tail::Softmax { size: 6, inner: 1 });
}

#[test]
fn a_fixed_batch_is_taken_row_by_row() {
    let mut model = Model::new(&[4, 2, 3, 3]);
    let x = model.conv(INPUT, &[3, 2, 2, 2]).add();
    let shape = model.op("Shape", &[&x]);
    let [first, rest] = [0, -1].map(|value| model.ints(&[value]));
    let batch = model.op("Gather", &[&shape, &first]);
    let flat = model.node("Concat", &[&batch, &rest]).int("axis", 0).add();
    let x = model.op("Reshape", &[&x, &flat]);
    let y = model.dense(&x, 12, 5);
    let graph = checked(model.output(&y));
    assert_eq!((&graph.input.dims[..], &graph.outputs[0].1.dims[..]), (&[2, 3, 3][..], &[5][..]));
}

#[test]
fn a_model_may_have_no_batch_axis() {
    let mut model = Model::new(&[3, 4, 4]);
    let first = model.ints(&[0]);
    let x = model.op("Unsqueeze", &[INPUT, &first]);
    let x = model.conv(&x, &[2, 3, 3, 3]).add();
    let y = model.op("Squeeze", &[&x, &first]);
    let graph = checked(model.output(&y));
    assert_eq!((&graph.input.dims[..], &graph.outputs[0].1.dims[..]), (&[3, 4, 4][..], &[2, 2, 2][..]));
}

#[test]
fn symbolic_sizes_come_from_the_input_shape() {
    let mut model = Model::new(&[-1, 3, -1, -1]);
    let y = model.conv(INPUT, &[2, 3, 3, 3]).add();
    assert_refused(model.output(&y), &["[n0, 3, n2, n3]", "--input-shape 1,3,32,32"]);
    let file = model.save();
    assert_eq!(onnx::import(file.path(), Some(&[1, 3, 5, 7])).unwrap().outputs[0].1.dims, [2, 3, 5]);
    for wrong in [&[1, 4, 5, 7][..], &[3, 5, 7]] {
        let error = onnx::import(file.path(), Some(wrong)).unwrap_err();
        assert!(format!("{error:#}").contains("does not fit the input"));
    }
}

#[test]
fn weights_may_have_any_float_type() {
    let values = [0.5f32, -1.25];
    let halves = values.iter().flat_map(|&x| f16::from_f32(x).to_le_bytes()).collect();
    let doubles = values.iter().flat_map(|&x| f64::from(x).to_le_bytes()).collect();
    let truncated = values.iter().flat_map(|x| x.to_le_bytes().into_iter().skip(2)).collect();
    for (data_type, bytes) in
        [(DataType::Float16, halves), (DataType::Double, doubles), (DataType::Bfloat16, truncated)]
    {
        let mut model = Model::new(&[1, 2]);
        model.set_input_type(data_type);
        let weights = model.raw(&[2], data_type, bytes);
        let y = model.op("Mul", &[INPUT, &weights]);
        assert_eq!(evaluate(&import(model.output(&y)), &[2.0, 4.0]), [[1.0, -5.0]]);
    }
}

#[test]
fn a_model_may_cast_its_own_pixels() {
    let mut model = Model::new(&[1, 2]);
    model.set_input_type(DataType::Uint8);
    let (x, white) = (model.node("Cast", &[INPUT]).int("to", 1).add(), model.scalar(255.0));
    let y = model.op("Div", &[&x, &white]);
    assert!(is_close(&evaluate(&import(model.output(&y)), &[51.0, 255.0])[0], &[0.2, 1.0]));
}

#[test]
fn nodes_may_be_unordered_or_unused_and_weights_listed_as_inputs() {
    let mut model = Model::new(&[1, 4]);
    let x = model.dense(INPUT, 4, 3);
    let y = model.op("Relu", &[&x]);
    model.op("Det", &[&x]);
    model.graph.node.reverse();
    let mut listed = model.graph.input[0].clone();
    listed.name = model.graph.initializer[0].name.clone();
    model.graph.input.insert(0, listed);
    assert_eq!(ops(&checked(model.output(&y))), "conv relu");
}
