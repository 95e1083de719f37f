//! A connection from its handshake to its last inference.
//!
//! After set-up the client leads, with one byte for each step: [`QUEUE`] adds an inference to the
//! batch, [`PREPARE`] adds one and runs the batch's offline phases, and [`INFER`] adds one and runs
//! their online phases.

mod admission;
mod client;
mod handshake;
mod listen;
mod refusal;
mod server;
mod stats;
mod token;

pub use client::{Client, ClientOptions};
pub use listen::{Event, Peer};
pub use server::{Server, ServerOptions};
pub use stats::{LayerStats, Stats};
pub use token::Token;

use std::time::Duration;
use ufo_ir::Plan;
use ufo_ir::cost::Costs;

const PREPARE: u8 = b'P';
const QUEUE: u8 = b'Q';
const INFER: u8 = b'I';

/// A live peer is silent only while it computes one step of one layer.
const DEFAULT_TIMEOUT: Duration = Duration::from_secs(15);
/// Per connection.
const MAX_INFERENCES: u64 = 1_000_000;

/// How many inferences may wait, prepared, on one connection. It bounds a party's memory.
fn capacity(plan: &Plan) -> usize {
    const BUDGET_BYTES: u64 = 160 << 20;
    (BUDGET_BYTES / Costs::of(plan).held_bytes().max(1)).clamp(1, 64) as usize
}
