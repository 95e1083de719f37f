//! Post-training quantization: the float graph becomes a program of integer ops, layer by layer.
//!
//! The float graph and the integer one run side by side on the calibration inputs, so each layer
//! is fitted to the errors that the layers before it really make.
//!
//! | Part | Job |
//! |---|---|
//! | `driver` | Walks the float graph |
//! | `calibration` | Runs the float graph on the calibration inputs |
//! | `context` | What quantizing a node reads and never changes |
//! | `integer_graph`, `builder` | What it adds to |
//! | `nodes` | Sends each node to `attention`, `feed`, `layer`, `nonlinear`, `norm`, `ops`, `selection`, `softmax` or `steep` |
//! | `decisions` | What one length of a model leaves for the others |
//! | `cache` | What one trial of a search leaves for the next |

mod activation;
mod attention;
mod builder;
mod cache;
mod calibration;
mod codebooks;
mod context;
mod convolution;
mod decisions;
mod driver;
mod feed;
mod fit;
pub mod headroom;
mod histogram;
mod integer_graph;
mod job;
mod layer;
mod mode;
mod narrow;
mod nodes;
mod nonlinear;
mod norm;
mod ops;
pub mod partition;
mod regression;
mod selection;
mod skip;
mod smooth;
mod softmax;
mod steep;
mod steps;
mod surplus;
mod table;
mod ties;
mod uniform;
mod weight_error;
pub mod widths;

pub use builder::{Precision, Tensor};
pub use cache::TrialCache;
pub use codebooks::Rounder;
pub use convolution::Convolution;
pub use driver::{Latent, at_length, quantize, quantize_with_latents, visit_convolutions};
pub use integer_graph::{LinearSite, Quantized};
pub use job::Job;
pub use mode::{DEFAULT_TOLERANCE, Mode};
pub use regression::Regression;
pub use uniform::{SYNTHETIC_BITS, uniform};
pub use weight_error::best_codebook;
