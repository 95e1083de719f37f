//! The two ends of a connection, from its handshake to its last inference.
//!
//! After set-up the client leads, with one byte for each step: `QUEUE` adds an inference to the
//! batch, `PREPARE` adds one and runs the batch's offline phases, and `INFER` adds one and runs
//! their online phases. `AHEAD` is `PREPARE` for inputs that do not exist yet, so a server that is being upgraded
//! need not wait for them. A connection ends after the inferences that its greeting announced; one that
//! announced that it stays ends when either party closes it between two steps. If such a connection is
//! under a quota, which others may have used up meanwhile, the server answers each `PREPARE` with
//! whether it agrees.

mod budget;
mod client;
pub mod handshake;
mod refusal;
mod server;

pub use budget::{Caps, capacity};
pub use client::ClientEnd;
pub use refusal::Refusal;
pub use server::{Command, ServerEnd};

/// The protocol's version. Any change to a message, or to what is computed from one, raises it, once
/// per release. The test of transcripts holds it to that.
pub const VERSION: u32 = 3;

const PREPARE: u8 = b'P';
const AHEAD: u8 = b'A';
const QUEUE: u8 = b'Q';
const INFER: u8 = b'I';
