//! `--budget` and `--max-drop`.

use crate::harness::{Folder, compile, widths};
use crate::support::{INPUT, Model};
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
    assert!(folder.remarks(&format!("{COMPILE} --max-drop 3")).contains("with 90% confidence"));
    let report = folder.json("report.json");
    let passed = report["trials"].as_array().unwrap().iter().filter(|trial| trial["accepted"] == true);
    assert_eq!(
        passed.filter_map(|trial| trial["cold_bytes"].as_u64()).min(),
        report["predicted_bytes"]["total"].as_u64()
    );
    assert!(report["accuracy"]["drop"].as_f64().unwrap() <= 3.0);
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
