//! Norms, attention and GELU, from ONNX to two parties.

use crate::harness::*;
use crate::support::{INPUT, Model};
use ufo_ir::matmul::Triples;
use ufo_ir::program::Op;
use ufoc::{Backend, Compiled, Options};

const TOKENS: i64 = 8;
const FEATURES: i64 = 6;
const WIDTH: i64 = 24;
const HEADS: i64 = 3;

fn linear(model: &mut Model, x: &str, inputs: i64, outputs: i64) -> String {
    let (weights, bias) =
        (model.weights(&[inputs, outputs], 2 * inputs), model.uniform(&[outputs], -0.1..0.1));
    let product = model.op("MatMul", &[x, &weights]);
    model.op("Add", &[&product, &bias])
}

fn norm(model: &mut Model, x: &str, gains: &[f32]) -> String {
    let (gains, bias) = (model.floats(&[WIDTH], gains), model.uniform(&[WIDTH], -0.1..0.1));
    model.op("LayerNormalization", &[x, &gains, &bias])
}

fn attention(model: &mut Model, x: &str, is_causal: bool) -> String {
    let [q, k, v] = [[0, 2, 1, 3], [0, 2, 3, 1], [0, 2, 1, 3]].map(|perm| {
        let (projected, dims) =
            (linear(model, x, WIDTH, WIDTH), model.ints(&[1, TOKENS, HEADS, WIDTH / HEADS]));
        let heads = model.op("Reshape", &[&projected, &dims]);
        model.node("Transpose", &[&heads]).ints("perm", &perm).add()
    });
    let (scores, root) = (model.op("MatMul", &[&q, &k]), model.scalar(((WIDTH / HEADS) as f32).sqrt()));
    let mut scores = model.op("Div", &[&scores, &root]);
    if is_causal {
        let mask = (0..TOKENS * TOKENS).map(|at| if at % TOKENS > at / TOKENS { f32::MIN } else { 0.0 });
        scores = model.with_constant("Add", &scores, &[TOKENS, TOKENS], &Vec::from_iter(mask));
    }
    let shares = model.node("Softmax", &[&scores]).int("axis", -1).add();
    let (means, dims) = (model.op("MatMul", &[&shares, &v]), model.ints(&[1, TOKENS, WIDTH]));
    let means = model.node("Transpose", &[&means]).ints("perm", &[0, 2, 1, 3]).add();
    let joined = model.op("Reshape", &[&means, &dims]);
    linear(model, &joined, WIDTH, WIDTH)
}

fn gelu(model: &mut Model, x: &str) -> String {
    let scaled = model.with_constant("Div", x, &[], &[std::f32::consts::SQRT_2]);
    let erf = model.op("Erf", &[&scaled]);
    let doubled = model.with_constant("Add", &erf, &[], &[1.0]);
    let share = model.with_constant("Mul", &doubled, &[], &[0.5]);
    model.op("Mul", &[x, &share])
}

/// One block with its norms in front, on a stream whose first two channels are `outliers` times the others.
fn block(outliers: f32, is_causal: bool) -> Model {
    let mut model = Model::new(&[1, TOKENS, FEATURES]);
    let of_channel = |first: [f32; 2], rest: f32| [&first[..], &[rest; WIDTH as usize - 2]].concat();
    let gains = of_channel([0.05; 2], (1.0 + outliers * outliers * 2.0 / WIDTH as f32).sqrt());
    let (embedded, positions) =
        (linear(&mut model, INPUT, FEATURES, WIDTH), model.uniform(&[TOKENS, WIDTH], -0.5..0.5));
    let placed = model.op("Add", &[&embedded, &positions]);
    let stream = model.with_constant("Add", &placed, &[WIDTH], &of_channel([outliers, -0.8 * outliers], 0.0));
    let normal = norm(&mut model, &stream, &gains);
    let attended = attention(&mut model, &normal, is_causal);
    let stream = model.op("Add", &[&stream, &attended]);
    let normal = norm(&mut model, &stream, &gains);
    let hidden = linear(&mut model, &normal, WIDTH, 2 * WIDTH);
    let hidden = gelu(&mut model, &hidden);
    let fed = linear(&mut model, &hidden, 2 * WIDTH, WIDTH);
    let stream = model.op("Add", &[&stream, &fed]);
    let normal = norm(&mut model, &stream, &gains);
    let result = linear(&mut model, &normal, WIDTH, 4);
    model.output(&result);
    model
}

fn count(compiled: &Compiled, is_wanted: fn(&Op) -> bool) -> usize {
    compiled.plan.program.nodes.iter().filter(|node| is_wanted(&node.op)).count()
}

#[test]
fn a_block_survives_channels_hundreds_of_times_the_others() {
    for (outliers, is_causal) in [(0.0, true), (200.0, false)] {
        let mut model = block(outliers, is_causal);
        let (calibration, inputs) = (model.random_inputs(200), model.random_inputs(32));
        let compiled = assert_right(&model, &calibration, &inputs, 3.0);
        assert_eq!(count(&compiled, |op| matches!(op, Op::MatMul(_))), 2);
        assert_eq!(count(&compiled, |op| matches!(op, Op::SmoothRelu(_))), 1);
        assert_eq!(count(&compiled, |op| matches!(op, Op::Lookup(_))), 0);
    }
}

#[test]
fn without_lattices_or_passes_attention_gives_the_same_kind_of_answer() {
    let mut model = block(0.0, true);
    let (calibration, inputs) = (model.random_inputs(100), model.random_inputs(8));
    let mut options: Options = widths(10, 10);
    options.linear = Backend::Ot;
    let compiled = compile_on(&model, &calibration, options);
    assert_eq!(count(&compiled, |op| *op == Op::MatMul(Triples::Ot)), 2);
    assert!(error_on(&model, &compiled, &inputs) < 3.0);
    let answers = in_the_clear(&compiled.plan, &compiled.weights, &inputs[..1]);
    assert!(securely(&compiled.stages[0].plan, &compiled.weights, &inputs[..1]) == answers);
}

#[test]
fn a_norm_is_right_for_positions_of_any_size_and_mean() {
    let mut model = Model::new(&[1, TOKENS, FEATURES]);
    let (weights, gains) = (model.uniform(&[FEATURES, WIDTH], 0.0..1.0), [1.0; WIDTH as usize]);
    let stream = model.op("MatMul", &[INPUT, &weights]);
    let normal = norm(&mut model, &stream, &gains);
    model.output(&normal);
    let [calibration, inputs] = [300, 32].map(|count| {
        let mut rows = model.random_inputs(count);
        rows.iter_mut().flat_map(|row| &mut row[..FEATURES as usize]).for_each(|x| *x *= 10.0);
        rows
    });
    assert_right(&model, &calibration, &inputs, 3.0);
}

#[test]
fn a_channel_that_slept_through_calibration_keeps_its_range() {
    let mut model = Model::new(&[1, TOKENS, FEATURES]);
    // The first channel reads the first feature alone, which calibration holds far below zero.
    let mut weights = model.draw(FEATURES * WIDTH, -1.5..1.5);
    weights[..WIDTH as usize].fill(0.0);
    weights.iter_mut().step_by(WIDTH as usize).for_each(|weight| *weight = 0.0);
    weights[0] = 3.0;
    let hidden = model.with_constant("MatMul", INPUT, &[FEATURES, WIDTH], &weights);
    let hidden = gelu(&mut model, &hidden);
    let result = linear(&mut model, &hidden, WIDTH, 4);
    model.output(&result);
    let [calibration, inputs] = [(200, -1.0), (32, 1.0)].map(|(count, first)| {
        let mut rows = model.random_inputs(count);
        rows.iter_mut().flat_map(|row| row.iter_mut().step_by(FEATURES as usize)).for_each(|x| *x = first);
        rows
    });
    assert!(error_on(&model, &compile_on(&model, &calibration, widths(8, 8)), &inputs) < 3.0);
}
