//! Seeded random models, through the whole compiler.

use crate::harness::{compile, flat, in_the_clear, securely, widths};
use crate::support::random_model;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng, rngs::StdRng};
use std::panic::catch_unwind;
use ufo_ir::program::Program;
use ufo_ir::{Answer, Network};
use ufoc::{Backend, Pass, Reveal};

fn for_seeds(count: u64, check: fn(u64)) {
    let failed: Vec<u64> = (0..count).filter(|&seed| catch_unwind(|| check(seed)).is_err()).collect();
    assert!(failed.is_empty(), "seeds {failed:?} fail");
}

#[test]
fn secure_equals_clear_at_the_predicted_cost_under_any_passes() {
    for_seeds(96, |seed| {
        let (rng, mut model) = (&mut StdRng::seed_from_u64(seed), random_model(seed));
        let mut options = widths(rng.random_range(2..=8), rng.random_range(2..=8));
        let passes = [Pass::Winograd, Pass::Fuse, Pass::Residual, Pass::Msb, Pass::Reweight];
        options.disable = passes
            .into_iter()
            .enumerate()
            .filter(|(bit, _)| seed >> bit & 1 == 1)
            .map(|(_, pass)| pass)
            .collect();
        options.digit_bits = rng.random::<bool>().then(|| rng.random_range(1..=8));
        options.network = *[Network::LAN, Network::WAN].choose(rng).unwrap();
        options.linear = *[Backend::Ot, Backend::Lattice, Backend::Auto].choose(rng).unwrap();
        let compiled = compile(&mut model, options);
        let mut inputs = model.random_inputs(2);
        inputs[1].iter_mut().for_each(|x| *x *= 1e3);
        let answers = securely(&compiled.plan, &compiled.weights, &inputs);
        for stage in &compiled.stages {
            assert!(
                in_the_clear(&stage.plan, &compiled.weights, &inputs) == answers,
                "{} changes the output",
                stage.name
            );
            let reread: Program = format!("{:#}", stage.plan.program).parse().unwrap();
            assert!(reread == stage.plan.program, "the text form loses something");
        }
    });
}

#[test]
fn ten_bit_plans_follow_tract() {
    for_seeds(150, |seed| {
        let mut model = random_model(1000 + seed);
        let compiled = compile(&mut model, widths(10, 10));
        let inputs = model.random_inputs(4);
        let expected =
            ufoc::frontend::onnx::reference(model.save().path(), None, &inputs).unwrap().concat().concat();
        let found: Vec<f32> =
            in_the_clear(&compiled.plan, &compiled.weights, &inputs).iter().flat_map(flat).collect();
        let norm = |values: &mut dyn Iterator<Item = f32>| values.map(|x| x * x).sum::<f32>().sqrt();
        let (error, size) =
            (norm(&mut found.iter().zip(&expected).map(|(a, b)| a - b)), norm(&mut expected.iter().copied()));
        assert!(
            found.len() == expected.len() && error <= 0.03 * size + 1e-3,
            "error {error} of {size} in\n{}",
            compiled.plan.program
        );
    });
}

#[test]
fn a_quantized_model_needs_no_data_keeps_its_widths_and_is_exact() {
    let mut model = crate::support::Model::new(&[1, 3, 6, 6]);
    let quant = |model: &mut crate::support::Model, x: &str, step: f32, bits: f32, narrow: i64| {
        let [step, zero, bits] = [step, 0.0, bits].map(|constant| model.scalar(constant));
        let node = model.node("Quant", &[x, &step, &zero, &bits]).domain("qonnx.custom_op.general");
        node.int("signed", 1).int("narrow", narrow).add()
    };
    let mut x = quant(&mut model, crate::support::INPUT, 0.25, 4.0, 0);
    for narrow in [0, 1, 0] {
        let weights = model.uniform(&[3, 3, 3, 3], -0.4..0.4);
        let weights = quant(&mut model, &weights, 0.125, 3.0, 1);
        x = model.node("Conv", &[&x, &weights]).ints("pads", &[1; 4]).add();
        x = quant(&mut model, &x, 0.25, 4.0, narrow);
    }
    model.output(&x);
    let (file, inputs) = (model.save(), model.random_inputs(3));
    let compiled = ufoc::compile(file.path(), &ufoc::Options::default()).unwrap();
    let found: Vec<f32> =
        securely(&compiled.plan, &compiled.weights, &inputs).iter().flat_map(flat).collect();
    assert_eq!(found, ufoc::frontend::onnx::reference(file.path(), None, &inputs).unwrap().concat().concat());
    assert!(compiled.plan.program.to_string().contains(" signed=3 digit="), "{}", compiled.plan.program);
}

#[test]
fn a_revealed_label_is_the_first_largest_score() {
    for classes in [2, 3, 10, 17] {
        let mut model = crate::support::Model::new(&[1, classes]);
        let scores = model.op("Relu", &[crate::support::INPUT]);
        model.output(&scores);
        let mut options = widths(8, 8);
        let whole = compile(&mut model, options.clone());
        options.reveal = Reveal::Label;
        let compiled = compile(&mut model, options);
        // All negative scores tie at zero.
        let mut inputs = vec![vec![-1.0; classes as usize]];
        inputs.extend(
            (0..classes).map(|best| {
                (0..classes).map(|class| if class >= best { 1.5 } else { 0.2 }).collect::<Vec<_>>()
            }),
        );
        let expected = in_the_clear(&whole.plan, &whole.weights, &inputs)
            .iter()
            .map(|answer| Answer::Label(answer.top_class()))
            .collect::<Vec<_>>();
        assert_eq!(expected, Vec::from_iter([0].into_iter().chain(0..classes as usize).map(Answer::Label)));
        assert_eq!(securely(&compiled.plan, &compiled.weights, &inputs), expected);
    }
}

#[test]
fn wide_pools_share_their_comparisons_and_keep_their_values() {
    for (kernel, pads, pools) in [(4, [0, 1, 3, 0], 4), (5, [2; 4], 6), (9, [4; 4], 8), (13, [6; 4], 2)] {
        let mut model = crate::support::Model::new(&[1, 2, 9, 11]);
        let pool = model
            .node("MaxPool", &[crate::support::INPUT])
            .ints("kernel_shape", &[kernel; 2])
            .ints("pads", &pads)
            .add();
        let compiled = compile(model.output(&pool), widths(8, 12));
        assert_eq!(compiled.plan.program.to_string().matches("max_pool").count(), pools);
        let inputs = model.random_inputs(2);
        let expected =
            ufoc::frontend::onnx::reference(model.save().path(), None, &inputs).unwrap().concat().concat();
        let found =
            securely(&compiled.plan, &compiled.weights, &inputs).iter().flat_map(flat).collect::<Vec<_>>();
        assert!(found.iter().zip(expected).all(|(found, expected)| (found - expected).abs() < 2e-3));
    }
}

#[test]
fn a_batch_normalization_after_concat_takes_one_requantization() {
    let mut model = crate::support::Model::new(&[1, 2, 4, 4]);
    let first = model.conv(crate::support::INPUT, &[3, 2, 1, 1]).add();
    let first = model.op("Relu", &[&first]);
    let second = model.conv(&first, &[3, 3, 1, 1]).add();
    let joined = model.node("Concat", &[&first, &second]).int("axis", 1).add();
    let normal = model.batch_norm(&joined, 6);
    let active = model.op("Relu", &[&normal]);
    let y = model.conv(&active, &[2, 6, 1, 1]).add();
    let text = compile(model.output(&y), widths(8, 8)).plan.program.to_string();
    assert!(text.matches("= requantize").count() == 3 && !text.contains("= extend"), "{text}");
}
