//! Training on the bundled digit classifier.

use super::lanes::{LANES, lane};
use super::student::Student;
use super::teacher::Teacher;
use super::*;
use crate::backend::assemble;
use crate::calibrate::Task;
use crate::calibrate::samples::Samples;
use crate::frontend::onnx;
use crate::options::Options;
use crate::quantize::partition::Partition;
use crate::quantize::{Job, Mode};
use std::path::{Path, PathBuf};
use ufo_ir::program::Op;
use ufo_ir::{Weights, clear};

fn bundled(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("../models").join(name)
}

fn options(weight_bits: u32, act_bits: u32) -> Options {
    let mut options =
        Options { weight_bits: Some(weight_bits), act_bits: Some(act_bits), ..Options::default() };
    options.calib = Some(bundled("digits_calibration.npz"));
    (options.training.finetune, options.training.epochs) = (options.calib.clone(), 1);
    options.completed()
}

/// Shows `test` training data of `rows` rows, and the quantized network.
fn with_digits(
    options: &Options,
    rows: usize,
    test: impl FnOnce(Job, &TrainingData, Quantized, Vec<Latent>),
) {
    let mut graph = onnx::import(&bundled("digits.onnx"), None).unwrap();
    let mut samples = Samples::draw(&mut graph, options, &[], &mut Vec::new()).unwrap();
    samples.calibration.truncate(64);
    let partition = Partition::new(&graph);
    let job = Job {
        cache: None,
        graph: &graph,
        partition: &partition,
        samples: &samples,
        labels: &[],
        options,
        mode: Mode::Fixed,
        task: Task::Classes,
    };
    let mut data = TrainingData::open(job, &mut Vec::new()).unwrap().unwrap();
    data.training.truncate(rows);
    let (start, latents) =
        crate::quantize::quantize_with_latents(job, &crate::quantize::uniform(job)).unwrap();
    test(job, &data, start, latents);
}

#[test]
fn the_forward_pass_is_the_interpreter_bit_for_bit() {
    for (bits, fits_floats) in [(3, true), (12, false)] {
        let options = options(bits, bits + u32::from(fits_floats));
        with_digits(&options, BATCH, |job, data, start, latents| {
            let mut trainer = Trainer::new(data, &start, &latents).unwrap();
            trainer.step(0).unwrap();
            let (network, student) = (&trainer.network, Student::new(&trainer.network));
            assert_eq!(student.fits_floats, fits_floats);
            let proven = ranges::prove(network.clone()).unwrap();
            let stages = assemble::stages(job.target(), &proven.program, &proven.weights);
            let plan = stages.unwrap().pop().unwrap().plan;
            let inputs = data.inputs(&[0, 1, 2, 3], Some([0, 0])).unwrap();
            let values = student.forward(&inputs);
            for at in 0..LANES {
                let (input, _) = plan.encode(&Vec::from_iter(lane(&inputs, at))).unwrap();
                let outputs = clear::Interpreter::new(&network.program, &network.weights).trace(
                    &input,
                    |value, expected| {
                        let is_term = matches!(network.program[value].op, Op::Linear(_) | Op::Add);
                        let found = lane(&values[value.index()], at);
                        assert!(is_term || found.eq(expected.iter().map(|&x| x as f32)), "{value} differs");
                    },
                );
                assert_eq!(outputs, clear::run(&plan.program, &network.weights, &input));
            }
        });
    }
}

#[test]
fn the_teacher_is_the_float_model() {
    let graph = onnx::import(&bundled("digits.onnx"), None).unwrap();
    let inputs =
        Vec::from_iter((0..graph.nodes[0].shape.volume() * LANES).map(|at| (at * at % 97) as f32 / 97.0));
    let output = graph.outputs[0].0;
    let found = Teacher::new(&graph, [output].into_iter()).run(&inputs);
    for at in 0..LANES {
        let expected = graph.run(&Vec::from_iter(lane(&inputs, at))).swap_remove(output);
        assert_eq!(found[output].len(), expected.len() * LANES);
        assert!(
            lane(&found[output], at).zip(expected).all(|(found, expected)| (found - expected).abs() < 1e-3)
        );
    }
}

#[test]
fn training_lowers_the_loss_and_widens_no_range() {
    let mut options = options(2, 4);
    (options.training.epochs, options.linear) = (3, crate::Backend::Ot);
    with_digits(&options, usize::MAX, |_, data, start, latents| {
        assert!(data.held_out.iter().all(|row| !data.training.contains(row)));
        let mut trainer = Trainer::new(data, &start, &latents).unwrap();
        let validation = run(data, &mut trainer, 0, None).unwrap();
        assert!(validation.loss < 0.8, "{validation}");
        // A last epoch that goes wrong loses only itself, also across an interruption.
        trainer.parameters.state().into_iter().for_each(|array| array.fill(0.0));
        trainer.parameters.write(&mut trainer.network);
        assert!(trainer.end_epoch(4).unwrap().loss > 1.0);
        let mut resumed = Trainer::new(data, &start, &latents).unwrap();
        resumed
            .state()
            .into_iter()
            .zip(trainer.state())
            .for_each(|(slot, saved)| slot.copy_from_slice(saved));
        let (epoch, network) = resumed.into_best().unwrap();
        trainer.network = network;
        assert!(epoch < 4 && trainer.validate().unwrap().loss < 0.9);
        let trained = ranges::prove(trainer.network).unwrap();
        assert!(trained.weights.codes != start.weights.codes);
        for (before, after) in start.program.nodes.iter().zip(&trained.program.nodes) {
            assert!(before.range.contains(after.range) && after.ring <= before.ring && after.op == before.op);
        }
    });
}

#[test]
fn steps_that_would_overflow_are_refused() {
    with_digits(&options(3, 4), BATCH, |_, _, start, latents| {
        let (mut parameters, mut network) =
            (parameters::Parameters::new(&start, &latents, &[]), start.clone());
        let most = start.weights.codes.iter().map(Vec::len).max().unwrap();
        let upwards = [vec![vec![-1.0; most]; start.program.nodes.len()]];
        for _ in 0..40 {
            parameters.step(&start.program, &upwards, 1, adam::Schedule { rate: 0.1, pull: 0.0 });
        }
        parameters.write(&mut network);
        assert!(network.weights.codes != start.weights.codes);
        let proven = ranges::prove(network).unwrap().program;
        assert!(
            start
                .program
                .nodes
                .iter()
                .zip(&proven.nodes)
                .all(|(before, after)| before.range.contains(after.range))
        );
    });
}

#[test]
fn a_resumed_run_on_other_threads_ends_with_the_same_weights() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("plan.bin.checkpoint");
    with_digits(&options(2, 4), 6 * BATCH, |_, data, start, latents| {
        let checkpoint = Checkpoint { path: &path, fingerprint: data.fingerprint(&start).unwrap() };
        let mut whole = Trainer::new(data, &start, &latents).unwrap();
        (0..4).for_each(|step| whole.step(step).unwrap());
        checkpoint.save(4, &whole.state()).unwrap();
        (4..6).for_each(|step| whole.step(step).unwrap());

        let mut resumed = rayon::ThreadPoolBuilder::new().num_threads(3).build().unwrap().install(|| {
            let mut resumed = Trainer::new(data, &start, &latents).unwrap();
            assert_eq!(resume(&mut resumed, &checkpoint, &Progress::default()).unwrap(), 4);
            run(data, &mut resumed, 4, None).unwrap();
            resumed
        });
        assert!(resumed.network.weights == whole.network.weights && whole.network.weights != start.weights);
        assert!(resumed.parameters.state() == whole.parameters.state());
    });
}

#[test]
fn only_a_whole_checkpoint_of_the_same_run_is_restored() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("checkpoint");
    let restore = |fingerprint| {
        let mut state = [0.0; 2];
        Checkpoint { path: &path, fingerprint }.restore(&mut [&mut state]).map(|found| (found, state))
    };
    assert_eq!(restore(1).unwrap(), (Found::Nothing, [0.0; 2]));
    Checkpoint { path: &path, fingerprint: 1 }.save(7, &[&mut [0.5, -3.0]]).unwrap();
    #[cfg(unix)]
    assert_eq!(std::os::unix::fs::MetadataExt::mode(&path.metadata().unwrap()) & 0o777, 0o600);
    assert_eq!(restore(1).unwrap(), (Found::Steps(7), [0.5, -3.0]));
    assert_eq!(restore(2).unwrap(), (Found::Unusable, [0.0; 2]));
    let bytes = std::fs::read(&path).unwrap();
    for length in 8..bytes.len() {
        std::fs::write(&path, &bytes[..length]).unwrap();
        assert_eq!(restore(1).unwrap(), (Found::Unusable, [0.0; 2]));
    }
    std::fs::write(&path, "someone's notes").unwrap();
    assert!(restore(1).unwrap_err().to_string().contains("some other file"));
}

#[test]
fn a_run_that_ends_worse_returns_its_start() {
    let folder = tempfile::tempdir().unwrap();
    let mut options = options(4, 6);
    options.training.checkpoint_beside(&folder.path().join("plan.bin"));
    with_digits(&options, BATCH, |_, data, start, latents| {
        // A finished run whose every level is zero.
        let mut ruined = Trainer::new(data, &start, &latents).unwrap();
        ruined.parameters.state().into_iter().for_each(|array| array.fill(0.0));
        ruined.parameters.write(&mut ruined.network);
        ruined.end_epoch(1).unwrap();
        let path = options.training.checkpoint.as_deref().unwrap();
        let checkpoint = Checkpoint { path, fingerprint: data.fingerprint(&start).unwrap() };
        checkpoint.save(data.steps(), &ruined.state()).unwrap();
        let (expected, mut notes): (Weights, _) = (start.weights.clone(), Vec::new());
        let result = finetune(data, (start, latents), &options.training, &mut notes).unwrap();
        assert!(result.weights == expected && notes[0].text.contains("keeps the weights"));
        options.training.remove_checkpoint().unwrap();
        assert!(!path.exists());
    });
}

#[test]
fn too_little_data_is_an_error() {
    let mut options = options(4, 6);
    options.training.finetune_data = Some(bundled("seven.png").as_path().into());
    let error = crate::compile(&bundled("digits.onnx"), &options).err().unwrap();
    assert!(error.to_string().contains("give --finetune at least 40"), "{error}");
}

#[test]
fn the_inputs_that_are_reported_on_neither_train_nor_choose_the_epoch() {
    let (mut options, copy) = (options(4, 6), tempfile::NamedTempFile::with_suffix(".npz").unwrap());
    std::fs::copy(bundled("digits_calibration.npz"), &copy).unwrap();
    for given in [bundled("digits_calibration.npz"), copy.path().into()] {
        options.training.finetune_data = Some(given.as_path().into());
        with_digits(&options, usize::MAX, |job, data, _, _| {
            let (_, held_out) = job.samples.held_out().unwrap();
            let is_seen = |row| data.training.contains(row) || data.held_out.contains(row);
            assert_eq!((data.untouched_rows, data.held_out.len(), data.training.len()), (100, 200, 700));
            assert!(!held_out[..data.untouched_rows].iter().any(is_seen));
        });
    }
}
