//! Holds SIGTERM and Ctrl-C back while a temporary file exists, or while answers are unsaved. A second signal is not held.

use anyhow::{Result, ensure};
use signal_hook::consts::{SIGINT, SIGTERM};
use signal_hook::{flag, low_level};
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::sync::{Arc, LazyLock};

/// Whether a signal ends the program at once.
static FATAL: LazyLock<Arc<AtomicBool>> = LazyLock::new(|| Arc::new(true.into()));
/// The signal that was held back, or zero.
static HELD: LazyLock<Arc<AtomicUsize>> = LazyLock::new(Arc::default);

/// Installs the signal handlers. Only a program calls this, once: a library must not take over signals.
pub fn finish_writes_before_signals() -> Result<()> {
    for signal in [SIGINT, SIGTERM] {
        // In this order, a write that ends between two of them still sees the signal.
        flag::register_usize(signal, Arc::clone(&HELD), signal as usize)?;
        flag::register_conditional_default(signal, Arc::clone(&FATAL))?;
        flag::register(signal, Arc::clone(&FATAL))?;
    }
    Ok(())
}

/// From now until the next write, a first signal only waits for [`ensure_uninterrupted`].
pub fn hold_signals() {
    FATAL.store(HELD.load(Ordering::SeqCst) != 0, Ordering::SeqCst);
}

/// Turns a signal that was held back into an error, so that the caller can save its work.
pub fn ensure_uninterrupted() -> Result<()> {
    ensure!(HELD.swap(0, Ordering::SeqCst) == 0, "the run was interrupted");
    Ok(())
}

pub fn uninterrupted(write: impl FnOnce() -> Result<()>) -> Result<()> {
    FATAL.store(false, Ordering::SeqCst);
    let written = write();
    FATAL.store(true, Ordering::SeqCst);
    match HELD.load(Ordering::SeqCst) {
        0 => written,
        signal => written.and_then(|()| Ok(low_level::emulate_default_handler(signal as i32)?)),
    }
}
