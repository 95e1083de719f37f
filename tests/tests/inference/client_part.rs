//! What the client computes in the clear, and embeddings of its ids.

use crate::harness::*;
use crate::support::{INPUT, Model};
use tract_onnx::pb::tensor_proto::DataType;
use ufo_ir::prefix::Operation;
use ufoc::Plan;

fn public_numbers(plan: &Plan) -> Vec<f32> {
    let steps = plan.prefix.iter().flat_map(|prefix| &prefix.steps);
    let constants = steps.filter_map(|step| match &step.operation {
        Operation::Constant(values) => Some(values),
        _ => None,
    });
    constants.flatten().map(|&x| x as f32).collect()
}

fn rows(model: &mut Model, count: usize, map: impl Fn(f32) -> f32) -> Vec<Vec<f32>> {
    model.random_inputs(count).into_iter().map(|row| row.into_iter().map(&map).collect()).collect()
}

/// The logarithm of the first four columns over the last four.
fn log_ratios() -> Model {
    let mut model = Model::new(&[1, 8]);
    let [above, below] =
        model.node("Split", &[INPUT]).int("axis", 1).int("num_outputs", 2).add_with_outputs();
    let ratios = model.op("Div", &[&above, &below]);
    let logarithms = model.op("Log", &[&ratios]);
    let scores = model.two_layers(&logarithms, 4, 3);
    model.output(&scores);
    model
}

#[test]
fn ratios_of_columns_keep_their_precision_over_many_magnitudes() {
    let mut model = log_ratios();
    let [calibration, inputs] = [300, 40].map(|count| rows(&mut model, count, |x| (4.0 * x).exp()));
    assert_right(&model, &calibration, &inputs, 2.0);
}

#[test]
fn an_undefined_value_is_a_warning_on_the_client_and_no_failure() {
    let (mut model, folder) = (log_ratios(), Folder::new());
    let calibration = rows(&mut model, 100, f32::exp);
    folder.save_model(&model, &calibration);
    folder.succeed("ufoc model.onnx -o plan.bin --calib x.npy");
    folder.save_model(&model, &[vec![0.0, 0.0, -1.0, 1.0, 1.0, 0.0, 1.0, 0.0]]);
    assert!(folder.remarks("ufo-run plan.bin --input x.npy").contains("warning:"));
}

#[test]
fn a_series_is_normalized_by_its_own_mean_and_deviation() {
    let mut model = Model::new(&[1, 16]);
    let axes = model.ints(&[1]);
    let mean = model.op("ReduceMean", &[INPUT, &axes]);
    let centred = model.op("Sub", &[INPUT, &mean]);
    let length = model.op("ReduceL2", &[&centred, &axes]);
    let normalized = model.op("Div", &[&centred, &length]);
    let scores = model.two_layers(&normalized, 16, 3);
    model.output(&scores);
    let (calibration, at_another_level) =
        (model.random_inputs(300), rows(&mut model, 40, |x| 900.0 + 50.0 * x));
    assert_right(&model, &calibration, &at_another_level, 2.0);
}

#[test]
fn weights_become_public_only_up_to_a_named_node() {
    let (mut model, folder, weights) = (Model::new(&[1, 2]), Folder::new(), [0.37, -1.21, 0.83, 0.59]);
    let front = model.with_constant("MatMul", INPUT, &[2, 2], &weights);
    let front = model.op("Tanh", &[&front]);
    let scores = model.two_layers(&front, 2, 3);
    let calibration = model.output(&scores).random_inputs(100);
    folder.save_model(&model, &calibration);
    let compiled = |flags: &str| {
        let summary = folder.remarks(&format!("ufoc model.onnx -o plan.bin --calib x.npy{flags}"));
        (public_numbers(&Plan::load(&folder.path("plan.bin")).unwrap()), summary)
    };
    assert!(compiled("").0.is_empty());
    let (public, summary) = compiled(" --public-until tanh1");
    assert!(
        weights.iter().all(|weight| public.contains(weight)) && summary.contains("constant0"),
        "{summary}"
    );
    assert!(folder.fail(1, "ufoc model.onnx -o plan.bin --public-until tanh7").contains("tanh7"));
}

#[test]
fn a_vector_that_scales_the_input_stays_secret() {
    let mut model = Model::new(&[1, 3]);
    let scaled = model.with_constant("Mul", INPUT, &[3], &[0.37, -1.21, 0.83]);
    let magnitudes = model.op("Abs", &[&scaled]);
    let scores = model.two_layers(&magnitudes, 3, 3);
    model.output(&scores);
    assert!(!public_numbers(&compile(&mut model, widths(8, 8)).plan).contains(&0.37));
}

const VOCABULARY: i64 = 5000;

fn embedding() -> Model {
    let mut model = Model::new(&[1, 6]);
    model.set_input_type(DataType::Int64);
    let table = model.uniform(&[VOCABULARY, 8], -1.0..1.0);
    let vectors = model.op("Gather", &[&table, INPUT]);
    let scores = model.two_layers(&vectors, 48, 3);
    model.output(&scores);
    model
}

#[test]
fn an_embedding_serves_ids_that_calibration_never_saw() {
    let mut model = embedding();
    let calibration = rows(&mut model, 300, |x| (100.0 * (x + 2.0)).floor());
    let mut inputs = rows(&mut model, 40, |x| (1000.0 * (x + 3.0)).floor());
    inputs[0] = vec![0.0, 4999.0, -1.0, -5000.0, 4095.0, 4096.0];
    assert!(public_numbers(&assert_right(&model, &calibration, &inputs, 3.0).plan).len() < 8);
}

#[test]
fn an_id_beyond_the_vocabulary_is_a_warning_on_the_client() {
    let (mut model, folder) = (embedding(), Folder::new());
    let calibration = rows(&mut model, 100, |x| (100.0 * (x + 2.0)).floor());
    folder.save_model(&model, &calibration);
    folder.succeed("ufoc model.onnx -o plan.bin --calib x.npy");
    assert!(!folder.remarks("ufo-run plan.bin --clear --input x.npy").contains("warning:"));
    folder.save_model(&model, &[vec![1.0, 2.0, 3.0, 4.0, 5.0, VOCABULARY as f32]]);
    assert!(folder.remarks("ufo-run plan.bin --input x.npy").contains("warning:"));
}

/// Each case is an input, and what the client's part must make of it.
fn assert_client_computes(mut model: Model, last: &str, cases: &[[&[f32]; 2]]) {
    let width = cases[0][1].len() as i64;
    let scores = model.two_layers(last, width, 3);
    model.output(&scores);
    let mut options = widths(8, 8);
    options.public_until = vec![last.into()];
    let prefix = compile(&mut model, options).plan.prefix.unwrap();
    for [input, expected] in cases {
        let found = prefix.run(input);
        assert!(found.iter().zip(*expected).all(|(x, right)| (x - right).abs() < 1e-4), "{found:?}");
    }
}

#[test]
fn whole_powers_of_negative_numbers_and_of_zero_are_right() {
    let mut model = Model::new(&[1, 4]);
    let powers = model.with_constant("Pow", INPUT, &[4], &[0.0, 2.0, 3.0, 17.0]);
    let cases: [[&[f32]; 2]; 2] = [
        [&[-2.0, -0.5, -2.0, -1.0], &[1.0, 0.25, -8.0, -1.0]],
        [&[0.0, 0.0, 2.0, 1.0], &[1.0, 0.0, 8.0, 1.0]],
    ];
    assert_client_computes(model, &powers, &cases);
}

#[test]
fn a_table_that_an_argmax_picks_from_is_no_list_of_labels_if_the_model_goes_on() {
    let mut model = Model::new(&[1, 3]);
    let (order, rows) = (model.ints(&[2, 0, 1]), model.floats(&[3, 1], &[1.5, 2.5, 3.5]));
    let best = model.node("ArgMax", &[INPUT]).int("axis", 1).int("keepdims", 0).add();
    let place = model.op("Gather", &[&order, &best]);
    let row = model.op("Gather", &[&rows, &place]);
    assert_client_computes(model, &row, &[[&[1.0, 0.0, 0.0], &[3.5]], [&[0.0, 1.0, 0.0], &[1.5]]]);
}

#[test]
fn a_constant_that_differs_along_the_first_axis_shows_that_it_is_no_batch() {
    let mut model = Model::new(&[2, 2]);
    let masked = model.with_constant("Mul", INPUT, &[2, 2], &[1.0, 0.0, 0.0, 1.0]);
    let (floors, folder) = (model.op("Floor", &[&masked]), Folder::new());
    std::fs::write(folder.path("model.onnx"), model.output(&floors).bytes()).unwrap();
    std::fs::write(folder.path("x.csv"), "1.5,1.5,2.5,2.5\n").unwrap();
    folder.succeed(&format!("ufoc model.onnx -o plan.bin --public-until {floors}"));
    folder.succeed("ufo-run plan.bin --clear --input x.csv --output y.csv");
    let text = String::from_utf8(folder.read("y.csv")).unwrap();
    let found = text.lines().nth(1).unwrap().split(',').map(|cell| cell.parse::<f32>().unwrap().round());
    assert_eq!(Vec::from_iter(found), [1.0, 0.0, 0.0, 2.0]);
}

#[test]
fn integers_that_tie_are_neither_less_nor_greater() {
    // Of these twelve, eight tie with their limits, three are above, and the last is below.
    for (op_type, holds) in [("Less", 1), ("GreaterOrEqual", 11)] {
        let (mut model, folder) = (Model::new(&[3, 2, 2]), Folder::new());
        model.set_input_type(DataType::Int8);
        let limits = model.raw(&[3, 2, 2], DataType::Int8, [-2i8, -1, 0, 1].map(i8::cast_unsigned).repeat(3));
        let result = model.op(op_type, &[INPUT, &limits]);
        std::fs::write(folder.path("model.onnx"), model.output(&result).bytes()).unwrap();
        std::fs::write(folder.path("x.csv"), "-1,-1,0,1,-1,-1,0,1,-1,-1,0,0\n").unwrap();
        folder.succeed("ufoc model.onnx -o plan.bin --input-range=-1,2");
        folder.succeed("ufo-run plan.bin --clear --input x.csv --output y.csv");
        let text = String::from_utf8(folder.read("y.csv")).unwrap();
        assert_eq!(text.matches("true").count(), holds, "{text}");
    }
}

#[test]
fn the_clients_part_can_be_left_to_the_protocol() {
    let (mut model, folder) = (Model::new(&[1, 4]), Folder::new());
    let bent = model.op("Tanh", &[INPUT]);
    let scores = model.two_layers(&bent, 4, 3);
    let rows = model.output(&scores).random_inputs(100);
    folder.save_model(&model, &rows);
    for (flags, has_part) in [("", true), ("--disable prefix", false)] {
        folder.succeed(&format!("ufoc model.onnx --calib x.npy --strict {flags}"));
        assert_eq!(Plan::load(&folder.path("plan.bin")).unwrap().prefix.is_some(), has_part);
    }
}

#[test]
fn each_open_input_gets_its_shape_by_name() {
    let (mut model, folder) = (Model::new(&[1, -1]), Folder::new());
    let other = model.input("other", &[1, 1, -1]);
    let other = model.op("Flatten", &[&other]);
    let both = model.node("Concat", &[INPUT, &other]).int("axis", 1).add();
    let scores = model.two_layers(&both, 7, 3);
    std::fs::write(folder.path("model.onnx"), model.output(&scores).bytes()).unwrap();
    let missing = folder.fail(1, "ufoc model.onnx --input-shape input=1,3");
    assert!(missing.contains("--input-shape other="), "{missing}");
    assert!(folder.fail(1, "ufoc model.onnx --input-shape absent=1,3").contains("names \"absent\""));
    folder.succeed("ufoc model.onnx --input-shape other=1,1,4 --input-shape input=1,3");
    let parts = Plan::load(&folder.path("plan.bin")).unwrap().input.parts;
    assert_eq!(Vec::from_iter(parts.into_iter().map(|part| part.dims)), [vec![3], vec![1, 4]]);
}
