//! What both Python modules share: the way that every call runs, and data in and out.

#![forbid(unsafe_code)]

mod call;
mod data;

pub use call::{Watch, exception, is_forked, run, wait};
pub use data::{Given, PythonNote, Reply, for_python, parse_length, reply};

/// For this module's own memory; Python's is left alone.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;
