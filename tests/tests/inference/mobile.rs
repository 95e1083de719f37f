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
    // The first channel reads the first input alone, which calibration holds near zero. The last one sets the ring.
    let weights =
        [vec![3.0, 0.0, 0.0, 0.0], model.draw(24, -2.0..2.0), vec![20.0, -20.0, 20.0, -20.0]].concat();
    let x = model.with_constant("Conv", INPUT, &[8, 4, 1, 1], &weights);
    let [low, high] = [0.0, 6.0].map(|end| model.scalar(end));
    let x = model.op("Clip", &[&x, &low, &high]);
    let y = model.with_constant("Conv", &x, &[1, 8, 1, 1], &[1.0, 0.1, -0.1, 0.1, -0.1, 0.1, -0.1, 0.1]);
    model.output(&y);
    let (mut calibration, inputs) = (model.random_inputs(100), model.random_inputs(4));
    calibration.iter_mut().flat_map(|row| &mut row[..AREA]).for_each(|x| *x = x.min(0.1));
    let error = error_on(&model, &compile_on(&model, &calibration, widths(8, 8)), &inputs);
    assert!(error < 3.0, "{error}%");
}

#[test]
fn channels_whose_gates_are_nearly_shut_keep_their_precision() {
    let mut model = Model::new(&[1, 4, 8, 8]);
    let x = model.conv(INPUT, &[8, 4, 1, 1]).add();
    // Both factors are large in most channels, but never in one place.
    let gains = [0.0, 3.0, 3.0, 3.0, 3.0, 3.0, 3.0, 3.0];
    let closing = model.with_constant("Mul", &x, &[8, 1, 1], &gains.map(|gain| -gain));
    let [x, gate] = [("Relu", x), ("Sigmoid", closing)].map(|(op, x)| model.op(op, &[&x]));
    let gated = model.op("Mul", &[&x, &gate]);
    let y = model.with_constant("Conv", &gated, &[1, 8, 1, 1], &[0.01, 1.0, -1.0, 1.0, -1.0, 1.0, -1.0, 1.0]);
    let compiled = compile(model.output(&y), widths(10, 8));
    securely(&compiled.plan, &compiled.weights, &model.random_inputs(1));
    let program = &compiled.plan.program;
    let last = program.nodes.iter().rfind(|node| node.op.name() == "conv").unwrap();
    assert!(program.operand(last).range.level_bits() >= 10, "{program}");
}
