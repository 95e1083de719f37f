//! Reading users' files and writing results, through the crate's public interface.

mod arrays;
#[cfg(unix)]
mod atomic;
mod folders;
mod labels;
mod mutations;
mod pictures;
mod support;
mod tables;
mod texts;
mod tiffs;
