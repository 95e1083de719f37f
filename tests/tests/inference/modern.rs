//! Normalization, smooth activations, several inputs and integer operators.

use crate::harness::{Folder, by_tract, compile, flat, in_the_clear, securely, widths};
use crate::support::{INPUT, Model};
use tract_onnx::pb::tensor_proto::DataType;
use ufo_io::data::npy_bytes_f32;
use ufo_ir::cost::Costs;
use ufoc::{Backend, Compiled, Options};

/// The secure answers' relative error against tract.
fn error(model: &Model, compiled: &Compiled, inputs: &[Vec<f32>]) -> f32 {
    let expected = by_tract(model, inputs);
    let found = Vec::from_iter(securely(&compiled.plan, &compiled.weights, inputs).iter().flat_map(flat));
    assert_eq!(found.len(), expected.len());
    let squared: f32 = found.iter().zip(&expected).map(|(a, b)| (a - b).powi(2)).sum();
    (squared / expected.iter().map(|x| x * x).sum::<f32>()).sqrt()
}

#[test]
fn a_reciprocal_root_is_as_exact_for_one_step_as_for_the_whole_range() {
    let mut model = Model::new(&[1, 64]);
    let y = model.op("LpNormalization", &[INPUT]);
    let mut options = widths(10, 10);
    options.input_range = Some((-2040.0, 2040.0));
    let folder = Folder::new();
    let spike =
        |at: usize| Vec::from_iter((0..64).map(|column| if column == at % 64 { 1000.0 } else { 0.0 }));
    std::fs::write(folder.path("x.npy"), npy_bytes_f32(&[96, 64], &Vec::from_iter((0..96).flat_map(spike))))
        .unwrap();
    options.calib = Some(folder.path("x.npy"));
    let compiled = ufoc::compile(model.output(&y).save().path(), &options).unwrap();
    // Whole numbers are the input's own steps, so nothing else rounds.
    for (size, count) in [(1.0, 1), (1.0, 3), (2.0, 7), (37.0, 2), (500.0, 33), (2040.0, 64)] {
        let input = Vec::from_iter((0..64).map(|at| if at < count { size } else { 0.0 }));
        let found = flat(&securely(&compiled.plan, &compiled.weights, &[input])[0]);
        assert!(
            (found[0] * (count as f32).sqrt() - 1.0).abs() < 0.006,
            "{count} of {size} give {}",
            found[0]
        );
    }
}

#[test]
fn a_spelled_normalization_and_a_signed_divisor_follow_tract() {
    let mut model = Model::new(&[1, 6, 8]);
    let (axes, two, epsilon) = (model.ints(&[2]), model.scalar(2.0), model.scalar(1e-5));
    let mean = model.op("ReduceMean", &[INPUT, &axes]);
    let centred = model.op("Sub", &[INPUT, &mean]);
    let squares = model.op("Pow", &[&centred, &two]);
    let variance = model.op("ReduceMean", &[&squares, &axes]);
    let variance = model.op("Add", &[&variance, &epsilon]);
    let deviation = model.op("Sqrt", &[&variance]);
    let normal = model.op("Div", &[&centred, &deviation]);
    let away = model.floats(&[6, 1], &[3.0, -3.0, 4.0, -5.0, 9.0, -2.5]);
    let divisor = model.op("Add", &[INPUT, &away]);
    let y = model.op("Div", &[&normal, &divisor]);
    let (compiled, inputs) = (compile(model.output(&y), widths(10, 10)), model.random_inputs(4));
    assert!(error(&model, &compiled, &inputs) < 0.01);
}

#[test]
fn smooth_activations_cost_a_small_multiple_of_a_relu() {
    let measure = |activation: &str| {
        let mut model = Model::new(&[1, 4, 32, 32]);
        model.opset = 20;
        let x = model.conv(INPUT, &[16, 4, 1, 1]).add();
        let x = model.op(activation, &[&x]);
        let y = model.conv(&x, &[16, 16, 1, 1]).add();
        let (compiled, inputs) = (compile(model.output(&y), widths(8, 8)), model.random_inputs(1));
        assert!(error(&model, &compiled, &inputs) < 0.015, "{activation}");
        Costs::of(&compiled.plan).bytes(1).total() as f64
    };
    let relu = measure("Relu");
    for (activation, most) in [("LeakyRelu", 1.7), ("Gelu", 3.0), ("HardSwish", 3.0), ("Tanh", 3.0)] {
        assert!(measure(activation) < most * relu, "{activation}");
    }
}

#[test]
fn a_sign_is_taken_from_the_whole_sum() {
    let mut model = Model::new(&[1, 20]);
    let x = model.dense(INPUT, 20, 200);
    let y = model.op("Sign", &[&x]);
    let (compiled, inputs) = (compile(model.output(&y), widths(10, 10)), model.random_inputs(5));
    assert!(error(&model, &compiled, &inputs) < 0.1, "more than two of a thousand signs are wrong");
}

#[test]
fn normalization_and_upsampling_are_searched_and_trained_on_both_back_ends() {
    let (folder, mut model) = (Folder::new(), Model::new(&[1, 2, 6, 6]));
    let x = model.conv(INPUT, &[4, 2, 3, 3]).add();
    let [gain, bias] = [0.5..1.5, -0.5..0.5].map(|range| model.uniform(&[4], range));
    let x = model.op("InstanceNormalization", &[&x, &gain, &bias]);
    let x = model.op("LeakyRelu", &[&x]);
    let (weights, scales) = (model.weights(&[4, 4, 2, 2], 4), model.floats(&[4], &[1.0, 1.0, 2.0, 2.0]));
    let x = model.node("ConvTranspose", &[&x, &weights]).ints("strides", &[2, 2]).add();
    let x = model.op("Tanh", &[&x]);
    let x = model.node("Resize", &[&x, "", &scales]).text("mode", "linear").add();
    let y = model.conv(&x, &[2, 4, 3, 3]).add();
    let rows = model.output(&y).random_inputs(200);
    std::fs::write(folder.path("x.npy"), npy_bytes_f32(&[200, 2, 6, 6], &rows.concat())).unwrap();
    for linear in [Backend::Ot, Backend::Lattice] {
        let mut options = Options::default();
        (options.linear, options.max_drop, options.training.finetune) =
            (linear, Some(3.0), Some(folder.path("x.npy")));
        options.training.epochs = 1;
        let (compiled, inputs) = (compile(&mut model, options), model.random_inputs(2));
        assert!(error(&model, &compiled, &inputs) < 0.04);
    }
}

#[test]
fn several_inputs_come_by_name_and_keep_their_own_units() {
    let (folder, mut model) = (Folder::new(), Model::new(&[1, 2, 3]));
    let (income, unit) = (model.input("income", &[1, 2]), model.scalar(1e-4));
    let (first, second) = (model.op("Flatten", &[INPUT]), model.op("Mul", &[&income, &unit]));
    let joined = model.node("Concat", &[&first, &second]).int("axis", 1).add();
    let y = model.dense(&joined, 8, 3);
    std::fs::write(folder.path("two.onnx"), model.output(&y).bytes()).unwrap();
    let (signals, incomes) = (model.draw(600, -1.0..1.0), model.draw(200, 1e4..3e4));
    let signal = (INPUT, npy_bytes_f32(&[100, 2, 3], &signals));
    folder.save_arrays("both.npz", &[("income", npy_bytes_f32(&[100, 2], &incomes)), signal.clone()]);
    folder.save_arrays("uneven.npz", &[("income", npy_bytes_f32(&[2, 2], &incomes[..4])), signal.clone()]);
    folder.save_arrays("one.npz", &[signal]);

    let mut options = widths(10, 10);
    options.calib = Some(folder.path("both.npz"));
    let compiled = ufoc::compile(&folder.path("two.onnx"), &options).unwrap();
    let rows = Vec::from_iter(signals.chunks(6).zip(incomes.chunks(2)).map(|(a, b)| [a, b].concat()));
    assert!(error(&model, &compiled, &rows[..20]) < 0.01);
    compiled.save(&folder.path("plan.bin")).unwrap();
    folder.succeed("ufo-run plan.bin --clear --input both.npz --output y.npy");
    let expected =
        Vec::from_iter(in_the_clear(&compiled.plan, &compiled.weights, &rows).iter().flat_map(flat));
    assert!(folder.read("y.npy") == npy_bytes_f32(&[100, 3], &expected));
    for (data, phrase) in
        [("one.npz", "no array named `income`"), ("uneven.npz", "as many"), ("seven.png", "numpy.savez")]
    {
        assert!(folder.fail(1, &format!("ufo-run plan.bin --input {data}")).contains(phrase), "{data}");
    }
}

#[test]
fn integer_operators_give_the_values_that_they_define() {
    let mut model = Model::new(&[1, 2, 1, 2]);
    let [step, half, quarter] = [1.0, 0.5, 0.25].map(|step| model.scalar(step));
    let [zero, middle] = [0, 100].map(|zero| model.raw(&[], DataType::Uint8, vec![zero]));
    let (steps, none) = (model.floats(&[2], &[1.0, 0.5]), model.raw(&[2], DataType::Int8, vec![0, 0]));
    let weights = model.raw(&[2, 2, 1, 1], DataType::Int8, [1i8, -2, 3, 4].map(|x| x as u8).to_vec());
    let bias = model.raw(&[2], DataType::Int32, [4i32, -8].iter().flat_map(|x| x.to_le_bytes()).collect());
    let x = model.op("QuantizeLinear", &[INPUT, &half, &middle]);
    let y = model.op("QLinearConv", &[&x, &half, &middle, &weights, &steps, &none, &quarter, &middle, &bias]);
    let sum = model
        .node("QLinearAdd", &[&y, &quarter, &middle, &x, &half, &middle, &step, &zero])
        .domain("com.microsoft")
        .add();
    let y = model.op("DequantizeLinear", &[&sum, &step, &zero]);
    let compiled = ufoc::compile(model.output(&y).save().path(), &Options::default()).unwrap();
    // x₀ − 2x₁ + 2 is 0 and 7, and (3x₀ + 4x₁)/2 − 2 is 5 and −2.5; each gets its channel of x added.
    assert_eq!(
        flat(&securely(&compiled.plan, &compiled.weights, &[vec![2.0, 1.0, 2.0, -2.0]])[0]),
        [2.0, 8.0, 7.0, 0.0]
    );
}
