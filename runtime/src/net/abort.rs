//! Lets one thread end another's waiting on the network.

use anyhow::{Result, ensure};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;
use ufo_io::ErrorKind;

/// Its clones share one state.
#[derive(Clone, Debug, Default)]
pub struct Abort(Arc<AtomicBool>);

impl Abort {
    /// Whoever waits checks this often.
    pub const INTERVAL: Duration = Duration::from_millis(100);

    pub fn trigger(&self) {
        self.0.store(true, Ordering::Relaxed);
    }

    pub fn check(&self) -> Result<()> {
        ensure!(
            !self.0.load(Ordering::Relaxed),
            ErrorKind::Disconnected.says("the client is closed; connect again")
        );
        Ok(())
    }
}
