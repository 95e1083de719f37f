//! Work runs on a thread of its own. The caller waits without the interpreter lock, and looks for Ctrl-C.

use anyhow::Result;
use pyo3::exceptions::PyRuntimeError;
use pyo3::prelude::*;
use std::sync::OnceLock;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::Duration;
use ufo_ir::{ErrorKind, Tally};

const FRAME: Duration = Duration::from_millis(100);
const STACK_BYTES: usize = 16 << 20;

/// Work that can be followed, and stopped.
pub trait Watch {
    /// One line on how far it has got.
    fn status(&self) -> String;
    fn cancel(&self);
}

impl Watch for Tally {
    fn status(&self) -> String {
        match self.total() {
            0 => "reading the data".into(),
            total => format!("{} of {total} inputs", self.done()),
        }
    }

    fn cancel(&self) {
        Tally::cancel(self);
    }
}

/// Whether this process is a fork of one that had used the module, whose threads it therefore lacks.
pub fn is_forked() -> bool {
    static FIRST: OnceLock<u32> = OnceLock::new();
    *FIRST.get_or_init(std::process::id) != std::process::id()
}

/// Runs `work`, whose errors and panics become a `RuntimeError`, an error's with its `kind`.
/// After Ctrl-C it is left to end by itself.
pub fn wait<T: Send + 'static>(py: Python, work: impl FnOnce() -> Result<T> + Send + 'static) -> PyResult<T> {
    ticking(py, || Ok(()), work)
}

/// As [`wait`], and calls `show` with the status now and then. Ctrl-C cancels the work.
pub fn run<T: Send + 'static>(
    show: &Bound<PyAny>,
    watch: &impl Watch,
    work: impl FnOnce() -> Result<T> + Send + 'static,
) -> PyResult<T> {
    ticking(show.py(), || show.call1((watch.status(),)).map(drop), work).inspect_err(|_| watch.cancel())
}

/// A `RuntimeError` with the error's `kind`.
pub fn exception(py: Python, error: &anyhow::Error) -> PyErr {
    let exception = PyRuntimeError::new_err(format!("{error:#}"));
    exception.value(py).setattr("kind", ErrorKind::of(error).name()).err().unwrap_or(exception)
}

fn ticking<T: Send + 'static>(
    py: Python,
    tick: impl Fn() -> PyResult<()>,
    work: impl FnOnce() -> Result<T> + Send + 'static,
) -> PyResult<T> {
    let fail = |message: String| PyRuntimeError::new_err(message);
    if is_forked() {
        let remedy = "start it with multiprocessing.get_context(\"spawn\")";
        return Err(fail(format!("this process was forked after UFO had started threads; {remedy}")));
    }
    let (sender, mut receiver) = mpsc::channel();
    let thread = std::thread::Builder::new().stack_size(STACK_BYTES);
    thread
        .spawn(move || drop(sender.send(work())))
        .map_err(|error| fail(format!("cannot start a thread: {error}")))?;
    loop {
        let receiver = &mut receiver;
        match py.detach(move || receiver.recv_timeout(FRAME)) {
            Ok(outcome) => return outcome.map_err(|error| exception(py, &error)),
            Err(RecvTimeoutError::Timeout) => py.check_signals().and_then(|()| tick())?,
            Err(RecvTimeoutError::Disconnected) => {
                return Err(fail("this hit a bug in UFO; please report it".into()));
            }
        }
    }
}
