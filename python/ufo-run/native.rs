//! `ufo_run._native`: converts arguments, and calls the runtime.

#![forbid(unsafe_code)]

use anyhow::{Context, Result, ensure};
use pyo3::prelude::*;
use pyo3::pybacked::PyBackedBytes;
use std::collections::VecDeque;
use std::ffi::OsString;
use std::path::PathBuf;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use ufo_python_bridge::{
    Given, PythonNote, Reply, exception, for_python, is_forked, parse_length, reply, run, wait,
};
use ufo_run::cli::{self, Opened};
use ufo_run::{Answers, Connection, Data, Event, Inputs, Length, Note, Plan, Serving, Tally, Weights};

const LOG_LINES: usize = 1000;

/// A plan's path, or the contents of its file and of its weights' file.
#[derive(FromPyObject)]
enum Files {
    Bytes(PyBackedBytes, Option<PyBackedBytes>),
    Path(PathBuf),
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

fn use_threads(count: Option<usize>) -> Result<()> {
    let Some(count) = count else { return Ok(()) };
    rayon::ThreadPoolBuilder::new().num_threads(count).build_global().ok();
    let running = rayon::current_num_threads();
    ensure!(
        running == count,
        "this process already computes on {running} threads; give --threads to its first call"
    );
    Ok(())
}

#[pyclass(frozen)]
struct Server {
    serving: Mutex<Option<Serving>>,
    log: Arc<Mutex<VecDeque<String>>>,
    #[pyo3(get)]
    address: String,
    #[pyo3(get)]
    fingerprint: Option<String>,
    #[pyo3(get)]
    notes: Vec<PythonNote>,
}

#[pymethods]
impl Server {
    #[new]
    fn new(
        py: Python,
        files: Files,
        flags: Vec<OsString>,
        tokens: Vec<String>,
        threads: Option<usize>,
    ) -> PyResult<Self> {
        wait(py, move || {
            use_threads(threads)?;
            let Opened { server, listener, fingerprint, warning } = match files {
                Files::Path(path) => Opened::from_file(path, flags, tokens)?,
                Files::Bytes(plan, weights) => {
                    let plan = Plan::from_bytes(&plan)?;
                    let weights =
                        Weights::from_bytes(&weights.context("a server needs the weights")?, &plan)?;
                    Opened::from_memory((plan, weights), flags, tokens)?
                }
            };
            let notes = for_python(warning.into_iter().chain(server.memory_note().map(Note::info)));
            let log = Arc::<Mutex<VecDeque<String>>>::default();
            let lines = Arc::clone(&log);
            let serving = server.spawn(listener, move |event: Event| {
                let mut lines = lock(&lines);
                if lines.len() == LOG_LINES {
                    lines.pop_front();
                }
                lines.push_back(event.to_string());
            })?;
            let (address, fingerprint) =
                (serving.address().to_string(), fingerprint.map(|print| print.to_string()));
            Ok(Self { serving: Mutex::new(Some(serving)), log, address, fingerprint, notes })
        })
    }

    fn take_log(&self) -> Vec<String> {
        lock(&self.log).drain(..).collect()
    }

    fn close(&self, py: Python) -> PyResult<()> {
        let serving = lock(&self.serving).take();
        serving.filter(|_| !is_forked()).map_or(Ok(()), |serving| wait(py, || serving.stop()))
    }
}

#[pyclass(frozen)]
struct Client {
    state: Mutex<State>,
    allow_missing: bool,
    /// For a call that names none.
    length: Length,
    #[pyo3(get)]
    takes_text: bool,
}

enum State {
    Open(Arc<Connection>),
    Closed(Box<ufo_run::Stats>),
}

impl Client {
    fn connection(&self) -> Result<Arc<Connection>> {
        match &*lock(&self.state) {
            State::Open(connection) => Ok(Arc::clone(connection)),
            State::Closed(_) => {
                anyhow::bail!(ufo_run::ErrorKind::Disconnected.says("the client is closed; connect again"))
            }
        }
    }
}

#[pymethods]
impl Client {
    #[new]
    fn new(
        py: Python,
        address: String,
        files: Option<Files>,
        flags: Vec<OsString>,
        tokens: Vec<String>,
        ahead: usize,
        threads: Option<usize>,
    ) -> PyResult<Self> {
        wait(py, move || {
            use_threads(threads)?;
            let options = cli::client_from_flags(&address, flags, tokens)?;
            let plan = match files {
                None => ufo_run::Client::fetch_plan(&address, &options)?,
                Some(Files::Path(path)) => Plan::load(&path)?,
                Some(Files::Bytes(plan, _)) => Plan::from_bytes(&plan)?,
            };
            let connection = Arc::new(Connection::open(&address, plan, &options, ahead)?);
            Ok(Self {
                takes_text: connection.plan().input.tokenizer().is_some(),
                state: Mutex::new(State::Open(connection)),
                allow_missing: options.allow_missing,
                length: options.length,
            })
        })
    }

    /// A failure after some answers is returned beside them, and not raised.
    fn infer(
        &self,
        data: Given,
        length: Option<String>,
        show: &Bound<PyAny>,
    ) -> PyResult<(Reply, Option<PyErr>)> {
        let (connection, allow_missing, tally) = (self.connection(), self.allow_missing, Tally::default());
        let usual = self.length;
        let (reply, failure) = run(show, &tally.clone(), move || {
            let connection = connection?;
            let inputs =
                data.inputs(connection.plan(), allow_missing, parse_length(length)?.unwrap_or(usual))?;
            let (notes, mut answers) = (inputs.notes_with_levels().to_vec(), Answers::default());
            match connection.infer_into(inputs, &tally, &mut answers) {
                Err(error) if answers.rows.is_empty() => Err(error),
                outcome => Ok((reply(connection.plan(), &answers, notes), outcome.err())),
            }
        })?;
        Ok((reply, failure.map(|error| exception(show.py(), &error))))
    }

    fn labels(&self) -> Vec<String> {
        self.connection().map(|connection| connection.plan().labels.clone()).unwrap_or_default()
    }

    fn lengths(&self) -> Vec<usize> {
        self.connection().map(|connection| connection.plan().lengths()).unwrap_or_default()
    }

    fn tokens(&self, py: Python, text: String) -> PyResult<Vec<(usize, String)>> {
        let connection = self.connection();
        wait(py, move || Ok(Inputs::read(&Data::Texts([text].into()), connection?.plan())?.tokens(0)))
    }

    fn link_advice(&self) -> Option<String> {
        self.connection().ok()?.link_advice()
    }

    fn prepared(&self) -> usize {
        self.connection().map_or(0, |connection| connection.prepared())
    }

    fn stats(&self) -> String {
        let stats = match &*lock(&self.state) {
            State::Open(connection) => serde_json::to_string(&connection.stats()),
            State::Closed(stats) => serde_json::to_string(stats),
        };
        stats.expect("stats are plain data")
    }

    /// A call that is still running, on another thread or after Ctrl-C, is made to fail.
    fn close(&self, py: Python) -> PyResult<()> {
        let Ok(connection) = self.connection() else { return Ok(()) };
        *lock(&self.state) = State::Closed(Box::new(connection.stats()));
        let connection = match Arc::try_unwrap(connection) {
            Ok(connection) if !is_forked() => connection,
            Ok(_) => return Ok(()),
            Err(shared) => {
                shared.abort();
                return Ok(());
            }
        };
        let stats = wait(py, || Ok(connection.close()))?;
        *lock(&self.state) = State::Closed(Box::new(stats));
        Ok(())
    }
}

#[pyfunction(name = "main")]
fn program(py: Python, words: Vec<OsString>) -> u8 {
    py.detach(|| cli::main(words))
}

#[pymodule]
fn _native(module: &Bound<PyModule>) -> PyResult<()> {
    module.add("VERSION", env!("CARGO_PKG_VERSION"))?;
    module.add_class::<Server>()?;
    module.add_class::<Client>()?;
    module.add_function(wrap_pyfunction!(program, module)?)
}
