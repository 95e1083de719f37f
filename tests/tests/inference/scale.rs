//! Layers that are too large for one Hessian, and models that are too large for the machine.

use crate::harness::{compile, widths};
use crate::support::{INPUT, Model};
use ufoc::Backend;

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

#[cfg(target_os = "linux")]
#[test]
fn a_model_that_cannot_fit_is_refused_before_it_is_quantized() {
    let (folder, mut model) = (crate::harness::Folder::new(), Model::new(&[1, 1, 1024, 1024]));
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
