//! The client's end of a connection.

use super::handshake::{Agreement, Terms};
use super::{AHEAD, INFER, PREPARE, QUEUE};
use crate::channel::Channel;
use crate::party::{Model, Party, Traffic};
use crate::resources::Resources;
use anyhow::{Context, Result, ensure};
use ufo_ir::Plan;

/// Every call takes the verified plan that the handshake agreed on. After a failure of a call that
/// talks to the server, it must not be used again.
pub struct ClientEnd {
    party: Party,
    terms: Terms,
    inferred: u64,
    asking_bytes: u64,
}

impl ClientEnd {
    pub async fn set_up(
        channel: &mut Channel,
        plan: &Plan,
        Agreement { domain, nonce, terms }: Agreement,
        resources: Resources,
    ) -> Result<Self> {
        let party = Party::set_up(channel, (domain, nonce), Model::public(plan), resources).await?;
        Ok(Self { party, terms, inferred: 0, asking_bytes: 0 })
    }

    /// Fails, with nothing sent, unless the terms allow `count` more offline phases now.
    pub fn check_room(&self, count: usize) -> Result<()> {
        let Terms { inputs, capacity, .. } = self.terms;
        ensure!(
            self.party.prepared() + count as u64 <= inputs,
            "this connection was opened for {inputs} inferences"
        );
        ensure!(self.party.ready() + count <= capacity, "at most {capacity} inferences can wait for inputs");
        Ok(())
    }

    /// Runs `count` offline phases, unless the server says that the quota is used up. They are `ahead` if
    /// no input waits for them.
    pub async fn prepare(
        &mut self,
        channel: &mut Channel,
        plan: &Plan,
        count: usize,
        ahead: bool,
    ) -> Result<bool> {
        self.check_room(count)?;
        let mut consent = [1];
        let expected = usize::from(self.terms.needs_consent());
        channel
            .exchange(&commands(count, if ahead { AHEAD } else { PREPARE }), &mut consent[..expected])
            .await
            .context("at the start of the offline phase")?;
        self.asking_bytes += expected as u64;
        if consent == [0] {
            self.asking_bytes += count as u64;
            (self.terms.inputs, self.terms.queries) = (self.party.prepared(), self.party.prepared());
            return Ok(false);
        }
        self.party.prepare(channel, Model::public(plan), count).await.map(|()| true)
    }

    /// Runs the online phases of prepared inferences on encoded inputs. Returns, for each, the integers
    /// of every output.
    pub async fn infer(
        &mut self,
        channel: &mut Channel,
        plan: &Plan,
        inputs: Vec<Vec<i64>>,
    ) -> Result<Vec<Vec<Vec<i64>>>> {
        let count = inputs.len();
        channel
            .exchange(&commands(count, INFER), &mut [])
            .await
            .context("at the start of the online phase")?;
        let shares = inputs.into_iter().map(bytemuck::cast_vec).collect();
        let revealed = self.party.infer(channel, Model::public(plan), shares).await?;
        self.inferred += count as u64;
        Ok(revealed)
    }

    pub fn terms(&self) -> Terms {
        self.terms
    }

    pub fn traffic(&self) -> Traffic {
        self.party.traffic()
    }

    /// Inferences that are prepared and wait for their inputs.
    pub fn ready(&self) -> usize {
        self.party.ready()
    }

    /// Offline phases so far.
    pub fn prepared(&self) -> u64 {
        self.party.prepared()
    }

    /// Online phases so far.
    pub fn inferred(&self) -> u64 {
        self.inferred
    }

    /// What asking for consent under a quota has added to the plan's own bytes.
    pub fn asking_bytes(&self) -> u64 {
        self.asking_bytes
    }
}

/// The commands for a batch of `count` inferences.
fn commands(count: usize, last: u8) -> Vec<u8> {
    [vec![QUEUE; count - 1], vec![last]].concat()
}
