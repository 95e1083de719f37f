//! The server's end of a connection: it takes the steps that the client asks for.

use super::handshake::{Agreement, Terms};
use super::{AHEAD, INFER, PREPARE, QUEUE};
use crate::channel::Channel;
use crate::deviation::deviated;
use crate::party::{Model, Party};
use crate::resources::Resources;
use anyhow::{Result, bail};
use ufo_ir::role::Role;

/// What the client asked for, within the connection's terms.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Command {
    /// One more inference for the batch; another command follows.
    Queue,
    /// The offline phases of a batch of this size.
    Prepare(usize),
    /// The online phases of a batch of this size.
    Infer(usize),
}

pub struct ServerEnd<'a> {
    model: Model<'a>,
    party: Party,
    terms: Terms,
    queued: usize,
    has_input_waiting: bool,
    inferred: u64,
}

impl<'a> ServerEnd<'a> {
    pub async fn set_up(
        channel: &mut Channel,
        model: Model<'a>,
        Agreement { domain, nonce, terms }: Agreement,
        resources: Resources,
    ) -> Result<Self> {
        let party = Party::set_up(channel, (domain, nonce), model, resources).await?;
        Ok(Self { model, party, terms, queued: 0, has_input_waiting: false, inferred: 0 })
    }

    pub async fn next_command(&mut self, channel: &mut Channel) -> Result<Command> {
        let mut byte = [0];
        channel.exchange(&[], &mut byte).await?;
        let (ready, batch) = (self.party.ready(), self.queued + 1);
        let Terms { capacity, inputs, .. } = self.terms;
        let command = match byte {
            [QUEUE] if batch <= capacity => Command::Queue,
            [PREPARE | AHEAD] if ready + batch <= capacity && self.prepared() + batch as u64 <= inputs => {
                Command::Prepare(batch)
            }
            [INFER] if batch <= ready => Command::Infer(batch),
            _ => bail!(deviated(Role::Client, "it asked for a step that is out of order")),
        };
        self.queued = if command == Command::Queue { batch } else { 0 };
        self.has_input_waiting |= byte == [PREPARE];
        Ok(command)
    }

    /// Answers [`Command::Prepare`]. Only a client whose terms need consent can be told no.
    pub async fn prepare(&mut self, channel: &mut Channel, batch: usize, consent: bool) -> Result<()> {
        if self.terms.needs_consent() {
            channel.exchange(&[consent.into()], &mut []).await?;
        }
        self.has_input_waiting &= consent;
        if consent { self.party.prepare(channel, self.model, batch).await } else { Ok(()) }
    }

    /// Answers [`Command::Infer`].
    pub async fn infer(&mut self, channel: &mut Channel, batch: usize) -> Result<()> {
        // The client holds all of the input, so the server's share is zero.
        let shares = vec![vec![0; self.model.plan.program.nodes[0].shape.volume()]; batch];
        self.party.infer(channel, self.model, shares).await?;
        (self.inferred, self.has_input_waiting) = (self.inferred + batch as u64, false);
        Ok(())
    }

    /// Whether an inference has begun for an input that the client has, and is not finished.
    pub fn has_input_waiting(&self) -> bool {
        self.has_input_waiting
    }

    pub fn terms(&self) -> Terms {
        self.terms
    }

    /// Offline phases so far.
    pub fn prepared(&self) -> u64 {
        self.party.prepared()
    }

    /// Online phases so far.
    pub fn inferred(&self) -> u64 {
        self.inferred
    }
}
