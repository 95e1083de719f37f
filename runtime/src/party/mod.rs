//! The plan interpreter: one party's side of set-up, the offline phase and the online phase.
//! It takes no decisions; the plan has them all.

mod schedule;
mod step;

use crate::linear::{Backend, Keys};
use crate::net::Channel;
use crate::ot::Ots;
use crate::protocol::Offline;
use crate::random::Domain;
use crate::role::Role;
use anyhow::{Context, Result};
use std::collections::VecDeque;
use std::sync::Arc;
use step::{Material, Step};
use ufo_ir::cost::Costs;
use ufo_ir::{Phases, Plan, Weights, lattice};

pub struct Party {
    pub channel: Channel,
    role: Role,
    domain: Domain,
    ots: [Option<Ots>; 2],
    /// Per node, for linear ones.
    backends: Vec<Option<Backend>>,
    /// The randomness of inferences that wait for their inputs.
    ready: VecDeque<Vec<Material>>,
    /// Offline phases begun so far.
    pub prepared: u64,
    /// Per node, the bytes of its own messages.
    pub node_bytes: Vec<Phases<u64>>,
    pub online_rounds: u64,
}

/// A verified plan, with its proven weights on the server's side.
#[derive(Clone, Copy)]
pub struct Model<'a> {
    pub plan: &'a Plan,
    pub weights: Option<&'a Weights>,
}

impl<'a> Model<'a> {
    fn steps(self) -> impl Iterator<Item = Step<'a>> {
        self.plan.program.iter().map(move |(value, _)| Step::new(self, value))
    }
}

impl Party {
    /// Runs set-up on a connection whose handshake is done.
    pub fn set_up(channel: Channel, domain: Domain, model: Model) -> Result<Self> {
        let role = if model.weights.is_some() { Role::Server } else { Role::Client };
        let node_bytes = vec![Phases::default(); model.plan.program.nodes.len()];
        let (ots, backends, ready) = ([None, None], Vec::new(), VecDeque::new());
        let mut party =
            Self { channel, role, domain, ots, backends, ready, prepared: 0, node_bytes, online_rounds: 0 };
        party.channel.set_streaming(true);
        for (sender, drawn) in [Role::Client, Role::Server].into_iter().zip(Costs::of(model.plan).ots()) {
            if drawn != (0, 0) {
                let (domain, source) = (domain.child("OTs", sender as u64), model.plan.ot[sender as usize]);
                let ots = Ots::connect(&mut party.channel, domain, source, sender == role);
                party.ots[sender as usize] = Some(ots.context("in set-up, at the base OTs")?);
            }
        }
        let share_keys = |_| Keys::share(&mut party.channel, domain, role, &model.plan.program).map(Arc::new);
        let keys = lattice::layers(&model.plan.program)
            .next()
            .map(share_keys)
            .transpose()
            .context("in set-up, at the lattice keys")?;
        let mut backends = party.each_step(model, None, |offline, step| {
            step.layer().map(|layer| Backend::start(offline, layer, keys.as_ref())).transpose()
        })?;
        party.each_step(model, None, |offline, step| {
            match (&mut backends[step.value.index()], step.layer()) {
                (Some(backend), Some(layer)) => backend.finish(offline, layer),
                _ => Ok(()),
            }
        })?;
        party.backends = backends;
        party.end_stream().context("at the end of set-up")?;
        Ok(party)
    }

    /// Runs the offline phase of one more inference.
    pub fn prepare(&mut self, model: Model) -> Result<()> {
        self.prepared += 1;
        self.channel.set_streaming(true);
        let backends = std::mem::take(&mut self.backends);
        let mut materials = self.each_step(model, Some(self.prepared), |offline, step| {
            step.prepare(offline, backends[step.value.index()].as_ref())
        })?;
        self.each_step(model, Some(self.prepared), |offline, step| {
            step.complete(offline, backends[step.value.index()].as_ref(), &mut materials[step.value.index()])
        })?;
        self.backends = backends;
        self.ready.push_back(materials);
        self.end_stream().context("at the end of the offline phase")
    }

    /// Inferences whose offline phase is done.
    pub fn ready(&self) -> usize {
        self.ready.len()
    }

    /// Runs the online phases of prepared inferences together, one for each of this party's
    /// shares of an input. The client gets the revealed integers.
    pub fn infer(&mut self, model: Model, inputs: Vec<Vec<u64>>) -> Result<Vec<Vec<Vec<i64>>>> {
        let materials: Vec<_> = self.ready.drain(..inputs.len()).collect();
        schedule::run(self, model, inputs.into_iter().zip(materials).collect())
    }

    /// Bytes that making OTs has taken.
    pub fn ot_bytes(&self) -> u64 {
        self.ots.iter().flatten().map(|ots| ots.bytes).sum()
    }

    /// Does `work` for every node, in set-up or in the offline phase of `inference`.
    fn each_step<R>(
        &mut self,
        model: Model,
        inference: Option<u64>,
        mut work: impl FnMut(&mut Offline, &Step) -> Result<R>,
    ) -> Result<Vec<R>> {
        let phase = if inference.is_some() { "the offline phase" } else { "set-up" };
        let domain = self.domain.child("inference", inference.unwrap_or(0));
        let run = |step: Step| {
            let before = self.channel.payload() - self.ot_bytes();
            let domain = domain.child("node", step.value.0.into());
            let mut offline =
                Offline { role: self.role, channel: &mut self.channel, ots: &mut self.ots, domain };
            let result = work(&mut offline, &step).with_context(|| format!("in {phase}, at {step}"))?;
            let sent = self.channel.payload() - self.ot_bytes() - before;
            let bytes = &mut self.node_bytes[step.value.index()];
            *(if inference.is_some() { &mut bytes.offline } else { &mut bytes.setup }) += sent;
            Ok(result)
        };
        model.steps().map(run).collect()
    }

    /// The server says that it has caught up, so that a phase's time is both parties'.
    fn end_stream(&mut self) -> Result<()> {
        self.channel.set_streaming(false);
        match self.role {
            Role::Server => self.channel.exchange(&[0], &mut []),
            Role::Client => self.channel.exchange(&[], &mut [0]),
        }
    }
}
