//! Compiles an ONNX CNN into a plan for secure two-party inference.
//!
//! ```no_run
//! let mut options = ufoc::Options::default();
//! options.calib = Some("samples.npz".into());
//! ufoc::compile("model.onnx".as_ref(), &options)?.save("plan.bin".as_ref())?;
//! # anyhow::Ok(())
//! ```

#![deny(unsafe_code)]

mod argmax;
mod assemble;
mod backward;
mod compare;
mod evaluation;
// These two are public for the tests alone.
#[doc(hidden)]
pub mod float;
mod job;
mod lower;
mod normalization;
#[doc(hidden)]
pub mod onnx;
mod options;
mod outline;
mod passes;
mod pipeline;
mod product;
mod progress;
mod quantize;
mod report;
mod rewrite;
mod rings;
mod samples;
mod search;
mod synthetic;
mod train;
mod tune;
mod widths;

pub use compare::{Accuracy, LayerError};
pub use evaluation::{Evaluation, evaluate};
pub use options::{Backend, Estimator, Options, Pass, Reveal, Training};
pub use pipeline::{Compiled, compile};
pub use report::Report;

pub use ufo_ir::{Network, Phases, Plan, Weights};
