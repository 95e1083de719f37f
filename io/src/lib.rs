//! Users' files, for `ufoc` and `ufo-run`: their data comes in, and results go out whole or not at all.
//!
//! Nothing here is a stable interface.

#![forbid(unsafe_code)]
#![doc(hidden)]

pub mod atomic;
pub mod data;
mod error;
mod input;
mod interrupt;
pub mod memory;
mod note;
pub mod shape;
pub mod size;
pub mod text;
mod units;

pub use error::{ErrorKind, Failure, OrKind};
pub use input::{InputFormat, MAX_PARTS, Part, Picture, Pixels, extremes};
pub use note::{Level, Note};
pub use units::{Unit, Units};
