//! Corners of the specification where runtimes go wrong. The expected values are onnxruntime's.

use crate::support::{INPUT, Model};
use crate::{assert_refused, checked, evaluate, is_close};
use tract_onnx::pb::tensor_proto::DataType;

/// The import must also agree with tract, as every compilation requires.
#[track_caller]
fn assert_gives(model: &mut Model, output: &str, input: &[f32], expected: &[f32]) {
    let actual = evaluate(&checked(model.output(output)), input).remove(0);
    assert!(is_close(&actual, expected), "{actual:?}");
}

fn counting(count: usize) -> Vec<f32> {
    (0..count).map(|at| at as f32).collect()
}

fn cast(model: &mut Model, x: &str, to: DataType) -> String {
    model.node("Cast", &[x]).int("to", to as i64).add()
}

fn bytes(model: &mut Model, dims: &[i64], values: &[u8]) -> String {
    model.raw(dims, DataType::Uint8, values.to_vec())
}

/// Runs `step` on the input's bytes, of which 128 is zero and each is worth one half.
fn on_bytes(model: &mut Model, step: impl FnOnce(&mut Model, [&str; 3]) -> String) -> String {
    let (scale, zero) = (model.scalar(0.5), bytes(model, &[], &[128]));
    let codes = model.op("QuantizeLinear", &[INPUT, &scale, &zero]);
    let codes = step(model, [&codes, &scale, &zero]);
    model.op("DequantizeLinear", &[&codes, &scale, &zero])
}

#[test]
fn a_nearest_resize_breaks_exact_ties_by_its_mode() {
    for (old, new) in [(14, 19), (2, 7), (26, 11), (6, 35), (10, 23)] {
        for (mode, prefers_floor) in [("round_prefer_floor", 1), ("round_prefer_ceil", 0)] {
            let mut model = Model::new(&[1, 1, 1, old]);
            let sizes = model.ints(&[1, 1, 1, new]);
            let y = model.node("Resize", &[INPUT, "", "", &sizes]).text("nearest_mode", mode).add();
            let picks = (0..new).map(|at| (((2 * at + 1) * old - prefers_floor) / (2 * new)) as f32);
            assert_gives(&mut model, &y, &counting(old as usize), &Vec::from_iter(picks));
        }
    }
}

#[test]
fn a_nearest_resize_of_opset_10_repeats_elements() {
    let mut model = Model::new(&[1, 1, 1, 2]);
    model.opset = 10;
    let y = model.with_constant("Resize", INPUT, &[4], &[1.0, 1.0, 1.0, 4.0]);
    assert_gives(&mut model, &y, &[1.0, 2.0], &[1.0, 1.0, 1.0, 1.0, 2.0, 2.0, 2.0, 2.0]);
}

#[test]
fn a_transposed_convolution_takes_its_pads_from_its_output() {
    // The whole result is 1, 10, 102, 20, 200.
    for (mode, shape, extra, expected) in [
        ("NOTSET", Some(4), 0, &[10.0, 102.0, 20.0, 200.0][..]),
        ("NOTSET", Some(3), 0, &[10.0, 102.0, 20.0]),
        ("SAME_UPPER", None, 0, &[1.0, 10.0, 102.0, 20.0]),
        ("SAME_UPPER", None, 1, &[10.0, 102.0, 20.0, 200.0]),
    ] {
        let mut model = Model::new(&[1, 1, 2]);
        let weights = model.floats(&[1, 1, 3], &[1.0, 10.0, 100.0]);
        let node = model.node("ConvTranspose", &[INPUT, &weights]).ints("strides", &[2]);
        let node = node.text("auto_pad", mode).ints("output_padding", &[extra]);
        let y = shape.into_iter().fold(node, |node, size| node.ints("output_shape", &[size])).add();
        assert_gives(&mut model, &y, &[1.0, 2.0], expected);
    }
}

#[test]
fn a_reflecting_pad_ignores_its_value() {
    let mut model = Model::new(&[1, 3]);
    let (pads, value) = (model.ints(&[0, 1, 0, 2]), model.scalar(7.0));
    let y = model.node("Pad", &[INPUT, &pads, &value]).text("mode", "reflect").add();
    assert_gives(&mut model, &y, &counting(3), &[1.0, 0.0, 1.0, 2.0, 1.0, 0.0]);
}

#[test]
fn valid_pooling_honours_ceil_mode() {
    for (op_type, expected) in [("MaxPool", [1.0, 3.0, 4.0]), ("AveragePool", [0.5, 2.5, 4.0])] {
        let mut model = Model::new(&[1, 1, 5]);
        let pool = model.node(op_type, &[INPUT]).ints("kernel_shape", &[2]).ints("strides", &[2]);
        let y = pool.text("auto_pad", "VALID").int("ceil_mode", 1).add();
        assert_gives(&mut model, &y, &counting(5), &expected);
    }
}

#[test]
fn constants_round_and_wrap_in_their_own_type() {
    type Make = fn(&mut Model) -> String;
    let to_bfloat16: Make = |model| {
        let x = model.floats(&[2], &[257.0, 259.0]);
        cast(model, &x, DataType::Bfloat16)
    };
    let below_zero: Make = |model| {
        let (a, b) = (bytes(model, &[2], &[3, 200]), bytes(model, &[], &[128]));
        model.op("Sub", &[&a, &b])
    };
    let product: Make = |model| {
        let a = model.ints(&[i32::MAX.into(), 3]);
        let a = cast(model, &a, DataType::Int32);
        model.op("Mul", &[&a, &a])
    };
    let narrowed: Make = |model| {
        let x = model.ints(&[200, -129]);
        cast(model, &x, DataType::Int8)
    };
    for (make, expected) in [
        (to_bfloat16, [256.0, 260.0]),
        (below_zero, [131.0, 72.0]),
        (product, [1.0, 9.0]),
        (narrowed, [-56.0, 127.0]),
    ] {
        let mut model = Model::new(&[1, 2]);
        let constant = make(&mut model);
        let constant = cast(&mut model, &constant, DataType::Float);
        let y = model.op("Mul", &[INPUT, &constant]);
        assert_gives(&mut model, &y, &[1.0, 1.0], &expected);
    }
}

#[test]
fn a_float_that_no_integer_holds_is_not_cast() {
    let mut model = Model::new(&[1, 2]);
    let constant = model.scalar(300.0);
    let constant = cast(&mut model, &constant, DataType::Uint8);
    let constant = cast(&mut model, &constant, DataType::Float);
    let y = model.op("Mul", &[INPUT, &constant]);
    assert_refused(model.output(&y), &["300 does not fit"]);
}

#[test]
fn a_constant_left_factor_has_a_scale_for_each_row() {
    let mut model = Model::new(&[1, 2, 1]);
    let y = on_bytes(&mut model, |model, [codes, scale, zero]| {
        let (left, zeros) = (bytes(model, &[2, 2], &[1, 2, 3, 4]), bytes(model, &[2], &[0, 0]));
        let scales = model.floats(&[2], &[1.0, 2.0]);
        model.op("QLinearMatMul", &[&left, &scales, &zeros, codes, scale, zero, scale, zero])
    });
    assert_gives(&mut model, &y, &[1.0, 2.0], &[5.0, 22.0]);
}

#[test]
fn onnxruntimes_average_pool_divides_by_the_whole_kernel() {
    let mut model = Model::new(&[1, 1, 4]);
    let y = on_bytes(&mut model, |model, [codes, scale, zero]| {
        let pool =
            model.node("QLinearAveragePool", &[codes, scale, zero, scale, zero]).domain("com.microsoft");
        let pool = pool.ints("kernel_shape", &[3]).ints("strides", &[2]).ints("pads", &[1, 1]);
        pool.int("ceil_mode", 1).int("count_include_pad", 1).add()
    });
    assert_gives(&mut model, &y, &[3.0, 6.0, 9.0, 12.0], &[3.0, 9.0, 4.0]);
}

#[test]
fn integers_are_padded_with_an_integer() {
    for (value, expected) in [(Some(128), 0.0), (Some(131), 1.5), (None, -64.0)] {
        let mut model = Model::new(&[1, 2]);
        let y = on_bytes(&mut model, |model, [codes, ..]| {
            let pads = model.ints(&[0, 1, 0, 0]);
            let value = value.map_or(String::new(), |value| bytes(model, &[], &[value]));
            model.op("Pad", &[codes, &pads, &value])
        });
        assert_gives(&mut model, &y, &[1.0, 2.0], &[expected, 1.0, 2.0]);
    }
}

#[test]
fn integers_are_resized_linearly() {
    let mut model = Model::new(&[1, 1, 1, 2]);
    let y = on_bytes(&mut model, |model, [codes, ..]| {
        let scales = model.floats(&[4], &[1.0, 1.0, 1.0, 2.0]);
        model.node("Resize", &[codes, "", &scales]).text("mode", "linear").add()
    });
    assert_gives(&mut model, &y, &[0.0, 4.0], &[0.0, 1.0, 3.0, 4.0]);
}

#[test]
fn a_softmax_may_be_given_out_as_bytes() {
    let mut model = Model::new(&[1, 2]);
    let (x, scale) = (model.op("Softmax", &[INPUT]), model.scalar(1.0 / 256.0));
    let y = model.op("QuantizeLinear", &[&x, &scale]);
    assert_gives(&mut model, &y, &[0.0, 3f32.ln()], &[64.0, 192.0]);
}
