//! The README's commands, read from the README itself. `python/tests` runs its Python blocks but the third.

use crate::harness::{Folder, bundled};
use crate::support::{INPUT, Model};
use std::io::{BufRead, BufReader};
use std::process::{Child, Command, Stdio};

/// Stands for the trained model that the README's reader has.
const TORCH_MODEL: &str = "import torch
from torch import nn
torch.manual_seed(0)
model = nn.Sequential(nn.Conv2d(3, 8, 3, padding=1), nn.BatchNorm2d(8), nn.ReLU(), nn.MaxPool2d(4), nn.Flatten(), nn.Linear(512, 5))
";

/// The lines of every code block in `language`.
fn blocks(language: &str) -> Vec<Vec<String>> {
    let readme = std::fs::read_to_string(bundled("../README.md")).unwrap();
    let blocks = readme.split("```").skip(1).step_by(2).filter_map(|block| block.strip_prefix(language));
    blocks.map(|block| block.trim().lines().map(|line| line.trim().to_owned()).collect()).collect()
}

#[test]
fn it_has_no_command_that_nothing_runs() {
    assert_eq!(["sh", "python", "console", ""].map(|language| blocks(language).len()), [2, 4, 1, 7]);
    let checks = std::fs::read_to_string(bundled("../.ci/run")).unwrap();
    for line in blocks("sh").concat().iter().filter(|line| !line.starts_with("target/release/")) {
        assert!(checks.contains(&format!("run {}\n", line.trim_end_matches(" &&"))), "{line}");
    }
}

#[test]
fn the_first_command_classifies_its_picture() {
    let (folder, first) = (Folder::new(), &blocks("sh")[0]);
    let steps = first.iter().filter_map(|line| line.strip_prefix("target/release/"));
    let in_folder = |step: &str| step.trim_end_matches("&&").replace("models/", "").replace("target/", "");
    let printed: Vec<String> = steps.map(|step| folder.succeed(&in_folder(step))).collect();
    assert!(printed.len() == 2 && printed[1].starts_with("seven.png: seven "), "{printed:?}");
    assert!(printed[0].starts_with("A first inference sends"), "{}", printed[0]);
    first
        .iter()
        .filter_map(|line| line.strip_prefix("target/release/"))
        .for_each(|step| assert_eq!(folder.remarks(&in_folder(step)), ""));
}

#[test]
fn a_server_and_a_client_share_only_a_fingerprint() {
    let (folder, mut model) = (Folder::new(), Model::new(&[1, 3, 32, 32]));
    let features = model.conv(INPUT, &[4, 3, 3, 3]).ints("strides", &[4, 4]).add();
    let features = model.op("Relu", &[&features]);
    let flat = model.op("Flatten", &[&features]);
    let scores = model.dense(&flat, 256, 5);
    std::fs::copy(model.output(&scores).save().path(), folder.path("model.onnx")).unwrap();
    serve_and_query(&folder);
}

#[test]
#[ignore = "needs PyTorch, in python3 or in the interpreter that UFO_PYTHON names"]
fn a_pytorch_model_gives_a_private_answer() {
    let (folder, python) = (Folder::new(), std::env::var("UFO_PYTHON").unwrap_or("python3".into()));
    let script = TORCH_MODEL.to_owned() + &blocks("python")[2].join("\n");
    let exported = Command::new(python).args(["-c", &script]).current_dir(folder.path("")).output().unwrap();
    assert!(exported.status.success(), "{}", String::from_utf8_lossy(&exported.stderr));
    serve_and_query(&folder);
}

struct Stopped(Child);

impl Drop for Stopped {
    fn drop(&mut self) {
        self.0.kill().and_then(|()| self.0.wait()).ok();
    }
}

/// Runs the console block on `model.onnx`. The two machines are two folders, and stay on loopback.
fn serve_and_query(server: &Folder) {
    let (client, lines) = (Folder::new(), blocks("console").remove(0));
    let [compile, listen, printed, connect] = &lines[..] else { panic!("{lines:?}") };
    let (printed, shown_fingerprint) = printed.rsplit_once(' ').unwrap();
    std::fs::create_dir(server.path("pictures")).unwrap();
    for copy in 0..60 {
        let picture = bundled(&format!("digits/{}/{}.png", copy % 10, ["a", "b"][copy / 10 % 2]));
        std::fs::copy(picture, server.path(&format!("pictures/{copy}.png"))).unwrap();
    }
    for folder in [server, &client] {
        std::fs::copy(bundled("seven.png"), folder.path("cat.png")).unwrap();
    }
    server.succeed(compile.strip_prefix("server$ ").unwrap());

    let listen = listen.strip_prefix("server$ ").unwrap().replace("0.0.0.0:7000", "127.0.0.1:0 --tls");
    let mut running = Stopped(server.command(&listen).stderr(Stdio::piped()).spawn().unwrap());
    let mut log = BufReader::new(running.0.stderr.take().unwrap()).lines();
    let mut after = |start: &str| log.next().unwrap().unwrap().strip_prefix(start).unwrap().trim().to_owned();
    let (fingerprint, address) = (after(printed), after("listening on"));
    let connect = connect.strip_prefix("client$ ").unwrap().replace("server.example:7000", &address);
    let answer = client.succeed(&connect.replace(shown_fingerprint, &fingerprint));
    let expected = server.succeed("ufo-run plan.bin --clear --input cat.png");
    assert!(expected.starts_with("cat.png: class ") && answer.starts_with(&expected), "{answer}");
}
