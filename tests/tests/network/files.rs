//! Damaged files, and writes that fail or are interrupted.

use crate::eventually;
use crate::model::Model;
use crate::process::{Process, command, fails, succeeds};
use crate::proxy::{Link, Proxy};
use std::fs::File;
use std::os::unix::process::ExitStatusExt;
use std::process::Command;

const EARLIER: &[u8] = b"an earlier result";

fn temporary_files(model: &Model) -> usize {
    let names = model.path("").read_dir().unwrap().map(|entry| entry.unwrap().file_name());
    names.filter(|name| name.to_string_lossy().starts_with('.')).count()
}

/// A run that is held in the midst of writing, because no one reads its statistics yet.
fn held_while_writing(model: &Model) -> Process {
    model.write("y.npy", EARLIER);
    assert!(Command::new("mkfifo").arg(model.path("pipe")).status().unwrap().success());
    let run = Process::start(&mut command(model, "plan.bin --input x.npy --output y.npy --stats pipe"));
    let staged = |entry: std::io::Result<std::fs::DirEntry>| {
        std::fs::read(entry.ok().filter(|entry| entry.file_name() != "pipe")?.path()).ok()
    };
    let expected = model.output_file(2);
    eventually("the answers are staged", || {
        model.path("").read_dir().unwrap().filter_map(staged).any(|bytes| bytes == expected)
    });
    run
}

#[test]
fn damaged_and_oversized_files_are_named() {
    let model = Model::small();
    succeeds(&model, "plan.bin");
    for (name, limit) in [("plan.bin", 64 << 20), ("plan.weights", 2047 << 20)] {
        let whole = model.read(name);
        let mut flipped = whole.clone();
        flipped[whole.len() / 2] ^= 1;
        for damaged in [&whole[..whole.len() / 2], &flipped] {
            model.write(name, damaged);
            fails(&model, "plan.bin --listen 127.0.0.1:0", &[name, "truncated or corrupt"]);
        }
        File::create(model.path(name)).unwrap().set_len(limit + 1).unwrap();
        fails(&model, "plan.bin", &[name, "above the limit"]);
        model.write(name, whole);
    }
    model.write("x.npy", &model.read("x.npy")[..500]);
    fails(&model, "plan.bin --input x.npy", &["x.npy", "truncated"]);
}

#[test]
#[cfg(target_os = "linux")]
fn a_full_disk_leaves_earlier_files_whole() {
    let model = Model::small();
    model.write("y.npy", EARLIER);
    let output =
        crate::process::command(&model, "plan.bin --output y.npy --stats /dev/full").output().unwrap();
    assert_eq!(output.status.code(), Some(1));
    crate::mentions(&String::from_utf8_lossy(&output.stderr), &["cannot write", "No space left"]);
    crate::mentions(&String::from_utf8_lossy(&output.stdout), &["random input: "]);

    // A limit on file size makes the write itself fail, half-way through.
    model.write_inputs("many.npy", 200);
    let script = "trap '' XFSZ; ulimit -f 1; exec \"$0\" plan.bin --clear --input many.npy --output y.npy";
    let output = Command::new("sh")
        .args(["-c", script])
        .arg(crate::process::program())
        .current_dir(model.path(""))
        .output()
        .unwrap();
    assert_eq!(output.status.code(), Some(1));
    crate::mentions(&String::from_utf8_lossy(&output.stderr), &["cannot write y.npy"]);
    assert!(model.read("y.npy") == EARLIER && temporary_files(&model) == 0);
}

#[test]
fn ctrl_c_while_writing_lets_the_write_finish() {
    let model = Model::small();
    let mut run = held_while_writing(&model);
    run.signal("INT");
    assert_eq!(model.read("y.npy"), EARLIER);
    assert!(!model.read("pipe").is_empty());
    assert_eq!(run.wait().signal(), Some(2));
    assert!(model.read("y.npy") == model.output_file(2) && temporary_files(&model) == 0);
}

#[test]
fn a_kill_while_writing_leaves_earlier_files_whole() {
    let model = Model::small();
    drop(held_while_writing(&model));
    assert_eq!(model.read("y.npy"), EARLIER);
}

#[test]
fn ctrl_c_keeps_the_answers_of_finished_batches() {
    let model = Model::small();
    model.write_inputs("many.npy", 2000);
    let ((_server, address), batch) = (Process::server(&model, ""), model.predicted(65).total());
    let proxy = Proxy::start(&address, Link::BytesPerSecond(batch as u32));
    let arguments = format!("plan.bin --connect {} --input many.npy --output y.npy", proxy.address);
    let mut client = Process::start(&mut command(&model, &arguments));
    eventually("a batch is done", || proxy.lengths().iter().sum::<usize>() as u64 > batch);
    client.signal("INT");
    assert_eq!(client.wait().code(), Some(1));
    let said = client.line_after("only the first ");
    let (count, cause) = said.split_once(' ').unwrap();
    assert!(cause.ends_with("interrupted"), "{said}");
    assert!(model.read("y.npy") == model.output_file(count.parse().unwrap()));
}
