//! Passes over the protocol graph. None of them changes an output bit.

mod fuse;
mod msb;
mod residual;

use crate::options::Pass;
use ufo_ir::program::Program;

/// A pass takes a verified program. Its result has sound ranges, and needs its rings assigned.
pub type Run = fn(&Program) -> Program;

/// The passes in the order in which they run.
pub const ALL: [(Pass, Run); 3] =
    [(Pass::Residual, residual::run), (Pass::Fuse, fuse::run), (Pass::Msb, msb::run)];

#[cfg(test)]
mod tests;
