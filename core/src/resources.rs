//! What the caller lends to the protocols.

use crate::kernel::Line;
use anyhow::Result;
use ufo_ir::threads::Threads;

#[derive(Clone, Copy)]
pub struct Resources {
    pub threads: Threads,
    /// Zeroed room for this many lines, which will be read at random for the whole connection.
    pub allocate: fn(usize) -> Result<Box<dyn Memory>>,
}

impl Resources {
    /// The calling thread, and the heap.
    pub const MINIMAL: Self =
        Self { threads: Threads::ONE, allocate: |lines| Ok(Box::new(vec![Line::default(); lines])) };
}

pub trait Memory: AsRef<[Line]> + AsMut<[Line]> + Send + Sync {}

impl<T: AsRef<[Line]> + AsMut<[Line]> + Send + Sync> Memory for T {}
