//! Each kind of output is judged by measures of its own.

use crate::harness::{Folder, by_tract};
use crate::support::{INPUT, Model};
use ufo_io::data::npy_bytes_i64;

/// The names of the figures that are printed, and the warnings at 2 bits, for a model that ends with `end`.
fn judged(end: impl Fn(&mut Model, &str) -> String) -> (Vec<String>, String) {
    let (folder, mut model) = (Folder::new(), Model::new(&[1, 2, 8, 8]));
    let layer = |x: String, inputs| {
        let x = model.conv(&x, &[6, inputs, 3, 3]).ints("pads", &[1; 4]).add();
        model.op("Relu", &[&x])
    };
    let x = [2, 6, 6].into_iter().fold(INPUT.to_owned(), layer);
    let y = end(&mut model, &x);
    let rows = model.random_inputs(240);
    folder.save_model(model.output(&y), &rows);
    let printed = folder.succeed("ufoc model.onnx --calib x.npy --weight-bits 10 --act-bits 10 --strict");
    let figures = printed.split_once("with 90% intervals:\n").unwrap().1.lines();
    let names = figures.filter_map(|line| Some(line.strip_prefix("  ")?.split_once("  ")?.0.to_owned()));
    (names.collect(), folder.remarks("ufoc model.onnx --calib x.npy --weight-bits 2 --act-bits 2"))
}

fn check(expected: &[&str], end: impl Fn(&mut Model, &str) -> String) {
    let (names, warnings) = judged(end);
    assert_eq!(names, expected);
    assert!(
        expected.iter().any(|name| warnings.contains(&format!("poor on held-out inputs: {name} "))),
        "{warnings}"
    );
}

#[test]
fn a_regression_is_judged_by_its_columns() {
    check(&["worst column", "output error"], |model, x| model.two_layers(x, 384, 3));
}

#[test]
fn probabilities_are_judged_by_their_worst_error() {
    check(&["agreement", "expected disagreement", "score error", "worst probability error"], |model, x| {
        let scores = model.two_layers(x, 384, 5);
        model.op("Softmax", &[&scores])
    });
    check(&["score error", "worst probability error"], |model, x| {
        let scores = model.two_layers(x, 384, 5);
        model.op("Sigmoid", &[&scores])
    });
}

#[test]
fn a_mask_is_judged_by_its_overlap() {
    check(&["IoU"], |model, x| {
        let scores = model.conv(x, &[1, 6, 3, 3]).add();
        let sharp = model.with_constant("Mul", &scores, &[], &[200.0]);
        model.op("Sigmoid", &[&sharp])
    });
}

#[test]
fn an_embedding_is_judged_by_its_direction() {
    check(&["cosine", "error against variation"], |model, x| {
        let flat = model.op("Flatten", &[x]);
        model.dense(&flat, 384, 256)
    });
}

#[test]
fn one_probability_is_a_choice_between_two_classes() {
    let (folder, mut model) = (Folder::new(), Model::new(&[1, 16]));
    let score = model.two_layers(INPUT, 16, 1);
    let probability = model.op("Sigmoid", &[&score]);
    let rows = model.output(&probability).random_inputs(600);
    let labels = Vec::from_iter(by_tract(&model, &rows).iter().map(|&x| i64::from(x > 0.5)));
    folder.save_model(&model, &rows);
    folder.save_arrays("data.npz", &[("x", folder.read("x.npy")), ("y", npy_bytes_i64(&[600], &labels))]);
    folder.succeed(
        "ufoc model.onnx --calib data.npz --weight-bits 2 --act-bits 2 --input-range -40,40 --report r.json",
    );
    let accuracy = &folder.json("r.json")["accuracy"];
    assert!(accuracy["float_top1"] == 100.0 && accuracy["top1"] == accuracy["agreement"], "{accuracy}");
    assert!(accuracy["agreement"].as_f64().unwrap() < 99.0, "{accuracy}");
}

#[test]
fn an_input_on_which_the_float_model_gives_nan_is_named() {
    let (folder, mut model) = (Folder::new(), Model::new(&[1, 2]));
    let large = model.with_constant("MatMul", INPUT, &[2, 2], &[3.0, 4.0, 1.0, -1.0]);
    let large = model.op("Relu", &[&large]);
    let difference = model.with_constant("MatMul", &large, &[2, 1], &[1.0, -1.0]);
    let mut rows = model.output(&difference).random_inputs(100);
    folder.save_model(&model, &rows);
    folder.succeed("ufoc model.onnx --calib x.npy");
    rows[7][0] = f32::MAX;
    folder.save_model(&model, &rows);
    let refusal = folder.fail(1, "ufoc eval plan.bin --model model.onnx --data x.npy");
    assert!(refusal.contains("gives NaN for row 7"), "{refusal}");
}
