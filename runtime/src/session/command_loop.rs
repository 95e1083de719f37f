//! The server's side of a connection after set-up: it waits for the client's commands, and charges its quota.

use super::TICK;
use super::host::block_on;
use super::metrics::Metrics;
use crate::net::{Socket, is_closed};
use crate::quota::Reservation;
use anyhow::{Context, Result, ensure};
use std::time::{Duration, Instant};
use ufo_core::Channel;
use ufo_core::endpoint::{Command, ServerEnd};
use ufo_io::ErrorKind;

/// What has become of a connection's token and model since it began.
#[derive(Clone, Copy, PartialEq)]
pub enum Standing {
    Good,
    Replaced,
    Revoked,
}

/// The server's metrics, and the model that a connection counts for.
type Meter<'a> = (&'a Metrics, &'a str);

pub struct CommandLoop<'a, 'server> {
    pub channel: &'a mut Channel<Socket>,
    pub end: ServerEnd<'a>,
    pub reservation: &'a mut Reservation<'server>,
    pub meter: Meter<'a>,
    pub timeout: Duration,
    pub standing: &'a dyn Fn() -> Standing,
    pub is_stopping: &'a dyn Fn() -> bool,
}

/// Runs one phase, and counts its time and bytes.
pub fn timed<R>(
    (metrics, model): Meter,
    phase: &str,
    channel: &mut Channel<Socket>,
    run: impl FnOnce(&mut Channel<Socket>) -> Result<R>,
) -> Result<R> {
    let (start, before) = (Instant::now(), channel.bytes());
    let outcome = run(channel);
    metrics.phase(
        (model, phase),
        outcome.as_ref().err().map(ErrorKind::of),
        start.elapsed(),
        channel.bytes() - before,
    );
    outcome
}

impl CommandLoop<'_, '_> {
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
                Some(Command::Prepare(_)) if terms.stays && (self.is_stopping)() => return Ok(done),
                Some(Command::Prepare(batch)) => match self.prepare(batch) {
                    // A visitor who closes the page while it prepares ahead has lost nothing.
                    Err(error)
                        if terms.stays && done > 0 && is_closed(&error) && !self.end.has_input_waiting() =>
                    {
                        return Ok(done);
                    }
                    other => other?,
                },
                Some(Command::Infer(batch)) => self.infer(batch)?,
            }
        }
        // Closing with bytes unread would reset the connection, and could lose the answer.
        block_on(self.channel.settle()).context("after the last inference")?;
        Ok(self.end.inferred())
    }

    fn prepare(&mut self, batch: usize) -> Result<()> {
        match self.reservation.charge(self.end.prepared() + batch as u64)? {
            Err(refusal) if !self.end.terms().needs_consent() => Err(refusal.into()),
            Err(_) => block_on(self.end.prepare(self.channel, batch, false)),
            Ok(()) => timed(self.meter, "offline", self.channel, |channel| {
                block_on(self.end.prepare(channel, batch, true))
            }),
        }
    }

    fn infer(&mut self, batch: usize) -> Result<()> {
        self.channel.transport.expect_rounds(true);
        let outcome =
            timed(self.meter, "online", self.channel, |channel| block_on(self.end.infer(channel, batch)));
        self.channel.transport.expect_rounds(false);
        outcome.map(|()| self.meter.0.inferences(self.meter.1, batch as u64))
    }

    /// `None` once a connection that stays has been closed, has been idle for too long, or is out of date.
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
            let limit = terms.patience.min(if (self.is_stopping)() { grace } else { Duration::MAX });
            let left = limit.saturating_sub(start.elapsed());
            let has_command = self.channel.transport.has_byte_within(left.min(TICK))?;
            let standing = (self.standing)();
            ensure!(standing != Standing::Revoked, ErrorKind::Denied.says("the client's token was revoked"));
            // Its client will connect again, to the new model and with its new allowance.
            let is_outdated = standing == Standing::Replaced || self.reservation.is_outdated();
            if terms.stays && is_outdated && !self.end.has_input_waiting() {
                return Ok(None);
            }
            if has_command {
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
}
