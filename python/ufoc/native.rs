//! `ufoc._native`: converts arguments, and calls the compiler.

#![forbid(unsafe_code)]

use pyo3::prelude::*;
use pyo3::pybacked::PyBackedBytes;
use std::cell::RefCell;
use std::collections::HashMap;
use std::ffi::OsString;
use std::path::PathBuf;
use std::sync::Arc;
use ufo_python_bridge::{Given, PythonNote, Reply, Watch, for_python, parse_length, reply, run, wait};
use ufoc::cli::{self, Call};
use ufoc::frontend::onnx::{self, Settings};
use ufoc::{Data, Model, Note, Progress, Tally};

#[derive(FromPyObject)]
enum Source {
    Bytes(PyBackedBytes),
    File(PathBuf),
}

impl Source {
    fn model(&self) -> Model<'_> {
        match self {
            Self::Bytes(bytes) => Model::Bytes(bytes),
            Self::File(path) => Model::File(path),
        }
    }
}

struct Steps {
    progress: Progress,
    /// Of its messages, those that must not depend on a display.
    warnings: RefCell<Vec<Note>>,
}

impl Steps {
    fn new() -> Self {
        Self { progress: Progress::watched(), warnings: RefCell::default() }
    }
}

impl Watch for Steps {
    /// Lines that are to stay come before the status.
    fn status(&self) -> String {
        let (warnings, others): (Vec<_>, Vec<_>) =
            self.progress.messages_with_levels().into_iter().partition(Note::is_warning);
        let mut lines: Vec<String> = others.into_iter().map(|note| note.text).collect();
        self.warnings.borrow_mut().extend(warnings);
        lines.push(self.progress.status().to_string());
        lines.join("\n")
    }

    fn cancel(&self) {
        self.progress.cancel();
    }
}

#[pyclass(frozen)]
struct Compiled(Arc<ufoc::Compiled>);

/// Also returns the notes.
#[pyfunction]
fn compile(
    model: Source,
    flags: Vec<OsString>,
    data: (Option<Given>, Option<Given>),
    labels: Vec<String>,
    tokenizer: Option<String>,
    show: &Bound<PyAny>,
) -> PyResult<(Compiled, Vec<PythonNote>)> {
    let steps = Steps::new();
    let progress = steps.progress.clone();
    let (compiled, notes): (_, Vec<_>) = run(show, &steps, move || {
        let mut call = Call::parse(flags)?;
        let options = &mut call.options;
        (options.calib_data, options.training.finetune_data) =
            (data.0.map(Data::from), data.1.map(Data::from));
        (options.label_names, options.tokenizer_json, options.progress) = (labels, tokenizer, progress);
        let (compiled, place) = call.run(model.model())?;
        let notes = compiled
            .report
            .notes_with_levels()
            .iter()
            .cloned()
            .chain(place.and_then(|place| place.note()))
            .collect();
        Ok((Compiled(Arc::new(compiled)), notes))
    })?;
    show.call1((steps.status(),))?;
    Ok((compiled, for_python([steps.warnings.take(), notes].concat())))
}

/// Each inference's outputs, in floats. `None` if the model cannot be imported, which compiling it explains.
#[pyfunction]
fn run_imported(
    py: Python,
    model: PyBackedBytes,
    inferences: Vec<HashMap<String, Vec<f32>>>,
    length: Option<usize>,
) -> PyResult<Option<Vec<Vec<Vec<f32>>>>> {
    let settings = Settings { input_shape: length.map(|length| vec![1, length]), ..Settings::default() };
    wait(py, move || Ok(onnx::run_imported(Model::Bytes(&model), &settings, &inferences).ok()))
}

#[pymethods]
impl Compiled {
    fn save(&self, py: Python, path: PathBuf) -> PyResult<Vec<PythonNote>> {
        let compiled = Arc::clone(&self.0);
        wait(py, move || Ok(for_python(compiled.save_pair(&path)?.note())))
    }

    fn plan_bytes(&self) -> Vec<u8> {
        self.0.plan.to_bytes()
    }

    fn weight_bytes(&self, py: Python) -> PyResult<Vec<u8>> {
        let compiled = Arc::clone(&self.0);
        wait(py, move || Ok(compiled.weights.to_bytes(&compiled.plan)))
    }

    fn json(&self) -> String {
        self.0.report.to_json()
    }

    fn html(&self) -> String {
        self.0.report.to_html()
    }

    fn summary(&self) -> String {
        cli::summary(&self.0)
    }

    #[getter]
    fn takes_text(&self) -> bool {
        self.0.plan.input.tokenizer().is_some()
    }

    fn simulate(
        &self,
        data: Given,
        allow_missing: bool,
        length: Option<String>,
        show: &Bound<PyAny>,
    ) -> PyResult<Reply> {
        let (compiled, tally) = (Arc::clone(&self.0), Tally::default());
        run(show, &tally.clone(), move || {
            let (plan, length) = (&compiled.plan, parse_length(length)?.unwrap_or_default());
            let inputs = data.inputs(plan, allow_missing, length)?;
            Ok(reply(
                plan,
                &ufoc::simulate(plan, &compiled.weights, &inputs, &tally)?,
                inputs.notes_with_levels().to_vec(),
            ))
        })
    }

    fn evaluate(
        &self,
        model: Source,
        data: Given,
        length: Option<usize>,
        show: &Bound<PyAny>,
    ) -> PyResult<String> {
        let (compiled, steps) = (Arc::clone(&self.0), Steps::new());
        let progress = steps.progress.clone();
        run(show, &steps, move || {
            let shorter = length.map(|length| compiled.plan.at_length(length)).transpose()?;
            let evaluation = ufoc::evaluate_with(
                shorter.as_ref().unwrap_or(&compiled.plan),
                &compiled.weights,
                model.model(),
                &data.into(),
                &progress,
            )?;
            Ok(serde_json::to_string(&evaluation)?)
        })
    }
}

#[pyfunction(name = "main")]
fn program(py: Python, words: Vec<OsString>) -> u8 {
    py.detach(|| cli::main(words))
}

#[pymodule]
fn _native(module: &Bound<PyModule>) -> PyResult<()> {
    module.add("VERSION", env!("CARGO_PKG_VERSION"))?;
    module.add("DEFAULT_LENGTHS", cli::DEFAULT_LENGTHS)?;
    module.add("MAX_LENGTH", cli::MAX_LENGTH)?;
    module.add_class::<Compiled>()?;
    module.add_function(wrap_pyfunction!(compile, module)?)?;
    module.add_function(wrap_pyfunction!(run_imported, module)?)?;
    module.add_function(wrap_pyfunction!(program, module)?)
}
