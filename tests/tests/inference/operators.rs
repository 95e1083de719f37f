//! Small models that each show how one operator is compiled.

use crate::harness::{by_tract, compile, flat, in_the_clear, securely, widths};
use crate::support::{INPUT, Model};
use ufo_ir::Answer;
use ufoc::Reveal;

#[test]
fn a_quantized_model_needs_no_data_keeps_its_widths_and_is_exact() {
    let mut model = Model::new(&[1, 3, 6, 6]);
    let mut x = model.quant(INPUT, 0.25, 4.0, true, false);
    for narrow in [false, true, false] {
        let weights = model.uniform(&[3, 3, 3, 3], -0.4..0.4);
        let weights = model.quant(&weights, 0.125, 3.0, true, true);
        x = model.node("Conv", &[&x, &weights]).ints("pads", &[1; 4]).add();
        x = model.quant(&x, 0.25, 4.0, true, narrow);
    }
    model.output(&x);
    let (file, inputs) = (model.save(), model.random_inputs(3));
    let compiled = ufoc::compile(file.path(), &ufoc::Options::default()).unwrap();
    let found: Vec<f32> =
        securely(&compiled.plan, &compiled.weights, &inputs).iter().flat_map(flat).collect();
    assert_eq!(found, by_tract(&model, &inputs));
    assert!(compiled.plan.program.to_string().contains(" signed=3 digit="), "{}", compiled.plan.program);
}

#[test]
fn a_clip_before_the_inputs_quantizer_keeps_bounds_that_exclude_zero() {
    for (bounds, expected) in [([0.5, 1.5], [0.5, 0.5, 1.0, 1.5]), ([-1.5, -0.5], [-1.5, -0.5, -0.5, -0.5])] {
        let mut model = Model::new(&[1, 4]);
        let [low, high] = bounds.map(|bound| model.scalar(bound));
        let clipped = model.op("Clip", &[INPUT, &low, &high]);
        let y = model.quant(&clipped, 0.25, 8.0, true, false);
        let compiled = ufoc::compile(model.output(&y).save().path(), &ufoc::Options::default()).unwrap();
        let answers = securely(&compiled.plan, &compiled.weights, &[vec![-2.0, 0.0, 1.0, 2.0]]);
        assert_eq!(flat(&answers[0]), expected);
    }
}

#[test]
fn a_revealed_label_is_the_first_largest_score() {
    for classes in [2, 3, 10, 17] {
        let mut model = Model::new(&[1, classes]);
        let scores = model.op("Relu", &[INPUT]);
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
        let mut model = Model::new(&[1, 2, 9, 11]);
        let pool =
            model.node("MaxPool", &[INPUT]).ints("kernel_shape", &[kernel; 2]).ints("pads", &pads).add();
        let compiled = compile(model.output(&pool), widths(8, 12));
        assert_eq!(compiled.plan.program.to_string().matches("max_pool").count(), pools);
        let inputs = model.random_inputs(2);
        let expected = by_tract(&model, &inputs);
        let found =
            securely(&compiled.plan, &compiled.weights, &inputs).iter().flat_map(flat).collect::<Vec<_>>();
        assert_eq!(found.len(), expected.len());
        assert!(found.iter().zip(expected).all(|(found, expected)| (found - expected).abs() < 2e-3));
    }
}

#[test]
fn a_batch_normalization_after_concat_takes_one_requantization() {
    let mut model = Model::new(&[1, 2, 4, 4]);
    let first = model.conv(INPUT, &[3, 2, 1, 1]).add();
    let first = model.op("Relu", &[&first]);
    let second = model.conv(&first, &[3, 3, 1, 1]).add();
    let joined = model.node("Concat", &[&first, &second]).int("axis", 1).add();
    let normal = model.batch_norm(&joined, 6);
    let active = model.op("Relu", &[&normal]);
    let y = model.conv(&active, &[2, 6, 1, 1]).add();
    let text = compile(model.output(&y), widths(8, 8)).plan.program.to_string();
    assert!(text.matches("= requantize").count() == 3 && !text.contains("= extend"), "{text}");
}

#[test]
fn a_softmax_of_coarse_scores_is_refused() {
    let mut model = Model::new(&[1, 4]);
    let shares = model.op("Softmax", &[INPUT]);
    let mut options = ufoc::Options::default();
    options.input_range = Some((0.0, 10_000.0));
    let error = ufoc::compile(model.output(&shares).save().path(), &options).err().unwrap();
    assert!(error.to_string().contains("too coarse"), "{error}");
}
