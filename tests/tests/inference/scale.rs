//! Layers that are too large for one Hessian, and models that are too large for the machine.

use crate::harness::{Folder, compile, widths};
use crate::support::{INPUT, Model};
use ufoc::{Backend, Options};

#[test]
fn layers_of_many_blocks_are_as_near_as_small_ones() {
    for (linear, channels) in [(Backend::Auto, 8), (Backend::Auto, 300), (Backend::Ot, 8), (Backend::Ot, 150)]
    {
        let mut model = Model::new(&[1, 3, 6, 6]);
        let x = model.conv(INPUT, &[channels, 3, 1, 1]).add();
        let x = model.op("Relu", &[&x]);
        let x = model.conv(&x, &[channels, channels, 3, 3]).ints("pads", &[1; 4]).add();
        let x = model.op("Flatten", &[&x]);
        let y = model.dense(&x, 36 * channels, 4);
        let mut options = widths(6, 10);
        options.linear = linear;
        let error = compile(model.output(&y), options).report.accuracy.unwrap().relative_error.unwrap();
        assert!(error < 3.0, "{error}% with {channels} channels on {linear:?}");
    }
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

#[cfg(target_os = "linux")]
#[test]
fn a_model_that_cannot_fit_is_refused_before_it_is_quantized() {
    let (folder, mut model) = (Folder::new(), Model::new(&[1, 1, 1024, 1024]));
    let x = model.conv(INPUT, &[100, 1, 1, 1]).add();
    let y = model.op("GlobalMaxPool", &[&x]);
    std::fs::write(folder.path("large.onnx"), model.output(&y).bytes()).unwrap();
    let ufoc = folder.command("ufoc").get_program().to_owned();
    let mut shell = std::process::Command::new("sh");
    shell.args(["-c", "ulimit -d 3000000 && exec \"$0\" large.onnx"]).arg(ufoc).current_dir(folder.path(""));
    let output = shell.output().unwrap();
    let message = String::from_utf8_lossy(&output.stderr);
    assert!(output.status.code() == Some(1) && message.contains("MB of memory, but only"), "{message}");
}
