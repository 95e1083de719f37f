//! Outputs that give a decision and no score.

use crate::harness::*;
use crate::support::{INPUT, Model};
use ufo_ir::program::Program;

/// The number of values that the client learns.
fn revealed(program: &Program) -> usize {
    program.outputs().map(|value| program[value].shape.volume()).sum()
}

fn share_equal_to_tract(model: &mut Model) -> (f32, usize) {
    let (compiled, inputs) = (compile(model, widths(12, 12)), model.random_inputs(100));
    securely(&compiled.plan, &compiled.weights, &inputs[..4]);
    let found =
        Vec::from_iter(in_the_clear(&compiled.plan, &compiled.weights, &inputs).iter().flat_map(flat));
    let equal = found.iter().zip(by_tract(model, &inputs)).filter(|(found, wanted)| *found == wanted).count();
    (equal as f32 / found.len() as f32, revealed(&compiled.plan.program))
}

#[test]
fn top_k_reveals_only_the_places() {
    for (count, largest) in [(1, 1), (3, 1), (3, 0), (7, 1)] {
        let mut model = Model::new(&[1, 8]);
        let (scores, k) = (model.dense(INPUT, 8, 7), model.ints(&[count]));
        let [_, places] = model.node("TopK", &[&scores, &k]).int("largest", largest).add_with_outputs();
        let (share, revealed) = share_equal_to_tract(model.output(&places));
        assert!(
            share > 0.97 && revealed == count as usize,
            "{share} are right, of {revealed} for k = {count}"
        );
    }
}

#[test]
fn top_k_gives_equal_scores_in_their_order() {
    let mut model = Model::new(&[1, 4]);
    let (scores, k) = (model.with_constant("MatMul", INPUT, &[4, 5], &[0.5; 20]), model.ints(&[3]));
    let [_, places] = model.node("TopK", &[&scores, &k]).add_with_outputs();
    let compiled = compile(model.output(&places), widths(8, 8));
    for answer in securely(&compiled.plan, &compiled.weights, &model.random_inputs(3)) {
        assert_eq!(flat(&answer), [0.0, 1.0, 2.0]);
    }
}

#[test]
fn a_threshold_reveals_one_bit() {
    for op_type in ["Greater", "GreaterOrEqual", "Less", "LessOrEqual"] {
        let mut model = Model::new(&[1, 8]);
        let score = model.dense(INPUT, 8, 1);
        let probability = model.op("Sigmoid", &[&score]);
        let decision = model.with_constant(op_type, &probability, &[], &[0.7]);
        let (share, revealed) = share_equal_to_tract(model.output(&decision));
        assert!(share > 0.97 && revealed == 1, "{op_type}: {share} are right, of {revealed}");
    }
}
