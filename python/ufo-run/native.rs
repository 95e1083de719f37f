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
use ufo_run::cli::{self, Opened, Reloader};
use ufo_run::{
    Answers, Connection, Data, ErrorKind, Event, Inputs, Length, Model, Note, Plan, Serving, Tally, Weights,
};

const LOG_LINES: usize = 1000;

/// A plan's path, or the contents of its file and of its weights' file.
#[derive(FromPyObject)]
enum Files {
    Bytes(PyBackedBytes, Option<PyBackedBytes>),
    Path(PathBuf),
}

impl Files {
    fn model(self) -> Result<(Plan, Weights)> {
        match self {
            Self::Path(path) => ufo_ir::files::load_unproven_pair(&path, None),
            Self::Bytes(plan, weights) => {
                let plan = Plan::from_bytes(&plan)?;
                let weights = Weights::from_bytes(&weights.context("a server needs the weights")?, &plan)?;
                Ok((plan, weights))
            }
        }
    }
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
    metrics_address: Option<String>,
    reloader: Arc<Mutex<Reloader>>,
    #[pyo3(get)]
    notes: Vec<PythonNote>,
}

impl Server {
    fn server(&self) -> Result<Arc<ufo_run::Server>> {
        let server = lock(&self.serving).as_ref().map(|serving| Arc::clone(serving.server()));
        server.context(ErrorKind::Input.says("the server is closed"))
    }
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
            let Opened { server, listener, metrics_address, reloader, warnings } = match files {
                Files::Path(path) => Opened::from_file(path, flags, tokens)?,
                in_memory => Opened::from_memory(in_memory.model()?, flags, tokens)?,
            };
            let notes = for_python(warnings.into_iter().chain(server.memory_note().map(Note::info)));
            let log = Arc::<Mutex<VecDeque<String>>>::default();
            let lines = Arc::clone(&log);
            let serving = server.spawn(listener, move |event: Event| {
                let mut lines = lock(&lines);
                if lines.len() == LOG_LINES {
                    lines.pop_front();
                }
                lines.push_back(event.to_string());
            })?;
            Ok(Self {
                address: serving.address().to_string(),
                metrics_address: metrics_address.map(|address| address.to_string()),
                serving: Mutex::new(Some(serving)),
                reloader: Arc::new(Mutex::new(reloader)),
                log,
                notes,
            })
        })
    }

    fn fingerprint(&self, py: Python) -> Option<String> {
        py.detach(|| lock(&self.reloader).fingerprint.map(|print| print.to_string()))
    }

    fn reload(&self, py: Python) -> PyResult<Vec<PythonNote>> {
        let (server, reloader) = (self.server(), Arc::clone(&self.reloader));
        wait(py, move || Ok(for_python(lock(&reloader).reload(&*server?))))
    }

    fn set_model(&self, py: Python, files: Files, name: Option<String>) -> PyResult<()> {
        let server = self.server();
        wait(py, move || {
            let (server, (plan, weights)) = (server?, files.model()?);
            let only = <[String; 1]>::try_from(server.models()).ok().map(|[only]| only);
            let name =
                name.or(only).context(ErrorKind::Input.says("the server has several models; give name="))?;
            server.set_model(Model::new(&name, plan, weights)?)
        })
    }

    fn usage(&self, py: Python) -> PyResult<String> {
        let server = self.server();
        wait(py, move || Ok(serde_json::to_string(&server?.usage()?)?))
    }

    fn models(&self) -> Vec<String> {
        self.server().map(|server| server.models()).unwrap_or_default()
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
                anyhow::bail!(ErrorKind::Disconnected.says("the client is closed; connect again"))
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
            let connection = Arc::new(match files {
                None => Connection::follow(&address, &options, ahead)?,
                Some(Files::Path(path)) => Connection::open(&address, Plan::load(&path)?, &options, ahead)?,
                Some(Files::Bytes(plan, _)) => {
                    Connection::open(&address, Plan::from_bytes(&plan)?, &options, ahead)?
                }
            });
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

    /// The inputs and the outputs, as JSON.
    fn tensors(&self) -> String {
        let tensors =
            self.connection().map(|connection| [connection.plan().inputs(), connection.plan().outputs()]);
        serde_json::to_string(&tensors.unwrap_or_default()).expect("tensors are plain data")
    }

    fn plan_id(&self) -> Option<String> {
        Some(self.connection().ok()?.current_plan().identity())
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

#[pyfunction]
fn list_models(
    py: Python,
    address: String,
    flags: Vec<OsString>,
    tokens: Vec<String>,
) -> PyResult<Vec<String>> {
    wait(py, move || {
        ufo_run::Client::list_models(&address, &cli::client_from_flags(&address, flags, tokens)?)
    })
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
    module.add_function(wrap_pyfunction!(list_models, module)?)?;
    module.add_function(wrap_pyfunction!(program, module)?)
}
