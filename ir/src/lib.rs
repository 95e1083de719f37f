//! What `ufoc` and `ufo-run` share: plans, their verifier, their meaning in the clear, their exact
//! cost, and the files that hold plans and weights.
//!
//! The items at this level are the stable interface. The hidden modules serve the two programs
//! and may change with any release.

#![deny(unsafe_code)]

#[doc(hidden)]
pub mod bounds;
#[doc(hidden)]
pub mod circuit;
#[doc(hidden)]
pub mod class_map;
#[doc(hidden)]
pub mod clear;
#[doc(hidden)]
pub mod cost;
mod encoding;
#[doc(hidden)]
pub mod files;
#[doc(hidden)]
pub mod format;
#[doc(hidden)]
pub mod geometry;
#[cfg(feature = "data")]
mod inference;
mod interface;
#[doc(hidden)]
pub mod lattice;
mod lengths;
#[doc(hidden)]
pub mod linear;
#[doc(hidden)]
pub mod local;
#[doc(hidden)]
pub mod matmul;
mod network;
#[doc(hidden)]
pub mod ot;
#[doc(hidden)]
pub mod plan;
#[doc(hidden)]
pub mod prefix;
#[doc(hidden)]
pub mod program;
#[doc(hidden)]
pub mod range;
#[doc(hidden)]
pub mod role;
#[doc(hidden)]
pub mod shorter;
#[doc(hidden)]
pub mod table;
mod text;
#[doc(hidden)]
pub mod threads;
#[doc(hidden)]
pub mod verify;
#[doc(hidden)]
pub mod weights;

#[doc(inline)]
pub use cost::Phases;
#[cfg(feature = "data")]
pub use inference::{Answers, Inputs, Tally, simulate, simulate_into};
pub use interface::Tensor;
pub use lengths::Length;
pub use network::{NANOSECONDS_PER_BYTE, Network};
#[doc(inline)]
pub use plan::{Answer, Plan};
#[cfg(feature = "data")]
#[doc(inline)]
pub use ufo_io::data::Data;
#[doc(inline)]
pub use ufo_io::{ErrorKind, Level, Note};
#[doc(inline)]
pub use weights::Weights;
