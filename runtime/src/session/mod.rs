//! Connections on this machine's sockets and clock: who is admitted, how long a party waits, and what
//! happens when a connection is lost. The messages themselves are `ufo_core`'s.

mod admission;
mod background;
mod client;
mod connection;
mod deviation;
mod follow;
mod host;
mod listen;
mod served;
mod server;
mod slots;
mod stats;
mod token;

pub use background::Serving;
pub use client::{Client, ClientOptions};
pub use connection::Connection;
pub use listen::{Event, Peer};
pub use server::{Server, ServerOptions};
pub use stats::{LayerStats, Stats};
pub use token::Token;

use std::time::Duration;

/// A live peer is silent only while it computes one step of one layer.
const DEFAULT_TIMEOUT: Duration = Duration::from_secs(15);
/// How often a waiting thread looks whether the server is stopping.
const TICK: Duration = Duration::from_millis(100);
/// Per connection.
const MAX_INFERENCES: u64 = 1_000_000;
