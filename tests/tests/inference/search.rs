//! `--budget` and `--max-drop`.

use crate::harness::{Folder, by_tract, compile, widths};
use crate::support::{INPUT, Model};
use ufo_io::data::npy_bytes_i64;
use ufo_ir::format::top_class;
use ufoc::Options;

const COMPILE: &str = "ufoc digits.onnx --calib digits_calibration.npz --report report.json";

#[test]
fn an_impossible_budget_names_the_smallest_and_that_one_really_fits() {
    let folder = Folder::new();
    let message = folder.fail(1, &format!("{COMPILE} --budget 100KB"));
    let smallest = message.trim().rsplit(' ').next().unwrap();
    folder.succeed(&format!("{COMPILE} --budget {smallest} --sensitivity hessian-trace"));
    folder.succeed("ufo-run plan.bin --stats stats.json");
    let sent = folder.json("stats.json")["bytes"]["total"].as_f64().unwrap();
    assert!(
        sent <= 1e6 * smallest.trim_end_matches("MB").parse::<f64>().unwrap(),
        "{sent} bytes, for {smallest}"
    );
}

#[test]
fn a_budget_is_spent_better_than_uniform_widths_spend_it() {
    let folder = Folder::new();
    folder.succeed(&format!("{COMPILE} --weight-bits 3 --act-bits 6"));
    let uniform = folder.json("report.json");
    folder.succeed(&format!("{COMPILE} --budget {}B", uniform["predicted_bytes"]["total"]));
    let chosen = folder.json("report.json");
    let figures = |report: &serde_json::Value| {
        (
            report["predicted_bytes"]["total"].as_f64().unwrap(),
            report["accuracy"]["relative_error"].as_f64().unwrap(),
        )
    };
    let (chosen_figures, uniform) = (figures(&chosen), figures(&uniform));
    assert!(
        chosen_figures.0 <= uniform.0 && chosen_figures.1 < uniform.1,
        "{chosen_figures:?} against {uniform:?}"
    );
    for layer in chosen["choices"].as_array().unwrap() {
        assert!(
            layer["sensitivity"].as_f64() > Some(0.0)
                && layer["options"][layer["taken"].as_u64().unwrap() as usize].is_object()
        );
    }
}

#[test]
fn a_tolerance_takes_the_cheapest_plan_that_passed_and_says_how_sure_it_is() {
    let folder = Folder::new();
    let printed = folder.succeed(&format!("{COMPILE} --max-drop 3 --range-flag off"));
    assert!(printed.replace('\n', " ").contains("with 90% confidence"), "{printed}");
    let report = folder.json("report.json");
    let trials = report["trials"].as_array().unwrap();
    let passed = trials.iter().filter(|trial| trial["accepted"] == true);
    let cheapest = passed.filter_map(|trial| trial["cold_bytes"].as_u64()).min().unwrap();
    let taken = trials.iter().find(|trial| trial["chosen"] == true).unwrap();
    assert!(taken["accepted"] == true && taken["cold_bytes"] == report["predicted_bytes"]["total"]);
    assert!(taken["cold_bytes"].as_u64() <= Some(cheapest + 100_000), "{trials:?}");
    assert!(Some(cheapest + 100_000) < trials[0]["cold_bytes"].as_u64(), "the baseline is beaten");
    assert!(report["accuracy"]["drop"].as_f64().unwrap() <= 3.0);
    // Of 1,000 inputs 512 calibrate, and none both chooses the plan and measures it.
    assert_eq!([&taken["accuracy"]["samples"], &report["accuracy"]["samples"]], [326, 162]);
}

/// Two convolutions on 16×16 inputs, the first with one filter of zeros, and ten scores.
fn with_a_dead_filter() -> Model {
    let mut model = Model::new(&[1, 3, 16, 16]);
    let x = model.conv(INPUT, &[12, 3, 3, 3]).add();
    let x = model.op("Relu", &[&x]);
    let filters = [vec![0.0; 108], model.draw(11 * 108, -0.2..0.2)].concat();
    let x = model.with_constant("Conv", &x, &[12, 12, 3, 3], &filters);
    let x = model.op("Relu", &[&x]);
    let y = model.two_layers(&x, 12 * 12 * 12, 10);
    model.output(&y);
    model
}

#[test]
fn a_filter_of_zeros_does_not_hide_its_layers_sensitivity() {
    let compiled = compile(&mut with_a_dead_filter(), Options::default());
    let report: serde_json::Value = serde_json::from_str(&compiled.report.to_json()).unwrap();
    for layer in report["choices"].as_array().unwrap() {
        let taken = &layer["options"][layer["taken"].as_u64().unwrap() as usize];
        assert!(
            layer["sensitivity"].as_f64() > Some(0.0) && taken["weight_bits"].as_u64() > Some(4),
            "{layer}"
        );
    }
    assert!(compiled.report.accuracy.unwrap().relative_error < Some(3.0));
}

#[test]
fn a_few_labels_do_not_make_the_search_less_careful() {
    let (folder, mut model) = (Folder::new(), with_a_dead_filter());
    let rows = model.random_inputs(300);
    folder.save_model(&model, &rows);
    let classes = Vec::from_iter(by_tract(&model, &rows).chunks(10).map(|scores| top_class(scores) as i64));
    folder
        .save_arrays("labelled.npz", &[("x", folder.read("x.npy")), ("y", npy_bytes_i64(&[300], &classes))]);
    let [plain, labelled] = ["x.npy", "labelled.npz"].map(|data| {
        folder.succeed(&format!("ufoc model.onnx --calib {data} --report report.json"));
        folder.json("report.json")["accuracy"]["relative_error"].as_f64().unwrap()
    });
    assert!(labelled <= 1.2 * plain, "{labelled}% with labels, {plain}% without");
}

#[test]
fn a_small_plan_gives_up_no_bits_however_loose_the_tolerance() {
    let (mut model, mut options) = (Model::new(&[1, 16]), Options::default());
    let y = (0..2).fold(INPUT.to_owned(), |x, _| model.two_layers(&x, 16, 16));
    options.max_drop = Some(50.0);
    let report = compile(model.output(&y), options).report;
    assert!(
        report.predicted_bytes.total() < 1_000_000 && report.accuracy.unwrap().relative_error < Some(0.2)
    );
}

#[test]
fn a_tolerance_that_no_plan_meets_tries_the_widest_and_warns() {
    let (mut model, mut options) = (with_a_dead_filter(), Options::default());
    options.max_drop = Some(1e-4);
    let compiled = compile(&mut model, options);
    assert!(
        compiled.report.notes.iter().any(|note| note.starts_with("warning: no plan, not even the widest"))
    );
    let report: serde_json::Value = serde_json::from_str(&compiled.report.to_json()).unwrap();
    let widths =
        report["layers"].as_array().unwrap().iter().filter_map(|layer| layer["weight_bits"].as_u64());
    assert_eq!(Vec::from_iter(widths), [12; 4]);
}

#[test]
fn a_search_that_reuses_its_work_gives_the_plan_of_its_widths() {
    let (mut model, mut options) = (Model::new(&[1, 2, 6, 6]), Options::default());
    let layer = |x: String, inputs| {
        let x = model.conv(&x, &[4, inputs, 3, 3]).ints("pads", &[1; 4]).add();
        model.op("Relu", &[&x])
    };
    let y = [2, 4, 4, 4].into_iter().fold(INPUT.to_owned(), layer);
    (options.weight_bits, options.act_bits, options.max_drop) = (Some(7), Some(8), Some(50.0));
    let mut twin = Model { graph: model.output(&y).graph.clone(), ..Model::seeded(&model.input_dims, 1) };
    model.rng = Model::seeded(&[1], 1).rng;
    let (searched, fixed) = (compile(&mut model, options), compile(&mut twin, widths(7, 8)));
    assert!(searched.weights == fixed.weights && searched.quantized == fixed.quantized);
}
