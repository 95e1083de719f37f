//! The server's side of a connection after set-up: it takes the steps that the client asks for.

use super::admission::Seat;
use super::handshake::Terms;
use super::{INFER, PREPARE, QUEUE, TICK};
use crate::net::Disconnected;
use crate::party::{Model, Party};
use anyhow::{Context, Result, bail, ensure};
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

pub struct Follower<'a> {
    pub party: Party,
    pub seat: Seat<'a>,
    pub terms: Terms,
    pub stop: &'a AtomicBool,
}

impl Follower<'_> {
    /// Returns the number of inferences.
    pub fn run(mut self, model: Model, capacity: usize, timeout: Duration) -> Result<u64> {
        let (inputs, mut done, mut queued) = (self.terms.inputs, 0, 0);
        while done < inputs {
            let step = self
                .next_step(timeout)
                .with_context(|| format!("between phases, after {done} of {inputs} inferences"))?;
            let (ready, prepared, batch) = (self.party.ready(), self.party.prepared, queued + 1);
            queued = match step {
                None => return Ok(done),
                Some(QUEUE) if queued < capacity => batch,
                Some(PREPARE) if self.terms.stays && self.is_stopping() => return Ok(done),
                Some(PREPARE) if ready + batch <= capacity && prepared + batch as u64 <= inputs => {
                    self.prepare(model, batch).map(|()| 0)?
                }
                Some(INFER) if batch <= ready => {
                    done += batch as u64;
                    let shares = vec![vec![0; model.plan.program.nodes[0].shape.volume()]; batch];
                    self.party.infer(model, shares).map(|_| 0)?
                }
                Some(_) => bail!("the client asked for a step that is out of order"),
            };
        }
        // Closing with bytes unread would reset the connection, and could lose the answer.
        self.party.channel.settle().context("after the last inference").map(|()| done)
    }

    fn prepare(&mut self, model: Model, batch: usize) -> Result<()> {
        let charged = self.seat.charge(self.party.prepared + batch as u64);
        if self.terms.asks() {
            self.party.channel.exchange(&[charged.is_ok().into()], &mut [])?;
        }
        match charged {
            Ok(()) => self.party.prepare(model, batch),
            Err(_) if self.terms.asks() => Ok(()),
            Err(refusal) => bail!(refusal),
        }
    }

    /// `None` once a connection that stays has been closed, or idle for too long.
    fn next_step(&mut self, timeout: Duration) -> Result<Option<u8>> {
        match self.wait_for_step(timeout) {
            Err(error) if self.terms.stays && error.is::<Disconnected>() => Ok(None),
            other => other,
        }
    }

    /// A server that is stopping does not wait for a client that pauses.
    fn wait_for_step(&mut self, timeout: Duration) -> Result<Option<u8>> {
        self.party.channel.settle()?;
        let (start, grace) = (Instant::now(), if self.terms.stays { TICK } else { timeout });
        loop {
            let limit = self.terms.patience.min(if self.is_stopping() { grace } else { Duration::MAX });
            let left = limit.saturating_sub(start.elapsed());
            let step = self.party.channel.byte_within(left.min(TICK))?;
            if step.is_some() || self.terms.stays && left.is_zero() {
                return Ok(step);
            }
            ensure!(!left.is_zero(), "the client has been silent for {} s", limit.as_secs_f64());
        }
    }

    fn is_stopping(&self) -> bool {
        self.stop.load(Ordering::Relaxed)
    }
}
