//! Users' files, for `ufoc` and `ufo-run`: their data comes in, and results go out whole or not at all.
//!
//! Nothing here is a stable interface.

#![forbid(unsafe_code)]
#![doc(hidden)]
#![cfg_attr(
    not(feature = "files"),
    allow(dead_code, unused_imports, reason = "some items serve only what is left out")
)]

#[cfg(feature = "files")]
pub mod atomic;
#[cfg(feature = "data")]
pub mod data;
mod error;
pub mod float;
mod input;
#[cfg(feature = "files")]
mod interrupt;
#[cfg(feature = "data")]
pub mod memory;
mod note;
pub mod shape;
pub mod size;
#[cfg(feature = "files")]
pub mod sources;
pub mod stderr;
pub mod text;
pub mod tokens;
mod units;

pub use error::{ErrorKind, Failure, OrKind};
pub use input::{InputFormat, MAX_PARTS, Part, Picture, Pixels, ValueType, extremes};
pub use note::{Level, Note};
pub use units::{Unit, Units};
