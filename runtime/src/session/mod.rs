//! Connections on this machine's sockets and clock: who is admitted, how long a party waits, and what
//! happens when a connection is lost. The messages themselves are `ufo_core`'s.

mod acceptor;
mod attend;
mod background;
mod client;
mod client_options;
mod command_loop;
mod connection;
mod deviation;
mod dial;
mod event;
mod host;
mod listen;
mod metrics;
mod model;
mod monitor;
mod roster;
mod server;
mod server_options;
mod slots;
mod stats;
mod token;
mod worker;

pub use background::Serving;
pub use client::Client;
pub use client_options::ClientOptions;
pub use connection::Connection;
pub use dial::{Dialling, Patience};
pub use event::{Event, Peer};
pub use model::Model;
pub use server::{DEFAULT_NAME, Server};
pub use server_options::ServerOptions;
pub use stats::{LayerStats, Stats};
pub use token::Token;

use std::time::Duration;

/// A live peer is silent only while it computes one step of one layer.
const DEFAULT_TIMEOUT: Duration = Duration::from_secs(15);
/// How often a waiting thread looks whether the server is stopping.
const TICK: Duration = Duration::from_millis(100);
/// Per connection.
const MAX_INFERENCES: u64 = 1_000_000;
