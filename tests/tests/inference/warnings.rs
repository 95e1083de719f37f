//! What the programs say when an answer may be wrong.

use crate::harness::{Folder, bundled};
use crate::programs::FIXED;
use crate::support::{INPUT, Model};
use rand::RngExt;
use ufo_io::data::{Dataset, npy_bytes_f32};

#[test]
fn a_poor_plan_is_warned_of_with_the_layer_at_fault() {
    let folder = Folder::new();
    let mut deep = Model::new(&[1, 16]);
    let y = (0..3).fold(INPUT.to_owned(), |x, _| deep.two_layers(&x, 16, 16));
    let rows = deep.output(&y).random_inputs(300);
    std::fs::write(folder.path("deep.onnx"), deep.bytes()).unwrap();
    std::fs::write(folder.path("x.npy"), npy_bytes_f32(&[300, 16], &rows.concat())).unwrap();
    let poor = folder.remarks("ufoc deep.onnx --calib x.npy --weight-bits 2 --act-bits 2");
    assert!(
        poor.contains("warning: the plan is poor") && poor.contains("% at \"") && poor.contains("--act-bits"),
        "{poor}"
    );
    assert!(folder.remarks("ufoc eval plan.bin --model deep.onnx --data x.npy").contains("is poor"));
    assert!(
        folder.remarks("ufoc deep.onnx --weight-bits 2 --act-bits 2").contains("poor on fresh synthetic")
    );
    let good = folder.remarks("ufoc digits.onnx");
    assert!(good.contains("accuracy on real data is unknown") && !good.contains("warning"), "{good}");

    let mut model = Model::new(&[1, 16]);
    let y = model.two_layers(INPUT, 16, 4);
    let mut rows = model.output(&y).random_inputs(300);
    for row in &mut rows {
        let gain = if model.rng.random_bool(0.02) { 3000.0 } else { 1.0 };
        row.iter_mut().for_each(|x| *x *= gain);
    }
    std::fs::write(folder.path("tails.onnx"), model.bytes()).unwrap();
    std::fs::write(folder.path("x.npy"), npy_bytes_f32(&[300, 16], &rows.concat())).unwrap();
    assert!(folder.remarks("ufoc tails.onnx --calib x.npy --act-bits 8").contains("at the input"));
}

#[test]
fn a_second_output_is_shown_and_inputs_far_too_small_are_noticed() {
    let (folder, mut model) = (Folder::new(), Model::new(&[1, 6]));
    let [first, second] = [9, 2].map(|outputs| model.two_layers(INPUT, 6, outputs));
    std::fs::write(folder.path("two.onnx"), model.output(&first).output(&second).bytes()).unwrap();
    std::fs::write(folder.path("x.npy"), npy_bytes_f32(&[6], &[0.5; 6])).unwrap();
    folder.succeed("ufoc two.onnx --input-range 0,255");
    let output = folder.call("ufo-run plan.bin --input x.npy");
    assert!(String::from_utf8(output.stdout).unwrap().contains(&format!("  output {second:?}: ")));
    assert!(String::from_utf8(output.stderr).unwrap().starts_with("warning: the inputs reach only 0.5"));
}

#[test]
fn doubtful_data_gets_a_warning() {
    let folder = Folder::new();
    std::fs::write(folder.path("flat.npy"), npy_bytes_f32(&[60, 1, 28, 28], &[9.0; 60 * 784])).unwrap();
    assert!(
        folder
            .remarks("ufoc digits.onnx --calib flat.npy --act-bits 6")
            .contains("warning: the calibration inputs are constant")
    );
    assert!(folder.remarks("ufoc digits.onnx --calib seven.png").contains("too few"));
    assert!(folder.remarks("ufo-run plan.bin --clear --input flat.npy").contains("were clamped"));
}

#[test]
fn a_forgotten_or_wrong_normalization_is_pointed_out() {
    let folder = Folder::new();
    let sound = folder.remarks(FIXED) + &folder.remarks("ufo-run plan.bin --clear --input seven.png");
    assert_eq!(sound, "", "the labels bear the normalization out");
    let unlabelled = folder.remarks("ufoc digits.onnx -o other.bin --calib seven.png --act-bits 6");
    assert!(unlabelled.contains("note: pixels are scaled to 0..1"), "{unlabelled}");
    let unscaled = folder.remarks(&format!("{FIXED} --mean 33 --std 78"));
    assert!(
        unscaled.contains("divide both by 255") && unscaled.contains("even the float model"),
        "{unscaled}"
    );
    assert!(
        folder
            .remarks("ufoc eval plan.bin --model digits.onnx --data digits_calibration.npz")
            .contains("even the float")
    );
    assert!(folder.remarks("ufoc digits.onnx --calib seven.png").contains("scaled to 0..1"));

    let normalized = Vec::from_iter((0..60 * 784).map(|at| (at % 13) as f32 / 4.0 - 0.5));
    std::fs::write(folder.path("x.npy"), npy_bytes_f32(&[60, 1, 28, 28], &normalized)).unwrap();
    assert!(folder.remarks("ufoc digits.onnx --calib x.npy --act-bits 6").contains("add --mean and --std"));
    assert!(
        folder
            .remarks("ufo-run plan.bin --clear --input seven.png")
            .contains("compile with --mean and --std")
    );

    let divided = Vec::from_iter((0..60 * 784).map(|at| f32::from(at as u8) / 255.0));
    std::fs::write(folder.path("unit.npy"), npy_bytes_f32(&[60, 1, 28, 28], &divided)).unwrap();
    assert!(folder.remarks("ufo-run plan.bin --clear --input unit.npy").contains("look like pixels"));
    assert_eq!(folder.remarks("ufo-run plan.bin --clear --input x.npy"), "");
    folder.succeed("ufoc digits.onnx --calib unit.npy --act-bits 6");
    assert_eq!(folder.remarks("ufo-run plan.bin --clear --input unit.npy"), "");
    for (data, is_warned) in [("unit.npy", true), ("x.npy", false), ("seven.png", false)] {
        let compile = format!("ufoc digits.onnx --calib {data} --act-bits 6 --mean .13 --std .31");
        for command in [compile, format!("ufo-run plan.bin --clear --input {data}")] {
            assert_eq!(folder.remarks(&command).contains("normalize the floats"), is_warned, "{command}");
        }
    }
}

#[test]
fn scores_that_are_far_off_are_warned_of_although_every_class_is_right() {
    let folder = Folder::new();
    let dim = Vec::from_iter(inputs_of_digits().iter().map(|x| x / 4.0));
    std::fs::write(folder.path("dim.npy"), npy_bytes_f32(&[dim.len() / 784, 1, 28, 28], &dim)).unwrap();
    folder.succeed(
        "ufoc digits.onnx --calib dim.npy --input-range 0,1 --act-bits 8 --labels digits_labels.txt",
    );
    let evaluate = "ufoc eval plan.bin --model digits.onnx --data seven.png";
    assert!(folder.succeed(evaluate).contains(" 100.00% ("));
    let warning = folder.remarks(evaluate);
    assert!(
        warning.contains("poor on this data: score error") && warning.contains("Calibrate on more"),
        "{warning}"
    );
    assert!(folder.fail(1, &format!("{evaluate} --strict")).contains(&warning));
}

/// The first 100 of the bundled calibration pictures, from 0 to 1.
fn inputs_of_digits() -> Vec<f32> {
    let format = ufoc::frontend::onnx::import(&bundled("digits.onnx"), None).unwrap().input;
    let data = Dataset::read(&bundled("digits_calibration.npz").as_path().into(), &format).unwrap();
    (0..100).flat_map(|row| data.row(row).unwrap()).collect()
}

#[test]
fn strict_turns_a_warning_into_a_failure_that_writes_nothing() {
    let (folder, mut model) = (Folder::new(), Model::new(&[1, 16]));
    let y = (0..3).fold(INPUT.to_owned(), |x, _| model.two_layers(&x, 16, 16));
    let rows = model.random_inputs(300);
    folder.save_model(model.output(&y), &rows);
    let files = || folder.path("").read_dir().unwrap().count();
    let (before, outputs) = (files(), "--strict --report r.json --emit-ir ir");
    for (call, warning) in [
        ("ufoc model.onnx --calib x.npy --weight-bits 2 --act-bits 2", "warning: the plan is poor"),
        ("ufoc digits.onnx --calib seven.png", "warning: 1 calibration inputs are too few"),
    ] {
        assert!(folder.fail(1, &format!("{call} {outputs}")).contains(warning));
        assert_eq!(files(), before);
    }
    folder.succeed(&format!("ufoc model.onnx --calib x.npy {outputs}"));
    assert_eq!(files(), before + 4);
}

#[test]
fn the_rows_whose_values_were_clamped_are_named() {
    let (folder, mut model) = (Folder::new(), Model::new(&[1, 3]));
    let y = model.two_layers(INPUT, 3, 2);
    folder.save_model(
        model.output(&y),
        &[vec![0.5; 3], vec![9.0, 0.0, -9.0], vec![1.0; 3], vec![0.0, 7.0, 0.0]],
    );
    folder.succeed("ufoc model.onnx --input-range -2,2");
    for mode in ["--clear", ""] {
        let warning = folder.remarks(&format!("ufo-run plan.bin --input x.npy {mode}"));
        assert!(
            warning.contains("3 input values") && warning.contains("clamped, in rows 1, 3;"),
            "{warning}"
        );
    }
}
