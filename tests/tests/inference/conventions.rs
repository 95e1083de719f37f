//! Models that take stored pixels or work in units of their own, with no flag to say so.

use crate::harness::{Folder, flat, securely, widths};
use crate::support::{INPUT, Model};
use tract_onnx::pb::tensor_proto::DataType;
use ufo_io::data::npy_bytes_f32;
use ufo_io::{Pixels, Units};
use ufoc::{Compiled, Options, Reveal};

/// Compiles on `rows`, and holds every element to tract's answers on the last 40, within `percent` of its variation.
fn follows_tract(model: &Model, rows: &[Vec<f32>], mut options: Options, percent: f32) -> Compiled {
    let (folder, file, (calibration, tests)) = (Folder::new(), model.save(), rows.split_at(rows.len() - 40));
    let dims = [calibration.len()].into_iter().chain(model.input_dims[1..].iter().map(|&dim| dim as usize));
    std::fs::write(folder.path("x.npy"), npy_bytes_f32(&Vec::from_iter(dims), &calibration.concat()))
        .unwrap();
    options.calib = Some(folder.path("x.npy"));
    let compiled = ufoc::compile(file.path(), &options).unwrap();
    let found: Vec<Vec<f32>> = securely(&compiled.plan, &compiled.weights, tests).iter().map(flat).collect();
    let expected = ufoc::frontend::onnx::reference(file.path(), None, tests).unwrap();
    assert_eq!(found[0].len(), expected[0][0].len());
    for at in 0..found[0].len() {
        let mean = expected.iter().map(|row| row[0][at]).sum::<f32>() / 40.0;
        let spread: f32 = expected.iter().map(|row| (row[0][at] - mean).powi(2)).sum();
        let error: f32 = found.iter().zip(&expected).map(|(ours, row)| (ours[at] - row[0][at]).powi(2)).sum();
        assert!(100.0 * (error / spread).sqrt() < percent, "element {at} is {} off", (error / spread).sqrt());
    }
    let notes = &compiled.report.notes;
    assert!(!notes.iter().any(|note| note.starts_with("warning")), "{notes:?}");
    let evaluated =
        ufoc::evaluate(&compiled.plan, &compiled.weights, file.path(), &folder.path("x.npy")).unwrap();
    assert!(evaluated.accuracy.worst_column.unwrap() < f64::from(percent));
    assert!(evaluated.layers.iter().all(|layer| layer.relative_error < f64::from(percent)), "{evaluated:?}");
    compiled
}

#[test]
fn the_pixel_convention_is_read_from_the_type_and_the_first_steps() {
    let raw = |top| Pixels::Raw { top };
    type Steps<'a> = &'a [(&'a str, f32)];
    let cases: [(DataType, Steps, Pixels); 9] = [
        (DataType::Uint8, &[], raw(255)),
        (DataType::Uint8, &[("Div", 255.0)], raw(255)),
        (DataType::Float, &[("Mul", 1.0 / 255.0), ("Sub", 0.45), ("Div", 0.22)], raw(255)),
        (DataType::Float, &[("Div", 127.5), ("Add", -1.0)], raw(255)),
        (DataType::Float, &[("Sub", 123.0)], raw(255)),
        (DataType::Float, &[("Sub", 2048.0), ("Div", 1024.0)], raw(4095)),
        (DataType::Float, &[("Sub", 0.45), ("Div", 0.22)], Pixels::Unit),
        (DataType::Float, &[("Mul", 255.0), ("Sub", 123.0)], Pixels::Unit),
        (DataType::Float, &[], Pixels::Unit),
    ];
    for (data_type, steps, expected) in cases {
        let mut model = Model::new(&[1, 1, 8, 8]);
        model.set_input_type(data_type);
        let x = model.node("Cast", &[INPUT]).int("to", DataType::Float as i64).add();
        let x = steps.iter().fold(x, |x, (op, by)| model.with_constant(op, &x, &[], &[*by]));
        let y = model.two_layers(&x, 64, 3);
        let file = model.output(&y).save();
        let compiled = ufoc::compile(file.path(), &Options::default()).unwrap();
        assert_eq!(compiled.plan.input.pixels, expected, "{steps:?}");
        if let Pixels::Raw { top } = expected {
            assert_eq!(compiled.plan.input_range().1.round(), f32::from(top));
            assert!(compiled.report.notes.iter().any(|note| note.contains("taken as integers")));
            let mut options = Options::default();
            options.std = vec![0.5];
            let contradicted = ufoc::compile(file.path(), &options).unwrap();
            assert_eq!(contradicted.plan.input.pixels, Pixels::Unit);
            assert!(
                contradicted
                    .report
                    .notes
                    .iter()
                    .any(|note| note.starts_with("warning: the model's first steps"))
            );
        }
    }
}

#[test]
fn a_table_keeps_its_small_columns() {
    let (means, deviations) = ([5e4, 45.0, 0.0, 0.5, 1000.0], [1e4, 15.0, 1.0, 0.01, 2.0]);
    let mut model = Model::new(&[1, 5]);
    let x = model.with_constant("Sub", INPUT, &[5], &means);
    let x = model.with_constant("Div", &x, &[5], &deviations);
    let y = model.two_layers(&x, 5, 4);
    let mut rows = model.output(&y).random_inputs(300);
    rows.iter_mut().for_each(|row| (0..5).for_each(|at| row[at] = means[at] + deviations[at] * row[at]));
    follows_tract(&model, &rows, Options::default(), 10.0);
    let units = follows_tract(&model, &rows, widths(10, 10), 3.0).plan.input.units;
    for (at, unit) in units.columns.iter().enumerate() {
        assert!(unit.scale.log2().fract() == 0.0 && unit.scale < 8.0 * deviations[at], "{unit:?}");
        assert_eq!((16.0 * unit.offset / unit.scale).fract(), 0.0, "{unit:?} is not rough");
    }
}

#[test]
fn channels_far_apart_keep_their_precision_before_a_padded_convolution() {
    let mut model = Model::new(&[1, 2, 9]);
    let x = model.with_constant("Div", INPUT, &[2, 1], &[1e4, 1e-2]);
    let x = model.conv(&x, &[4, 2, 3]).ints("pads", &[1, 1]).add();
    let y = model.two_layers(&x, 36, 3);
    let mut rows = model.output(&y).random_inputs(300);
    rows.iter_mut().for_each(|row| row.iter_mut().enumerate().for_each(|(at, x)| *x *= [1e4, 1e-2][at / 9]));
    follows_tract(&model, &rows, widths(10, 10), 3.0);
}

#[test]
fn outputs_keep_small_columns_and_small_moves_around_a_mean_through_concat() {
    let mut model = Model::new(&[1, 6]);
    let [sizes, places, scores] = [(); 3].map(|()| model.two_layers(INPUT, 6, 3));
    let sizes = model.with_constant("Mul", &sizes, &[3], &[1e5, 1.0, 1e-2]);
    let places = model.with_constant("Add", &places, &[3], &[40.0, 900.0, -3000.0]);
    let scores = model.op("Sigmoid", &[&scores]);
    let y = model.node("Concat", &[&sizes, &places, &scores]).int("axis", 1).add();
    let rows = model.output(&y).random_inputs(300);
    follows_tract(&model, &rows, widths(10, 10), 4.0);
    follows_tract(&model, &rows, Options::default(), 10.0);
}

#[test]
fn class_scores_keep_one_scale() {
    let mut model = Model::new(&[1, 6]);
    let y = model.two_layers(INPUT, 6, 3);
    let y = model.with_constant("Mul", &y, &[3], &[100.0, 1.0, 30.0]);
    let (inputs, mut options) = (model.output(&y).random_inputs(20), widths(10, 10));
    options.reveal = Reveal::Label;
    let compiled = crate::harness::compile(&mut model, options);
    assert_eq!(
        (&compiled.plan.input.units, &compiled.plan.outputs[0].units),
        (&Units::default(), &Units::default())
    );
    let expected = ufoc::frontend::onnx::reference(model.save().path(), None, &inputs).unwrap();
    for (answer, scores) in securely(&compiled.plan, &compiled.weights, &inputs).iter().zip(expected) {
        assert_eq!(answer.top_class(), ufo_ir::format::top_class(&scores[0]));
    }
}

#[test]
fn a_long_vector_of_like_columns_is_judged_as_scores() {
    let mut model = Model::new(&[1, 6]);
    let y = model.two_layers(INPUT, 6, 100);
    let y = model.with_constant(
        "Mul",
        &y,
        &[100],
        &Vec::from_iter((0..100).map(|at| if at == 7 { 0.1 } else { 1.0 })),
    );
    let y = model.with_constant("Add", &y, &[], &[-9.0]);
    let compiled = crate::harness::compile(model.output(&y), widths(8, 8));
    assert!(
        compiled.plan.outputs[0].units.is_empty() && compiled.report.accuracy.unwrap().worst_column.is_none()
    );
}
