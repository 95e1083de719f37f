//! A connection from its handshake to its last inference.
//!
//! After set-up the client leads, with one byte for each step: [`QUEUE`] adds an inference to the
//! batch, [`PREPARE`] adds one and runs the batch's offline phases, and [`INFER`] adds one and runs
//! their online phases. A connection ends after the inferences that its greeting announced; one that
//! announced that it stays ends when either party closes it between two steps. If such a connection is
//! under a quota, which others may have used up meanwhile, the server answers each [`PREPARE`] with whether it agrees.

mod admission;
mod background;
mod client;
mod connection;
mod follow;
mod handshake;
mod listen;
mod refusal;
mod seats;
mod server;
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
use ufo_ir::cost::Costs;

const PREPARE: u8 = b'P';
const QUEUE: u8 = b'Q';
const INFER: u8 = b'I';

/// A live peer is silent only while it computes one step of one layer.
const DEFAULT_TIMEOUT: Duration = Duration::from_secs(15);
/// How often a waiting thread looks whether the server is stopping.
const TICK: Duration = Duration::from_millis(100);
/// Per connection.
const MAX_INFERENCES: u64 = 1_000_000;

/// How many inferences may wait, prepared, on one connection. It bounds a party's memory.
fn capacity(costs: &Costs) -> usize {
    const BUDGET_BYTES: u64 = 160 << 20;
    (BUDGET_BYTES / costs.held_bytes().max(1)).clamp(1, 64) as usize
}
