//! The flag for inputs far outside the calibration.

use crate::harness::{Folder, compile, connected, securely, widths};
use crate::support::{INPUT, Model};
use ufo_io::data::npy_bytes_f32;
use ufo_ir::cost::Costs;
use ufoc::{Compiled, Inputs, Options, Reveal, Switch, Tally, simulate};

/// Too wide for spare high bits. Its sums are far larger when all inputs lie at one end than when they are random.
fn model(activation: &str) -> Model {
    let mut model = Model::new(&[1, 64, 24, 24]);
    let first = model.conv(INPUT, &[16, 64, 1, 1]).add();
    let first = model.op(activation, &[&first]);
    let second = model.conv(&first, &[16, 16, 1, 1]).add();
    let second = model.op("Relu", &[&second]);
    let last = model.conv(&second, &[16, 16, 1, 1]).add();
    model.output(&last);
    model
}

/// Each lies within the plan's range of inputs, and lines up with the weights of some channel, which it saturates.
fn unusual_inputs(Compiled { plan, weights, .. }: &Compiled) -> Vec<Vec<f32>> {
    let (low, high) = plan.input_range();
    let codes = &weights.codes[0];
    let middle = codes.iter().min().unwrap().midpoint(*codes.iter().max().unwrap());
    let aligned = |channel: usize| {
        let at = |index: usize| codes[channel * 64 + index / (24 * 24)];
        (0..64 * 24 * 24).map(|index| if at(index) >= middle { high } else { low }).collect()
    };
    (0..3).map(aligned).collect()
}

fn flags(Compiled { plan, weights, .. }: &Compiled, rows: Vec<Vec<f32>>) -> Vec<bool> {
    simulate(plan, weights, &Inputs::of_rows(rows, plan), &Tally::default()).unwrap().out_of_range
}

fn with(change: impl FnOnce(&mut Options)) -> Options {
    let mut options = widths(6, 6);
    change(&mut options);
    options
}

#[test]
fn it_fires_for_unusual_inputs_alone_changes_no_answer_and_costs_little() {
    let mut first = model("Relu");
    let flagged = compile(&mut first, widths(6, 6));
    let plain = compile(&mut model("Relu"), with(|options| options.range_flag = Some(Switch::Off)));
    assert!(flagged.plan.has_range_flag && !plain.plan.has_range_flag);
    let [more, less] = [&flagged, &plain].map(|compiled| Costs::of(&compiled.plan).bytes(1).total() as f64);
    assert!(less < more && more < 1.02 * less, "{more} {less}");

    let ordinary = first.random_inputs(400);
    assert!(flags(&flagged, ordinary.clone()).iter().filter(|&&flag| flag).count() < 4);
    let rows = [&ordinary[..1], &unusual_inputs(&flagged)].concat();
    assert_eq!(flags(&flagged, rows.clone()), [false, true, true, true]);
    assert_eq!(flags(&plain, rows.clone()), [false; 4]);

    assert!(securely(&flagged.plan, &flagged.weights, &rows) == securely(&plain.plan, &plain.weights, &rows));
    let ask = |client: &mut ufo_run::Client| client.infer(&rows).map(|_| client.out_of_range().to_vec());
    assert_eq!(connected(&flagged.plan, &flagged.weights, 4, ask).0.unwrap(), [false, true, true, true]);
}

#[test]
fn the_program_names_each_flagged_input_and_watches_signed_values_too() {
    let (mut model, folder) = (model("Identity"), Folder::new());
    let compiled = compile(&mut model, widths(6, 6));
    compiled.save(&folder.path("plan.bin")).unwrap();
    let rows = [model.random_inputs(2), unusual_inputs(&compiled).split_off(2)].concat();
    std::fs::write(folder.path("x.npy"), npy_bytes_f32(&[3, 64, 24, 24], &rows.concat())).unwrap();
    for mode in ["", "--clear"] {
        let remarks = folder.remarks(&format!("ufo-run plan.bin --input x.npy {mode}"));
        let lines: Vec<&str> =
            remarks.lines().filter(|line| line.contains("outside the calibration")).collect();
        assert!(lines.len() == 1 && lines[0].starts_with("warning: ") && lines[0].contains('2'), "{remarks}");
    }
}

#[test]
fn labels_come_without_it_unless_it_is_asked_for_and_a_budget_holds() {
    let folder = Folder::new();
    let has_flag = |options: &str| {
        folder.succeed(&format!(
            "ufoc digits.onnx --calib digits_calibration.npz --weight-bits 6 --act-bits 6 {options}"
        ));
        folder.succeed("ufoc inspect plan.bin").contains("range flag")
    };
    assert!(has_flag("") && !has_flag("--reveal label") && has_flag("--reveal label --range-flag on"));
    assert!(folder.succeed("ufo-run plan.bin --input seven.png").contains("class 7"));
    assert!(folder.fail(1, "ufoc digits.onnx --range-flag on").contains("needs --calib"));
    let mut options = Options::default();
    (options.budget, options.reveal) = (Some(3_000_000), Reveal::Output);
    assert!(compile(&mut model("Relu"), options).report.predicted_bytes.total() <= 3_000_000);
}
