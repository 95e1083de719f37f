//! The server's side of a connection after set-up: it waits for the client's commands, and charges its quota.

use super::TICK;
use super::admission::Slot;
use super::host::block_on;
use crate::net::{Socket, is_closed};
use anyhow::{Context, Result, ensure};
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};
use ufo_core::Channel;
use ufo_core::endpoint::{Command, ServerEnd};
use ufo_io::ErrorKind;

pub struct Follower<'a> {
    pub channel: &'a mut Channel<Socket>,
    pub end: ServerEnd<'a>,
    pub slot: Slot<'a>,
    pub timeout: Duration,
    pub stop: &'a AtomicBool,
}

impl Follower<'_> {
    /// Returns the number of inferences.
    pub fn run(mut self) -> Result<u64> {
        let terms = self.end.terms();
        while self.end.inferred() < terms.inputs {
            let done = self.end.inferred();
            let command = self
                .next_command()
                .with_context(|| format!("between phases, after {done} of {} inferences", terms.inputs))?;
            match command {
                None => return Ok(done),
                Some(Command::Queue) => (),
                Some(Command::Prepare(_)) if terms.stays && self.is_stopping() => return Ok(done),
                Some(Command::Prepare(batch)) => self.prepare(batch)?,
                Some(Command::Infer(batch)) => self.infer(batch)?,
            }
        }
        // Closing with bytes unread would reset the connection, and could lose the answer.
        block_on(self.channel.settle()).context("after the last inference")?;
        Ok(self.end.inferred())
    }

    fn prepare(&mut self, batch: usize) -> Result<()> {
        match self.slot.charge(self.end.prepared() + batch as u64) {
            Err(refusal) if !self.end.terms().needs_consent() => Err(refusal.into()),
            charged => block_on(self.end.prepare(self.channel, batch, charged.is_ok())),
        }
    }

    fn infer(&mut self, batch: usize) -> Result<()> {
        self.channel.transport.expect_rounds(true);
        let outcome = block_on(self.end.infer(self.channel, batch));
        self.channel.transport.expect_rounds(false);
        outcome
    }

    /// `None` once a connection that stays has been closed, or idle for too long.
    fn next_command(&mut self) -> Result<Option<Command>> {
        match self.wait_for_command() {
            Err(error) if self.end.terms().stays && is_closed(&error) => Ok(None),
            other => other,
        }
    }

    /// A server that is stopping does not wait for a client that pauses.
    fn wait_for_command(&mut self) -> Result<Option<Command>> {
        block_on(self.channel.settle())?;
        let terms = self.end.terms();
        let (start, grace) = (Instant::now(), if terms.stays { TICK } else { self.timeout });
        loop {
            let limit = terms.patience.min(if self.is_stopping() { grace } else { Duration::MAX });
            let left = limit.saturating_sub(start.elapsed());
            if self.channel.transport.has_byte_within(left.min(TICK))? {
                return block_on(self.end.next_command(self.channel)).map(Some);
            }
            if terms.stays && left.is_zero() {
                return Ok(None);
            }
            ensure!(
                !left.is_zero(),
                ErrorKind::Disconnected
                    .says(format!("the client has been silent for {} s", limit.as_secs_f64()))
            );
        }
    }

    fn is_stopping(&self) -> bool {
        self.stop.load(Ordering::Relaxed)
    }
}
