//! What makes mobile networks cheap: ReLU6 without a cap, and gates by matrix triples.

use crate::harness::{compile, compile_on, error_on, securely, widths};
use crate::support::{INPUT, Model};
use ufoc::Compiled;

/// Checks the plan's answers, and gives the names of its ops.
fn ops(model: &mut Model, compiled: &Compiled) -> Vec<&'static str> {
    let inputs = model.random_inputs(4);
    let error = error_on(model, compiled, &inputs);
    assert!(error < 3.0, "{error}%");
    securely(&compiled.plan, &compiled.weights, &inputs[..1]);
    compiled.plan.program.nodes.iter().map(|node| node.op.name()).collect()
}

#[test]
fn a_large_relu6_ends_at_its_clamp_though_one_channel_has_large_weights() {
    let mut model = Model::new(&[1, 4, 24, 24]);
    let x = model.conv(INPUT, &[8, 4, 3, 3]).add();
    let x = model.with_constant("Mul", &x, &[8, 1, 1], &[3.0, 3.0, 3.0, 3.0, 3.0, 3.0, 6.0, 30.0]);
    let [low, high] = [0.0, 6.0].map(|end| model.scalar(end));
    let x = model.op("Clip", &[&x, &low, &high]);
    let y = model.conv(&x, &[2, 8, 1, 1]).add();
    let compiled = compile(model.output(&y), widths(8, 8));
    assert!(!ops(&mut model, &compiled).contains(&"cap"));
}

#[test]
fn a_gate_on_large_channels_is_a_product_of_matrices() {
    for (side, op) in [(48, "matmul"), (6, "multiply")] {
        let mut model = Model::new(&[1, 2, side, side]);
        let x = model.conv(INPUT, &[8, 2, 1, 1]).add();
        let x = model.op("Relu", &[&x]);
        let means = model.op("GlobalAveragePool", &[&x]);
        let gate = model.conv(&means, &[8, 8, 1, 1]).add();
        let gate = model.op("Sigmoid", &[&gate]);
        let gated = model.op("Mul", &[&x, &gate]);
        let y = model.conv(&gated, &[2, 8, 1, 1]).add();
        let compiled = compile(model.output(&y), widths(10, 10));
        assert!(ops(&mut model, &compiled).contains(&op), "{op}");
    }
}

#[test]
fn a_relu6_channel_that_slept_through_calibration_keeps_its_range() {
    const AREA: usize = 24 * 24;
    let mut model = Model::new(&[1, 4, 24, 24]);
    // Each channel reads its own input, and calibration holds the first one near zero.
    let weights = model.floats(&[4, 1, 1, 1], &[3.0; 4]);
    let x = model.node("Conv", &[INPUT, &weights]).int("group", 4).add();
    let [low, high] = [0.0, 6.0].map(|end| model.scalar(end));
    let x = model.op("Clip", &[&x, &low, &high]);
    let y = model.conv(&x, &[2, 4, 1, 1]).add();
    model.output(&y);
    let (mut calibration, inputs) = (model.random_inputs(100), model.random_inputs(4));
    calibration.iter_mut().flat_map(|row| &mut row[..AREA]).for_each(|x| *x = x.min(0.3));
    let error = error_on(&model, &compile_on(&model, &calibration, widths(8, 8)), &inputs);
    assert!(error < 3.0, "{error}%");
}
