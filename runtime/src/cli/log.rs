//! The server's log. A thread of its own writes it, so that a stderr that no one reads holds up nothing.

use crate::Event;
use anyhow::{Context, Result};
use serde::Serialize;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::mpsc::{self, SyncSender};
use std::time::{Duration, SystemTime};
use ufo_io::Note;
use ufo_io::stderr::tell;

/// Further lines are dropped, and counted.
const MAX_WAITING_LINES: usize = 4096;
/// How long the last lines may take.
const GRACE: Duration = Duration::from_secs(2);

#[derive(Clone, Copy, Default, PartialEq, clap::ValueEnum)]
pub enum Format {
    #[default]
    Text,
    Json,
}

/// One line. As text, it is its message.
#[derive(Serialize)]
pub struct Record {
    time: String,
    level: &'static str,
    event: &'static str,
    message: String,
    #[serde(flatten)]
    connection: Option<Connection>,
}

#[derive(Serialize)]
struct Connection {
    outcome: &'static str,
    peer: SocketAddr,
    /// Its place in the file, from 1.
    token: Option<usize>,
    certificate: Option<String>,
    model: Option<String>,
    inferences: Option<u64>,
}

impl Record {
    pub fn plain(event: &'static str, message: String) -> Self {
        let time = humantime::format_rfc3339_millis(SystemTime::now()).to_string();
        Self { time, level: "info", event, message, connection: None }
    }

    pub fn of_note(event: &'static str, note: &Note) -> Self {
        Self {
            level: if note.is_warning() { "warning" } else { "info" },
            ..Self::plain(event, note.to_string())
        }
    }

    pub fn of_event(event: &Event) -> Self {
        let connection = event.peer().map(|peer| Connection {
            outcome: event.outcome(),
            peer: peer.address,
            token: peer.token.map(|index| index + 1),
            certificate: peer.certificate.map(|certificate| certificate.to_string()),
            model: peer.model.clone(),
            inferences: if let Event::Served { inferences, .. } = event { Some(*inferences) } else { None },
        });
        let level =
            if matches!(event, Event::Failed { .. } | Event::Overloaded(_)) { "warning" } else { "info" };
        let name = if connection.is_some() { "connection" } else { event.outcome() };
        Self { level, connection, ..Self::plain(name, event.to_string()) }
    }

    /// The error that ends the program.
    pub fn of_error(error: &anyhow::Error) -> Self {
        Self { level: "error", ..Self::plain("error", format!("error: {error:#}")) }
    }

    pub fn line(self, format: Format) -> String {
        match format {
            Format::Text => self.message,
            Format::Json => serde_json::to_string(&self).expect("a record is plain data"),
        }
    }
}

pub struct Log {
    format: Format,
    lines: SyncSender<String>,
    dropped: Arc<AtomicU64>,
}

impl Log {
    pub fn during<R>(format: Format, work: impl FnOnce(&Self) -> Result<R>) -> Result<R> {
        let (lines, waiting) = mpsc::sync_channel::<String>(MAX_WAITING_LINES);
        let (log, (writing, written)) =
            (Self { format, lines, dropped: Arc::default() }, mpsc::channel::<()>());
        let dropped = Arc::clone(&log.dropped);
        let write = move || {
            for line in waiting {
                tell(line);
                if let count @ 1.. = dropped.swap(0, Ordering::Relaxed) {
                    let note =
                        Note::info(format!("{count} lines were dropped, since stderr was not being read"));
                    tell(Record::of_note("dropped", &note).line(format));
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

    pub fn add(&self, record: Record) {
        if self.lines.try_send(record.line(self.format)).is_err() {
            self.dropped.fetch_add(1, Ordering::Relaxed);
        }
    }
}
