//! What more bits buy, and what a network's small tail gets for free.

use crate::harness::{compile, error_on, securely, widths};
use crate::support::{INPUT, Model};
use ufoc::Options;

#[test]
fn more_bits_buy_more_precision_for_every_curve() {
    for curve in ["Tanh", "Sigmoid", "Softsign", "Softplus", "Elu", "Erf", "HardSigmoid", "Exp"] {
        let errors = [8, 10, 12].map(|bits| {
            let mut model = Model::new(&[1, 2, 6, 6]);
            let x = model.conv(INPUT, &[8, 2, 3, 3]).add();
            let x = model.with_constant("Mul", &x, &[], &[if curve == "Exp" { 1.0 } else { 3.0 }]);
            let x = model.op(curve, &[&x]);
            let y = model.conv(&x, &[4, 8, 3, 3]).add();
            let compiled = compile(model.output(&y), widths(bits, bits));
            let inputs = model.random_inputs(20);
            error_on(&model, &compiled, &inputs)
        });
        assert!(
            errors[1] < 0.5 * errors[0] && errors[2] < 0.5 * errors[1] && errors[1] < 1.5,
            "{curve}: {errors:?}"
        );
    }
}

#[test]
fn an_exponential_spends_no_bits_on_values_that_never_occur() {
    let mut model = Model::new(&[1, 16]);
    let x = model.dense(INPUT, 16, 8);
    let x = model.with_constant("Mul", &x, &[], &[2.0]);
    let y = model.op("Exp", &[&x]);
    let compiled = compile(model.output(&y), widths(10, 10));
    let inputs = model.random_inputs(20);
    let error = error_on(&model, &compiled, &inputs);
    assert!(error < 5.0, "{error}%");
}

#[test]
fn a_small_default_plan_is_right_far_outside_its_calibration() {
    // The two halves of the input nearly agree, unless there is a fault.
    let (folder, mut model) = (crate::harness::Folder::new(), Model::new(&[1, 16]));
    let difference = (0..16 * 8).map(|at| f32::from(at / 8 == at % 8) - f32::from(at / 8 == at % 8 + 8));
    let miss = model.with_constant("MatMul", INPUT, &[16, 8], &Vec::from_iter(difference));
    let squares = model.op("Mul", &[&miss, &miss]);
    let y = model.with_constant("MatMul", &squares, &[8, 1], &[1.0; 8]);
    let mut rows = |count, fault: f32| {
        let row = |_| {
            let half = model.draw(8, -1.0..1.0);
            let other = model.draw(8, -fault..fault).into_iter().zip(half.clone()).map(|(a, b)| a + b);
            Vec::from_iter(half.into_iter().chain(other))
        };
        Vec::from_iter((0..count).map(row))
    };
    let (normal, faulty) = (rows(300, 0.03), rows(20, 0.25));
    folder.save_model(model.output(&y), &normal);
    let mut options = Options::default();
    options.calib = Some(folder.path("x.npy"));
    let compiled = ufoc::compile(&folder.path("model.onnx"), &options).unwrap();
    let error = error_on(&model, &compiled, &faulty);
    assert!(error < 3.0 && compiled.report.predicted_bytes.total() < 1_000_000, "{error}%");
    securely(&compiled.plan, &compiled.weights, &faulty);
}

#[test]
fn winograd_tiles_that_overhang_the_map_cost_no_precision() {
    let mut model = Model::new(&[1, 4, 11, 11]);
    let x = model.conv(INPUT, &[8, 4, 1, 1]).add();
    let x = model.op("Relu", &[&x]);
    let y = model.conv(&x, &[16, 8, 3, 3]).ints("pads", &[1; 4]).add();
    let mut options = widths(12, 12);
    options.linear = ufoc::Backend::Ot;
    let (compiled, inputs) = (compile(model.output(&y), options), model.random_inputs(8));
    assert!(compiled.plan.program.to_string().contains("= winograd"));
    let error = error_on(&model, &compiled, &inputs);
    assert!(error < 0.4, "{error}%");
}

#[test]
fn a_curve_that_is_an_output_keeps_its_precision() {
    for gain in [0.9, 1.0, 1.1, 1.3] {
        let mut model = Model::new(&[1, 2, 6, 6]);
        let x = model.conv(INPUT, &[4, 2, 1, 1]).add();
        let x = model.with_constant("Mul", &x, &[], &[gain]);
        let x = model.op("Tanh", &[&x]);
        let y = model.node("Transpose", &[&x]).ints("perm", &[0, 2, 3, 1]).add();
        let (compiled, inputs) = (compile(model.output(&y), widths(12, 12)), model.random_inputs(8));
        let error = error_on(&model, &compiled, &inputs);
        assert!(error < 0.25, "{error}% at {gain}");
    }
}

#[test]
fn a_layer_whose_operand_never_moves_keeps_its_bias() {
    for seed in [5041, 5247, 5335] {
        let mut model = crate::support::random_model(seed);
        let (compiled, inputs) = (compile(&mut model, widths(12, 12)), model.random_inputs(8));
        let error = error_on(&model, &compiled, &inputs);
        assert!(error < 0.5, "{error}% for {seed}");
    }
}
