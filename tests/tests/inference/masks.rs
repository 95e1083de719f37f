//! Masks before a softmax or a maximum, and softmaxes that an exporter spelled out.

use crate::harness::*;
use crate::support::{INPUT, Model};

const TOKENS: usize = 6;
const FEATURES: usize = 4;

#[derive(Clone, Copy)]
enum Masking {
    Added(f32),
    Replaced(f32),
}

/// A score for each token, with those masked whose first feature is zero. Also gives the tokens' vectors.
fn masked_scores(masking: Masking) -> (Model, String, String) {
    let mut model = Model::new(&[1, TOKENS as i64, FEATURES as i64]);
    let (first, zero) = (model.ints(&[0]), model.scalar(0.0));
    let marks = model.node("Gather", &[INPUT, &first]).int("axis", 2).add();
    let is_padding = model.op("Equal", &[&marks, &zero]);
    let (weights, query) = (model.weights(&[FEATURES as i64, 8], 4), model.weights(&[8, 1], 2));
    let vectors = model.op("MatMul", &[INPUT, &weights]);
    let vectors = model.op("Relu", &[&vectors]);
    let scores = model.op("MatMul", &[&vectors, &query]);
    let (Masking::Added(fill) | Masking::Replaced(fill)) = masking;
    let fill = model.scalar(fill);
    let masked = if let Masking::Added(_) = masking {
        let addend = model.op("Where", &[&is_padding, &fill, &zero]);
        model.op("Add", &[&scores, &addend])
    } else {
        model.op("Where", &[&is_padding, &fill, &scores])
    };
    (model, masked, vectors)
}

/// Calibration without any padding, and inputs with from one token to all.
fn data(model: &mut Model) -> [Vec<Vec<f32>>; 2] {
    let mut padded = model.random_inputs(48);
    for (index, row) in padded.iter_mut().enumerate() {
        row.iter_mut().step_by(FEATURES).skip(1 + index % TOKENS).for_each(|mark| *mark = 0.0);
    }
    [model.random_inputs(300), padded]
}

#[test]
fn attention_pooling_ignores_padding_that_calibration_never_saw() {
    use Masking::{Added, Replaced};

    for masking in [Added(-1e4), Added(f32::MIN), Added(f32::NEG_INFINITY), Replaced(-1e9)] {
        let (mut model, scores, vectors) = masked_scores(masking);
        let (shares, tokens) = (model.node("Softmax", &[&scores]).int("axis", 1).add(), model.ints(&[1]));
        let weighted = model.op("Mul", &[&vectors, &shares]);
        let pooled = model.node("ReduceSum", &[&weighted, &tokens]).int("keepdims", 0).add();
        let result = model.dense(&pooled, 8, 3);
        let [calibration, inputs] = data(model.output(&result));
        assert_right(&model, &calibration, &inputs, 3.0);
    }
}

#[test]
fn a_last_softmax_a_maximum_and_an_argmax_never_choose_what_is_masked() {
    for (op_type, percent) in [("Softmax", 2.0), ("ReduceMax", 2.0), ("ArgMax", 25.0)] {
        let (mut model, scores, _) = masked_scores(Masking::Added(-1e4));
        let tokens = model.ints(&[1]);
        let result = match op_type {
            "ReduceMax" => model.op(op_type, &[&scores, &tokens]),
            _ => model.node(op_type, &[&scores]).int("axis", 1).add(),
        };
        let [calibration, inputs] = data(model.output(&result));
        let compiled = assert_right(&model, &calibration, &inputs, percent);
        for (index, answer) in in_the_clear(&compiled.plan, &compiled.weights, &inputs).iter().enumerate() {
            let (values, length) = (flat(answer), 1 + index % TOKENS);
            assert!(op_type != "ArgMax" || values[0] < length as f32);
            assert!(op_type != "Softmax" || values[length..].iter().all(|&share| share < 1e-6));
        }
    }
}

#[test]
fn a_softmax_is_recognized_where_it_is_spelled_out() {
    for is_last in [true, false] {
        let mut model = Model::new(&[1, 8]);
        let (scores, axes) = (model.two_layers(INPUT, 8, 10), model.ints(&[1]));
        let scores = model.with_constant("Mul", &scores, &[], &[4.0]);
        let top = model.op("ReduceMax", &[&scores, &axes]);
        let distances = model.op("Sub", &[&scores, &top]);
        let exponentials = model.op("Exp", &[&distances]);
        let total = model.op("ReduceSum", &[&exponentials, &axes]);
        let shares = model.op("Div", &[&exponentials, &total]);
        let result = if is_last { shares } else { model.dense(&shares, 10, 3) };
        let (calibration, inputs) = (model.output(&result).random_inputs(300), model.random_inputs(40));
        assert_right(&model, &calibration, &inputs, 3.0);
    }
}
