//! The graph comes out without the nodes that can be folded away, and with those that cannot.

use crate::support::{INPUT, Model};
use crate::{checked, ops};

const TO_NCHW: [i64; 4] = [0, 3, 1, 2];
const TO_NHWC: [i64; 4] = [0, 2, 3, 1];

/// The ops of the model that `build` makes from an input of shape `dims`.
#[track_caller]
fn folded(dims: &[i64], build: impl FnOnce(&mut Model) -> String) -> String {
    let mut model = Model::new(dims);
    let output = build(&mut model);
    ops(&checked(model.output(&output)))
}

fn pad(model: &mut Model, x: &str, pads: &[i64]) -> String {
    let pads = model.ints(pads);
    model.op("Pad", &[x, &pads])
}

fn transpose(model: &mut Model, x: &str, perm: [i64; 4]) -> String {
    model.node("Transpose", &[x]).ints("perm", &perm).add()
}

#[test]
fn constants_fold_into_the_convolution_before() {
    let ops = folded(&[1, 2, 5, 4], |model| {
        let x = model.conv(INPUT, &[3, 2, 3, 3]).add();
        let x = model.batch_norm(&x, 3);
        let shift = model.uniform(&[3, 1, 1], -1.0..1.0);
        let x = model.op("Sub", &[&shift, &x]);
        let x = model.op("Relu", &[&x]);
        model.with_constant("Div", &x, &[], &[4.0])
    });
    assert_eq!(ops, "conv relu");
}

#[test]
fn a_shift_folds_forward_only_where_there_is_no_padding() {
    for (padding, expected) in [(0, "conv"), (1, "scale conv")] {
        let ops = folded(&[1, 4, 5, 4], |model| {
            let x = model.batch_norm(INPUT, 4);
            model.conv(&x, &[6, 2, 3, 3]).int("group", 2).ints("pads", &[padding; 4]).add()
        });
        assert_eq!(ops, expected);
    }
}

#[test]
fn normalization_crosses_a_pool_and_a_flatten() {
    let ops = folded(&[1, 3, 4, 4], |model| {
        let x = model.batch_norm(INPUT, 3);
        let x = model.node("AveragePool", &[&x]).ints("kernel_shape", &[2, 2]).add();
        let x = model.op("Flatten", &[&x]);
        model.dense(&x, 27, 5)
    });
    assert_eq!(ops, "average reshape conv");
}

#[test]
fn a_convolution_with_two_readers_keeps_its_weights() {
    let ops = folded(&[1, 2, 3, 3], |model| {
        let x = model.conv(INPUT, &[3, 2, 1, 1]).add();
        let normalized = model.batch_norm(&x, 3);
        model.op("Add", &[&x, &normalized])
    });
    assert_eq!(ops, "conv scale add");
}

#[test]
fn zero_padding_folds_into_a_max_pool_only_after_a_relu() {
    for (before, expected) in [("Relu", "conv relu max"), ("Identity", "conv select select max")] {
        let ops = folded(&[1, 2, 5, 4], |model| {
            let x = model.conv(INPUT, &[2, 2, 1, 1]).add();
            let x = model.op(before, &[&x]);
            let x = pad(model, &x, &[0, 0, 1, 0, 0, 0, 1, 2]);
            model.node("MaxPool", &[&x]).ints("kernel_shape", &[3, 3]).add()
        });
        assert_eq!(ops, expected);
    }
}

#[test]
fn zero_padding_folds_into_an_average_pool() {
    let ops = folded(&[1, 2, 5, 4], |model| {
        let x = pad(model, INPUT, &[0, 0, 1, 0, 0, 0, 0, 1]);
        model.node("AveragePool", &[&x]).ints("kernel_shape", &[3, 3]).ints("pads", &[1; 4]).add()
    });
    assert_eq!(ops, "average");
}

#[test]
fn an_nhwc_model_keeps_one_transpose() {
    let mut model = Model::new(&[-1, 6, 5, 3]);
    let gain = model.uniform(&[3], 0.5..2.0);
    let mut x = model.op("Mul", &[INPUT, &gain]);
    for _ in 0..2 {
        x = pad(&mut model, &x, &[0, 1, 0, 0, 0, 1, 2, 0]);
        x = transpose(&mut model, &x, TO_NCHW);
        x = model.conv(&x, &[3, 3, 3, 3]).add();
        x = transpose(&mut model, &x, TO_NHWC);
        x = model.op("Add", &[&x, &gain]);
        x = model.op("Relu", &[&x]);
    }
    x = model.node("Concat", &[&x, &x]).int("axis", 3).add();
    x = model.op("Flatten", &[&x]);
    x = model.dense(&x, 180, 4);
    let graph = checked(model.output(&x));
    assert_eq!(ops(&graph), "transpose conv relu conv relu concat reshape conv");
    assert_eq!((&graph.input.dims[..], graph.input.channels_last), (&[6, 5, 3][..], true));
}

#[test]
fn a_signal_is_not_reshaped_between_rows_and_columns() {
    let ops = folded(&[1, 2, 9], |model| {
        let x = model.conv(INPUT, &[3, 2, 2]).add();
        let last = model.ints(&[3]);
        let x = model.op("Unsqueeze", &[&x, &last]);
        model.node("MaxPool", &[&x]).ints("kernel_shape", &[3, 1]).ints("pads", &[1, 0, 0, 0]).add()
    });
    assert_eq!(ops, "conv max");
}

#[test]
fn spelled_out_activations_become_one_curve() {
    let hard_swish = |model: &mut Model, x: &str| {
        let shifted = model.with_constant("Add", x, &[], &[3.0]);
        let [low, high] = [0.0, 6.0].map(|bound| model.scalar(bound));
        let gate = model.op("Clip", &[&shifted, &low, &high]);
        let product = model.op("Mul", &[x, &gate]);
        model.with_constant("Div", &product, &[], &[6.0])
    };
    let gelu = |model: &mut Model, x: &str| {
        let cube = model.with_constant("Pow", x, &[], &[3.0]);
        let cube = model.with_constant("Mul", &cube, &[], &[0.044_715]);
        let sum = model.op("Add", &[x, &cube]);
        let sum = model.with_constant("Mul", &sum, &[], &[0.797_88]);
        let step = model.op("Tanh", &[&sum]);
        let step = model.with_constant("Add", &step, &[], &[1.0]);
        let half = model.with_constant("Mul", x, &[], &[0.5]);
        model.op("Mul", &[&half, &step])
    };
    let leaky = |model: &mut Model, x: &str| {
        let small = model.with_constant("Mul", x, &[], &[0.1]);
        model.op("Max", &[x, &small])
    };
    for activation in [hard_swish, gelu, leaky] {
        let ops = folded(&[1, 2, 3, 3], |model| {
            let x = model.conv(INPUT, &[3, 2, 1, 1]).add();
            activation(model, &x)
        });
        assert_eq!(ops, "conv curve");
    }
}

#[test]
fn squares_and_clips_need_no_curve() {
    let square = folded(&[1, 5], |model| {
        let x = model.dense(INPUT, 5, 3);
        model.op("Mul", &[&x, &x])
    });
    assert_eq!(square, "conv mul");
    let relu6 = folded(&[1, 5], |model| {
        let x = model.dense(INPUT, 5, 3);
        let x = model.op("Relu", &[&x]);
        model.with_constant("Min", &x, &[], &[6.0])
    });
    assert_eq!(relu6, "conv clip");
}

#[test]
fn a_long_chain_splits_into_curves_of_bounded_size() {
    let ops = folded(&[1, 5], |model| {
        (0..40).fold(model.dense(INPUT, 5, 3), |x, _| {
            let gate = model.op("Sigmoid", &[&x]);
            model.op("Mul", &[&x, &gate])
        })
    });
    assert!((3..40).contains(&ops.split(' ').count()), "{ops}");
}
