//! `ufo-run` as a child process, in a model's folder.

use crate::model::Model;
use crate::{eventually, mentions};
use std::io::{BufRead, BufReader, Write};
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::{Arc, Mutex};

pub fn program() -> std::path::PathBuf {
    let program = std::env::current_exe().unwrap().parent().unwrap().with_file_name("ufo-run");
    assert!(program.exists(), "ufo-run is not built; test the whole workspace, or build it first");
    program
}

/// `arguments` are separated by spaces.
pub fn command(model: &Model, arguments: &str) -> Command {
    let mut command = Command::new(program());
    command.args(arguments.split_whitespace()).current_dir(model.path("")).env_remove("UFO_TOKEN");
    command.env_remove("UFO_QUOTA_STORE");
    command
}

/// Runs a client on the model's two inputs, and checks its answers.
#[track_caller]
pub fn succeeds(model: &Model, arguments: &str) {
    let output = command(model, &format!("{arguments} --input x.npy --output y.npy")).output().unwrap();
    assert!(
        output.status.success() && output.stderr.is_empty(),
        "{}",
        String::from_utf8_lossy(&output.stderr)
    );
    assert_eq!(model.read("y.npy"), model.output_file(2));
    std::fs::remove_file(model.path("y.npy")).unwrap();
}

#[track_caller]
pub fn fails(model: &Model, arguments: &str, parts: &[&str]) {
    let output = command(model, arguments).output().unwrap();
    let error = String::from_utf8_lossy(&output.stderr);
    assert!(output.status.code() == Some(1) && output.stdout.is_empty(), "{}: {error}", output.status);
    mentions(&error, parts);
}

/// What a call that must succeed prints.
#[track_caller]
pub fn prints(model: &Model, arguments: &str) -> String {
    let output = command(model, arguments).output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap()
}

/// A child whose stderr is collected. It is killed when dropped.
pub struct Process {
    child: Child,
    log: Arc<Mutex<String>>,
}

impl Process {
    pub fn start(command: &mut Command) -> Self {
        let mut child = command.stdout(Stdio::null()).stderr(Stdio::piped()).spawn().unwrap();
        let (stderr, log) = (BufReader::new(child.stderr.take().unwrap()), Arc::<Mutex<String>>::default());
        let lines = Arc::clone(&log);
        std::thread::spawn(move || {
            stderr.lines().map_while(Result::ok).for_each(|line| *lines.lock().unwrap() += &(line + "\n"));
        });
        Self { child, log }
    }

    /// A server on a free port, and its address.
    pub fn server(model: &Model, arguments: &str) -> (Self, String) {
        let plan = if arguments.contains("--models") { "" } else { "plan.bin" };
        let server = Self::start(&mut command(model, &format!("{plan} --listen 127.0.0.1:0 {arguments}")));
        let address = server.line_after("listening on ").trim_end_matches(['"', '}']).into();
        (server, address)
    }

    /// A server whose stderr takes no more, with its address and the end that must stay open.
    pub fn server_with_full_log(model: &Model) -> (Self, String, UnixStream) {
        let (unread, mut stderr) = UnixStream::pair().unwrap();
        let mut server = command(model, "plan.bin --listen 127.0.0.1:0");
        let child = server.stderr(OwnedFd::from(stderr.try_clone().unwrap())).spawn().unwrap();
        let line = BufReader::new(&unread).lines().next().unwrap().unwrap();
        stderr.set_nonblocking(true).unwrap();
        while stderr.write(&[0; 4096]).is_ok() {}
        stderr.set_nonblocking(false).unwrap();
        (Self { child, log: Arc::default() }, line.rsplit(' ').next().unwrap().into(), unread)
    }

    pub fn log(&self) -> String {
        self.log.lock().unwrap().clone()
    }

    /// Waits for `text` in the log, and returns the rest of its line.
    #[track_caller]
    pub fn line_after(&self, text: &str) -> String {
        eventually(&format!("the log has {text:?}"), || self.log().contains(text));
        self.log().split_once(text).unwrap().1.lines().next().unwrap().into()
    }

    /// Sends SIGHUP, and waits until the server has read its files.
    pub fn reload(&self) {
        let count = || self.log().matches("reloaded").count();
        let before = count();
        self.signal("HUP");
        eventually("the server has reloaded", || count() > before);
    }

    pub fn signal(&self, name: &str) {
        let kill = format!("kill -{name} {}", self.child.id());
        assert!(Command::new("sh").args(["-c", &kill]).status().unwrap().success());
    }

    #[track_caller]
    pub fn wait(&mut self) -> ExitStatus {
        eventually("the process ends", || self.child.try_wait().unwrap().is_some());
        self.child.wait().unwrap()
    }

    /// A number from Linux's account of the process, such as `Threads`.
    #[cfg(target_os = "linux")]
    pub fn status(&self, field: &str) -> u64 {
        let status = std::fs::read_to_string(format!("/proc/{}/status", self.child.id())).unwrap();
        status.split_once(&format!("{field}:")).unwrap().1.split_whitespace().next().unwrap().parse().unwrap()
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.child.kill().ok();
        self.child.wait().ok();
        if std::thread::panicking() {
            eprintln!("{}", self.log());
        }
    }
}
