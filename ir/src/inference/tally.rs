//! How many inputs are answered, for another thread to show; and a way to stop.

use anyhow::{Result, ensure};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicUsize};

/// A handle on one run through some inputs. Its clones share one state.
#[derive(Clone, Debug, Default)]
pub struct Tally(Arc<Counts>);

#[derive(Debug, Default)]
struct Counts {
    done: AtomicUsize,
    total: AtomicUsize,
    cancelled: AtomicBool,
}

impl Tally {
    pub fn done(&self) -> usize {
        self.0.done.load(Relaxed)
    }

    /// Zero until the run begins.
    pub fn total(&self) -> usize {
        self.0.total.load(Relaxed)
    }

    /// Makes the run fail after the inputs that are under way.
    pub fn cancel(&self) {
        self.0.cancelled.store(true, Relaxed);
    }

    #[doc(hidden)]
    pub fn expect(&self, total: usize) {
        self.0.total.store(total, Relaxed);
    }

    /// Fails if the run is cancelled.
    #[doc(hidden)]
    pub fn add(&self, count: usize) -> Result<()> {
        self.0.done.fetch_add(count, Relaxed);
        ensure!(!self.0.cancelled.load(Relaxed), "the run was cancelled");
        Ok(())
    }
}
