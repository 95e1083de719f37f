//! Compiles an ONNX model into a plan for secure two-party inference.
//!
//! ```no_run
//! let mut options = ufoc::Options::default();
//! options.calib = Some("samples.npz".into());
//! ufoc::compile("model.onnx".as_ref(), &options)?.save("plan.bin".as_ref())?;
//! # anyhow::Ok(())
//! ```

#![deny(unsafe_code)]

mod backend;
mod calibrate;
// Public for the program and for Python alone.
#[doc(hidden)]
pub mod cli;
// Public for the tests alone.
#[doc(hidden)]
pub mod frontend;
mod measure;
mod numeric;
mod options;
mod pipeline;
mod progress;
mod quantize;
mod range_flag;
mod report;
mod search;
mod tokens;
mod train;

#[doc(inline)]
pub use frontend::onnx::Model;
pub use measure::compare::{Accuracy, LayerError};
pub use measure::evaluation::{Evaluation, evaluate, evaluate_with};
pub use options::{Backend, Estimator, Options, Pass, Pixels, Reveal, Switch, Training};
pub use pipeline::{Compiled, compile, compile_model};
pub use progress::{Progress, Status};
pub use report::Report;

pub use ufo_ir::{
    Answers, Data, ErrorKind, Inputs, Length, Level, Network, Note, Phases, Plan, Tally, Weights, simulate,
};
