//! ONNX models for tests: written by hand with [`Model`], or drawn by [`random_model`].

// Each test crate uses its own part of this.
#![allow(dead_code, unused_imports)]

mod model;
mod random;

pub use model::{INPUT, Model};
pub use random::random_model;
use std::panic::{AssertUnwindSafe, catch_unwind};

/// Runs every seed, even after one has failed.
pub fn for_seeds(count: u64, check: impl Fn(u64)) {
    let fails = |&seed: &u64| catch_unwind(AssertUnwindSafe(|| check(seed))).is_err();
    assert_eq!(Vec::from_iter((0..count).filter(fails)), [0; 0], "these seeds fail");
}
