//! Tables, from a CSV file to a CSV file, and the operators that scikit-learn's exporter writes.

use crate::harness::*;
use crate::support::{INPUT, Model};
use std::fmt::Write;

const ML: &str = "ai.onnx.ml";

/// Fills in 40 for a missing age, and gives the second class to those over 50.
fn pipeline() -> Model {
    let mut model = Model::new(&[-1, 2]);
    let imputer = model.node("Imputer", &[INPUT]).domain(ML).float("replaced_value_float", f32::NAN);
    let filled = imputer.floats("imputed_value_floats", &[40.0, 30_000.0]).add();
    let scaler = model.node("Scaler", &[&filled]).domain(ML).floats("offset", &[50.0, 30_000.0]);
    let scaled = scaler.floats("scale", &[0.1, 1e-4]).add();
    let [label, probabilities] = model
        .node("LinearClassifier", &[&scaled])
        .domain(ML)
        .floats("coefficients", &[-1.0, 0.0, 1.0, 0.0])
        .floats("intercepts", &[0.0, 0.0])
        .texts("classlabels_strings", &["young, \"ish\"", "=old"])
        .text("post_transform", "LOGISTIC")
        .add_with_outputs();
    model.output(&label).output(&probabilities);
    model
}

fn compiled_pipeline() -> Folder {
    let (folder, mut table) = (Folder::new(), String::from("age,income\n"));
    (0..120).for_each(|row| writeln!(table, "{},{}", 20 + row % 60, 500 * row).unwrap());
    std::fs::write(folder.path("model.onnx"), pipeline().bytes()).unwrap();
    std::fs::write(folder.path("calib.csv"), table).unwrap();
    folder.succeed("ufoc model.onnx -o plan.bin --calib calib.csv");
    folder
}

#[test]
fn a_pipeline_answers_a_table_with_its_class_names_as_text() {
    let folder = compiled_pipeline();
    std::fs::write(folder.path("x.csv"), "income,age\n1000,70\n2000,30\n3000,\n").unwrap();
    assert!(folder.fail(1, "ufo-run plan.bin --input x.csv").contains("--allow-missing"));
    folder.succeed("ufo-run plan.bin --input x.csv --allow-missing --output y.csv");
    let text = String::from_utf8(folder.read("y.csv")).unwrap();
    let young = "\"young, \"\"ish\"\"\",";
    assert_eq!(text.lines().count(), 4, "{text}");
    for (line, (name, age)) in text.lines().skip(1).zip([("'=old,", 70f32), (young, 30.0), (young, 40.0)]) {
        let old: f32 = line.rsplit(',').next().unwrap().parse().unwrap();
        assert!(
            line.starts_with(name) && (old - 1.0 / (1.0 + (5.0 - age / 10.0).exp())).abs() < 0.01,
            "{line}"
        );
    }
}

#[test]
fn a_pipeline_can_reveal_its_label_alone() {
    let folder = compiled_pipeline();
    folder.succeed("ufoc model.onnx -o plan.bin --calib calib.csv --reveal label");
    assert!(!folder.succeed("ufoc inspect plan.bin").contains("= reveal %"));
    assert!(folder.succeed("ufoc eval plan.bin --model model.onnx --data calib.csv").contains("agreement"));
    std::fs::write(folder.path("x.csv"), "income,age\n1000,70\n2000,30\n").unwrap();
    folder.succeed("ufo-run plan.bin --input x.csv --output y.csv");
    let text = String::from_utf8(folder.read("y.csv")).unwrap();
    assert_eq!(Vec::from_iter(text.lines().skip(1)), ["'=old", "\"young, \"\"ish\"\"\""]);
}

#[test]
fn trees_are_refused_by_name() {
    let (mut model, folder) = (Model::new(&[1, 2]), Folder::new());
    let result = model.node("TreeEnsembleRegressor", &[INPUT]).domain(ML).add();
    folder.save_model(model.output(&result), &[vec![0.0; 2]]);
    assert!(folder.fail(1, "ufoc model.onnx -o plan.bin").contains("decision trees"));
}

#[test]
fn products_of_secret_features_are_computed() {
    let mut model = Model::new(&[1, 4]);
    let (features, shape, axes) = (model.dense(INPUT, 4, 6), model.ints(&[1, 2, 3]), model.ints(&[2]));
    let triples = model.op("Reshape", &[&features, &shape]);
    let products = model.node("ReduceProd", &[&triples, &axes]).int("keepdims", 0).add();
    let (calibration, inputs) = (model.output(&products).random_inputs(1000), model.random_inputs(40));
    assert_right(&model, &calibration, &inputs, 3.0);
}

#[test]
fn bytes_in_a_short_row_mean_themselves() {
    let (mut model, folder) = (Model::new(&[1, 2]), Folder::new());
    let total = model.with_constant("MatMul", INPUT, &[2, 1], &[1.0, 2.0]);
    folder.save_model(model.output(&total), &[vec![0.0; 2]]);
    let header = "{'descr': '|u1', 'fortran_order': False, 'shape': (50, 2), }\n";
    let file =
        [b"\x93NUMPY\x01\x00", &[header.len() as u8, 0][..], header.as_bytes(), &Vec::from_iter(0..100)];
    std::fs::write(folder.path("x.npy"), file.concat()).unwrap();
    folder.succeed("ufoc model.onnx -o plan.bin --calib x.npy");
    folder.succeed("ufo-run plan.bin --clear --input x.npy --output y.csv");
    let last: f32 = String::from_utf8(folder.read("y.csv")).unwrap().lines().last().unwrap().parse().unwrap();
    assert!((last - (98.0 + 2.0 * 99.0)).abs() < 1.0, "{last}");
}

#[test]
fn a_plan_may_not_make_some_answers_huge_by_a_long_class_name() {
    let mut plan = ufo_ir::Plan::load(&bundled("../tests/fixtures/v3/table.bin")).unwrap();
    let mut verdict = |bytes: usize| {
        for output in &mut plan.outputs {
            if let ufo_ir::format::Classes::Names(names) = &mut output.classes {
                names[1] = "x".repeat(bytes);
            }
        }
        ufo_ir::verify::plan(&plan).map_err(|error| error.to_string())
    };
    assert_eq!(verdict(1024), Ok(()));
    assert!(verdict(1025).unwrap_err().contains("too long"));
}
