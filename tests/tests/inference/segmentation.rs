//! Transposed convolutions, resizing, and masks that are revealed alone.

use crate::harness::{Folder, bundled, compile, flat, securely, widths};
use crate::support::{INPUT, Model};
use ufo_io::data::{npy_bytes_f32, npy_bytes_i64};
use ufoc::frontend::onnx;

fn imported(model: &Model, input: &[f32]) -> Vec<f32> {
    let graph = onnx::import(model.save().path(), None).unwrap();
    graph.answer(&graph.run(input)).remove(0)
}

#[test]
fn a_transposed_convolution_scatters_its_inputs_and_multiplies_no_zeros() {
    for case in 0..72 {
        let (kernel, stride, dilation, pad) = (1 + case % 4, 1 + case / 4 % 3, 1 + case / 12 % 3, case / 36);
        let mut model = Model::new(&[1, 4, 3]);
        let (x, taps) = (model.draw(12, -1.0..1.0), model.draw(4 * 3 * kernel, -1.0..1.0));
        let weights = model.floats(&[4, 3, kernel], &taps);
        let node = model.node("ConvTranspose", &[INPUT, &weights]).int("group", 2).ints("strides", &[stride]);
        let y = node
            .ints("dilations", &[dilation])
            .ints("pads", &[pad, 0])
            .ints("output_padding", &[stride - 1])
            .add();
        let length = 3 * stride + (kernel - 1) * dilation - pad;
        let mut expected = vec![0.0; 6 * length as usize];
        for (at, tap) in (0..12).flat_map(|at| (0..3 * kernel).map(move |tap| (at, tap))) {
            let (channel, place) =
                (at / 6 * 3 + tap / kernel, at % 3 * stride + tap % kernel * dilation - pad);
            if place >= 0 {
                expected[(channel * length + place) as usize] +=
                    x[at as usize] * taps[(at / 3 * 3 * kernel + tap) as usize];
            }
        }
        let found = imported(model.output(&y), &x);
        assert!(
            found.len() == expected.len() && found.iter().zip(expected).all(|(a, b)| (a - b).abs() < 1e-5),
            "case {case}"
        );
        let graph = onnx::import(model.save().path(), None).unwrap();
        let products: usize =
            (0..graph.nodes.len()).filter_map(|at| graph.product(at)).map(|conv| conv.weights.len()).sum();
        assert!(
            dilation > 1 || products as i64 == 12 * stride * ((kernel + stride - 1) / stride),
            "case {case}"
        );
    }
}

#[test]
fn every_coordinate_mode_samples_where_it_should() {
    let modes: [(&str, &[f32]); 6] = [
        ("half_pixel", &[0.0, 2.5, 7.5, 12.5, 17.5, 20.0]),
        ("pytorch_half_pixel", &[0.0, 2.5, 7.5, 12.5, 17.5, 20.0]),
        ("half_pixel_symmetric", &[0.0, 2.5, 7.5, 12.5, 17.5, 20.0]),
        ("asymmetric", &[0.0, 5.0, 10.0, 15.0, 20.0, 20.0]),
        ("align_corners", &[0.0, 4.0, 8.0, 12.0, 16.0, 20.0]),
        ("tf_crop_and_resize", &[5.0, 9.0, 13.0, 17.0, -3.0, -3.0]),
    ];
    for (mode, expected) in modes {
        let mut model = Model::new(&[1, 1, 3]);
        let (region, sizes) = (model.floats(&[6], &[0.0, 0.0, 0.25, 1.0, 1.0, 1.25]), model.ints(&[1, 1, 6]));
        let node = model.node("Resize", &[INPUT, &region, "", &sizes]).text("mode", "linear");
        let y = node.text("coordinate_transformation_mode", mode).float("extrapolation_value", -3.0).add();
        let found = imported(model.output(&y), &[0.0, 10.0, 20.0]);
        assert_eq!(found.len(), expected.len());
        assert!(found.iter().zip(expected).all(|(a, b)| (a - b).abs() < 1e-4), "{mode}: {found:?}");
    }
}

#[test]
fn an_argmax_on_any_axis_reveals_indices_alone() {
    let scores = [[0.0, 1.0, 1.0, -1.0], [0.5, 1.0, -1.0, -1.0], [-0.5, 0.0, 1.0, 0.5]].concat();
    let cases: [(&str, i64, i64, &[f32]); 4] = [
        ("ArgMax", 1, 0, &[1.0, 0.0, 0.0, 2.0]),
        ("ArgMax", 1, 1, &[1.0, 1.0, 2.0, 2.0]),
        ("ArgMax", -1, 0, &[1.0, 1.0, 2.0]),
        ("ArgMin", 2, 1, &[3.0, 3.0, 0.0]),
    ];
    for (op_type, axis, last, expected) in cases {
        let mut model = Model::new(&[1, 3, 4]);
        let y = model.node(op_type, &[INPUT]).int("axis", axis).int("select_last_index", last).add();
        let compiled = compile(model.output(&y), widths(8, 8));
        assert_eq!(
            flat(&securely(&compiled.plan, &compiled.weights, std::slice::from_ref(&scores))[0]),
            expected
        );
        let program = &compiled.plan.program;
        assert!(program.outputs().all(|value| program[value].ring == 2), "{program}");
        assert!(compiled.report.accuracy.unwrap().worst_column.unwrap() < 2.0);
    }
}

#[test]
fn a_picked_class_is_written_as_integers_in_the_models_shape() {
    let (folder, mut model) = (Folder::new(), Model::new(&[1, 3]));
    let shares = model.op("Softmax", &[INPUT]);
    let y = model.node("ArgMax", &[&shares]).int("axis", 1).add();
    std::fs::write(folder.path("pick.onnx"), model.output(&y).bytes()).unwrap();
    std::fs::write(folder.path("x.npy"), npy_bytes_f32(&[2, 3], &[0.0, 1.0, 2.0, 1.0, 0.0, -1.0])).unwrap();
    folder.succeed("ufoc pick.onnx");
    assert!(folder.succeed("ufo-run plan.bin --input x.npy --output y.npy").starts_with("row 0: class 2\n"));
    assert!(folder.read("y.npy") == npy_bytes_i64(&[2, 1], &[2, 0]));
    assert!(folder.fail(1, "ufo-run plan.bin --input x.npy --output y.png").contains("no map of pixels"));
}

#[test]
fn a_class_before_its_scores_is_judged_as_a_class() {
    let (folder, mut model) = (Folder::new(), Model::new(&[1, 3]));
    let scores = model.op("Relu", &[INPUT]);
    let class = model.node("ArgMax", &[&scores]).int("axis", 1).add();
    std::fs::write(folder.path("both.onnx"), model.output(&class).output(&scores).bytes()).unwrap();
    let (x, y) = (npy_bytes_f32(&[2, 3], &[0.0, 1.0, 2.0, 1.0, 2.0, 0.0]), npy_bytes_i64(&[2], &[2, 1]));
    folder.save_arrays("x.npz", &[("x", x), ("y", y)]);
    folder.succeed("ufoc both.onnx");
    assert!(folder.succeed("ufo-run plan.bin --clear --input x.npz").contains("top-1: 100.00%"));
}

#[test]
fn labels_say_nothing_of_a_model_that_does_not_classify() {
    let (folder, mut model) = (Folder::new(), Model::new(&[1, 1, 4, 4]));
    let y = model.op("Relu", &[INPUT]);
    let x = npy_bytes_f32(&[60, 1, 4, 4], &model.draw(60 * 16, -1.0..1.0));
    let labels = npy_bytes_i64(&[60], &Vec::from_iter((0..60).map(|row| row % 3)));
    std::fs::write(folder.path("map.onnx"), model.output(&y).bytes()).unwrap();
    folder.save_arrays("x.npz", &[("x", x), ("y", labels)]);
    for command in ["ufoc map.onnx --calib x.npz", "ufo-run plan.bin --clear --input x.npz"] {
        assert!(!folder.succeed(command).contains("top-1"), "{command}");
    }
}

#[test]
fn a_mask_is_found_wherever_the_output_has_its_channels() {
    let (folder, mut masks) = (Folder::new(), Vec::new());
    for order in [[0, 1, 2, 3], [0, 2, 3, 1]] {
        let mut model = Model::new(&[1, 3, 4, 6]);
        let x = npy_bytes_f32(&[1, 3, 4, 6], &model.draw(72, 0.0..1.0));
        let scores = model.op("Relu", &[INPUT]);
        let y = model.node("Transpose", &[&scores]).ints("perm", &order).add();
        std::fs::write(folder.path("map.onnx"), model.output(&y).bytes()).unwrap();
        std::fs::write(folder.path("x.npy"), x).unwrap();
        folder.succeed("ufoc map.onnx");
        folder.succeed("ufo-run plan.bin --clear --input x.npy --output mask.png");
        masks.push(folder.read("mask.png"));
    }
    assert!(masks[0] == masks[1]);
}

#[test]
fn the_bundled_u_net_writes_its_mask_as_a_picture() {
    let folder = Folder::new();
    for name in ["shapes.onnx", "shapes.png", "shapes_calibration.npz"] {
        std::fs::copy(bundled(name), folder.path(name)).unwrap();
    }
    folder.succeed("ufoc shapes.onnx --calib shapes_calibration.npz");
    folder.succeed("ufo-run plan.bin --input shapes.png --output mask.png");
    let mut reader = png::Decoder::new(std::io::Cursor::new(folder.read("mask.png"))).read_info().unwrap();
    let mut mask = vec![0; 48 * 48];
    reader.next_frame(&mut mask).unwrap();
    let format = ufo_ir::Plan::load(&folder.path("plan.bin")).unwrap().input;
    let picture = ufo_io::data::Dataset::read(&folder.path("shapes.png").as_path().into(), &format)
        .unwrap()
        .row(0)
        .unwrap();
    let expected = onnx::reference(&folder.path("shapes.onnx"), None, &[picture]).unwrap().concat().concat();
    assert!(mask.iter().filter(|&&class| class > 0).count() > 300);
    assert!(mask.iter().zip(expected).filter(|(ours, theirs)| f32::from(**ours) != *theirs).count() < 25);
}
