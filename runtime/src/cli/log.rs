//! The server's log. A thread of its own writes it, so that a stderr that no one reads holds up nothing.

use anyhow::{Context, Result};
use std::fmt::Display;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::mpsc::{self, SyncSender};
use std::time::Duration;
use ufo_io::Note;
use ufo_io::stderr::tell;

/// Further lines are dropped, and counted.
const MAX_WAITING_LINES: usize = 4096;
/// How long the last lines may take.
const GRACE: Duration = Duration::from_secs(2);

pub struct Log {
    lines: SyncSender<String>,
    dropped: Arc<AtomicU64>,
}

impl Log {
    pub fn during<R>(work: impl FnOnce(&Self) -> Result<R>) -> Result<R> {
        let (lines, waiting) = mpsc::sync_channel::<String>(MAX_WAITING_LINES);
        let (log, (writing, written)) = (Self { lines, dropped: Arc::default() }, mpsc::channel::<()>());
        let dropped = Arc::clone(&log.dropped);
        let write = move || {
            for line in waiting {
                tell(line);
                if let count @ 1.. = dropped.swap(0, Ordering::Relaxed) {
                    tell(Note::info(format!("{count} lines were dropped, since stderr was not being read")));
                }
            }
            drop(writing);
        };
        std::thread::Builder::new().spawn(write).context("cannot start a thread")?;
        let outcome = work(&log);
        drop(log);
        written.recv_timeout(GRACE).ok();
        outcome
    }

    pub fn add(&self, line: impl Display) {
        if self.lines.try_send(line.to_string()).is_err() {
            self.dropped.fetch_add(1, Ordering::Relaxed);
        }
    }
}
