//! Compiling and running, through the libraries and through the programs.

use crate::support::Model;
use std::io::Write;
use std::net::TcpListener;
use std::path::{Path, PathBuf};
use std::process::{Command, Output};
use ufo_io::data;
use ufo_ir::{Answer, Plan, Weights, clear};
use ufo_run::{Client, ClientOptions, Server, ServerOptions, Stats};
use ufoc::{Compiled, Options};

pub fn bundled(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("../models").join(name)
}

/// Compiles `model`, calibrated on its own random inputs.
pub fn compile(model: &mut Model, options: Options) -> Compiled {
    let inputs = model.random_inputs(300);
    compile_on(model, &inputs, options)
}

pub fn compile_on(model: &Model, inputs: &[Vec<f32>], mut options: Options) -> Compiled {
    let file = tempfile::Builder::new().suffix(".npy").tempfile().unwrap();
    let dims = model.input_dims[1..].iter().map(|&dim| dim as usize);
    std::fs::write(
        &file,
        data::npy_bytes_f32(&Vec::from_iter([inputs.len()].into_iter().chain(dims)), &inputs.concat()),
    )
    .unwrap();
    options.calib = Some(file.path().into());
    ufoc::compile(model.save().path(), &options).unwrap()
}

pub fn widths(weight_bits: u32, act_bits: u32) -> Options {
    let mut options = Options::default();
    (options.weight_bits, options.act_bits) = (Some(weight_bits), Some(act_bits));
    options
}

pub fn in_the_clear(plan: &Plan, weights: &Weights, inputs: &[Vec<f32>]) -> Vec<Answer> {
    inputs
        .iter()
        .map(|input| plan.decode(&clear::run(&plan.program, weights, &plan.encode(input).unwrap().0)))
        .collect()
}

/// Runs `session` as the client of a server on a loopback port.
pub fn connected<R>(
    plan: &Plan,
    weights: &Weights,
    inferences: usize,
    session: impl FnOnce(&mut Client) -> R,
) -> (R, Stats) {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = listener.local_addr().unwrap().to_string();
    let server = Server::new(plan.clone(), weights.clone(), ServerOptions::default()).unwrap();
    let serving = std::thread::spawn(move || server.serve(listener.accept().unwrap().0).unwrap());
    let mut options = ClientOptions::default();
    options.inferences = inferences as u64;
    let mut client = Client::connect(&address, plan.clone(), &options).unwrap();
    let result = session(&mut client);
    assert_eq!(serving.join().unwrap(), inferences as u64);
    (result, client.stats())
}

/// The answers of one batch between two parties, which must equal the cleartext run at the predicted cost.
pub fn securely(plan: &Plan, weights: &Weights, inputs: &[Vec<f32>]) -> Vec<Answer> {
    let (answers, stats) = connected(plan, weights, inputs.len(), |client| client.infer(inputs).unwrap());
    assert!(answers == in_the_clear(plan, weights, inputs), "secure and clear differ for\n{}", plan.program);
    for layer in &stats.layers {
        assert_eq!(layer.bytes, layer.predicted_bytes, "{} of\n{}", layer.value, plan.program);
    }
    assert_eq!(stats.bytes, stats.predicted_bytes, "for\n{}", plan.program);
    assert_eq!(stats.online_rounds, stats.predicted_rounds_per_batch, "for\n{}", plan.program);
    answers
}

/// All of tract's outputs for `inputs`, in one row.
pub fn by_tract(model: &Model, inputs: &[Vec<f32>]) -> Vec<f32> {
    ufoc::frontend::onnx::reference(model.save().path(), None, inputs).unwrap().concat().concat()
}

pub fn flat(answer: &Answer) -> Vec<f32> {
    match answer {
        Answer::Outputs(outputs) => outputs.concat(),
        Answer::Label(label) => vec![*label as f32],
    }
}

/// The relative L2 distance of a compiled `model`'s outputs from tract's, in percent.
pub fn error_on(model: &Model, compiled: &Compiled, inputs: &[Vec<f32>]) -> f32 {
    let (answers, floats) =
        (in_the_clear(&compiled.plan, &compiled.weights, inputs), by_tract(model, inputs));
    let error: f32 = answers.iter().flat_map(flat).zip(&floats).map(|(x, float)| (x - float).powi(2)).sum();
    100.0 * (error / floats.iter().map(|x| x * x).sum::<f32>()).sqrt()
}

/// At 10 bits and by default, `model` must come within `percent` of tract on `inputs`, and run securely.
#[track_caller]
pub fn assert_right(model: &Model, calibration: &[Vec<f32>], inputs: &[Vec<f32>], percent: f32) -> Compiled {
    let [fixed, _] = [widths(10, 10), Options::default()].map(|options| {
        let compiled = compile_on(model, calibration, options);
        let error = error_on(model, &compiled, inputs);
        assert!(error < percent, "{error}% off for\n{}", compiled.plan.program);
        securely(&compiled.plan, &compiled.weights, &inputs[..4]);
        compiled
    });
    fixed
}

/// A scratch folder that holds a copy of the bundled model and its data.
pub struct Folder(tempfile::TempDir);

impl Folder {
    pub fn new() -> Self {
        let folder = Self(tempfile::tempdir().unwrap());
        for name in ["digits.onnx", "digits_calibration.npz", "digits_labels.txt", "seven.png"] {
            std::fs::copy(bundled(name), folder.path(name)).unwrap();
        }
        folder
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    pub fn read(&self, name: &str) -> Vec<u8> {
        std::fs::read(self.path(name)).unwrap()
    }

    pub fn save_arrays(&self, name: &str, arrays: &[(&str, Vec<u8>)]) {
        let mut archive = zip::ZipWriter::new(std::fs::File::create(self.path(name)).unwrap());
        for (name, bytes) in arrays {
            archive.start_file(format!("{name}.npy"), zip::write::SimpleFileOptions::default()).unwrap();
            archive.write_all(bytes).unwrap();
        }
    }

    /// Writes `model.onnx`, and `rows` of its input as `x.npy`.
    pub fn save_model(&self, model: &Model, rows: &[Vec<f32>]) {
        let dims = [rows.len()].into_iter().chain(model.input_dims[1..].iter().map(|&dim| dim as usize));
        std::fs::write(self.path("model.onnx"), model.bytes()).unwrap();
        std::fs::write(self.path("x.npy"), data::npy_bytes_f32(&Vec::from_iter(dims), &rows.concat()))
            .unwrap();
    }

    pub fn json(&self, name: &str) -> serde_json::Value {
        serde_json::from_slice(&self.read(name)).unwrap()
    }

    /// A command line whose first word is `ufoc` or `ufo-run`.
    pub fn command(&self, line: &str) -> Command {
        let mut words = line.split_whitespace();
        let program =
            std::env::current_exe().unwrap().parent().unwrap().with_file_name(words.next().unwrap());
        let mut command = Command::new(program);
        command.args(words).current_dir(self.0.path());
        command
    }

    pub fn call(&self, line: &str) -> Output {
        self.command(line).output().unwrap()
    }

    /// The stdout of a call that must succeed.
    pub fn succeed(&self, line: &str) -> String {
        let output = self.call(line);
        assert!(output.status.success(), "{line}: {}", String::from_utf8_lossy(&output.stderr));
        String::from_utf8(output.stdout).unwrap()
    }

    /// The stderr of a call that must succeed.
    pub fn remarks(&self, line: &str) -> String {
        self.fail(0, line)
    }

    /// The stderr of a call that must end with `status`.
    pub fn fail(&self, status: i32, line: &str) -> String {
        let output = self.call(line);
        let message = String::from_utf8(output.stderr).unwrap();
        assert_eq!(output.status.code(), Some(status), "{line}: {message}");
        message
    }
}
