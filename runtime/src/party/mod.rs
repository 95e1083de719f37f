//! The plan interpreter: one party's side of set-up, the offline phase and the online phase.
//! It takes no decisions; the plan has them all.

mod offline;
mod schedule;
mod step;

use crate::linear::{Backend, Keys};
use crate::net::Channel;
use crate::ot::Ots;
use crate::protocol::Offline;
use crate::random::Domain;
use anyhow::{Context, Result};
use std::collections::VecDeque;
use std::sync::Arc;
use step::{Material, Step};
use ufo_ir::circuit::{Circuit, circuit};
use ufo_ir::cost::Costs;
use ufo_ir::linear::Kernel;
use ufo_ir::role::Role;
use ufo_ir::{Phases, Plan, Weights, lattice};

pub struct Party {
    pub channel: Channel,
    role: Role,
    domain: Domain,
    ots: [Option<Ots>; 2],
    /// Per node, for linear ones.
    backends: Vec<Option<Backend>>,
    /// Per node, for those that have one.
    circuits: Vec<Option<Arc<Circuit>>>,
    /// The randomness of inferences that wait for their inputs.
    ready: VecDeque<Vec<Material>>,
    /// Offline phases so far.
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
    /// Per node; none for the client.
    pub kernels: &'a [Option<Kernel>],
}

impl<'a> Model<'a> {
    pub fn public(plan: &'a Plan) -> Self {
        Self { plan, weights: None, kernels: &[] }
    }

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
        let program = &model.plan.program;
        let circuits = program.nodes.iter().map(|node| circuit(program, node).map(Arc::new)).collect();
        let mut party = Self {
            channel,
            role,
            domain,
            ots,
            backends,
            circuits,
            ready,
            prepared: 0,
            node_bytes,
            online_rounds: 0,
        };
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
        let mut backends = party.each_step(model, false, |offline, step| {
            step.layer().map(|layer| Backend::new(offline, layer, keys.as_ref())).transpose()
        })?;
        party.each_step(model, false, |offline, step| {
            match (&mut backends[step.value.index()], step.layer()) {
                (Some(backend), Some(layer)) => backend.align(offline, layer),
                _ => Ok(()),
            }
        })?;
        party.backends = backends;
        party.end_stream(1).context("at the end of set-up")?;
        Ok(party)
    }

    /// Runs the offline phases of `count` more inferences.
    pub fn prepare(&mut self, model: Model, count: usize) -> Result<()> {
        self.channel.set_streaming(true);
        let backends = std::mem::take(&mut self.backends);
        let batch = offline::run(self, model, &backends, count)?;
        self.ready.extend(batch);
        (self.backends, self.prepared) = (backends, self.prepared + count as u64);
        self.end_stream(count).context("at the end of the offline phase")
    }

    /// Inferences whose offline phase is done.
    pub fn ready(&self) -> usize {
        self.ready.len()
    }

    /// Runs the online phases of prepared inferences together, one for each of this party's
    /// shares of an input. The client gets the revealed integers.
    pub fn infer(&mut self, model: Model, inputs: Vec<Vec<u64>>) -> Result<Vec<Vec<Vec<i64>>>> {
        let materials: Vec<_> = self.ready.drain(..inputs.len()).collect();
        self.channel.transport.expect_rounds(true);
        let revealed = schedule::run(self, model, inputs.into_iter().zip(materials).collect());
        self.channel.transport.expect_rounds(false);
        revealed
    }

    /// Bytes that making OTs has taken.
    pub fn ot_bytes(&self) -> u64 {
        self.ots.iter().flatten().map(|ots| ots.bytes).sum()
    }

    /// Does `work` for every node, in set-up or in an offline phase.
    fn each_step<R>(
        &mut self,
        model: Model,
        is_offline: bool,
        mut work: impl FnMut(&mut Offline, &Step) -> Result<R>,
    ) -> Result<Vec<R>> {
        let phase = if is_offline { "the offline phase" } else { "set-up" };
        let domain = self.domain.child(phase, 0);
        let run = |step: Step| {
            let before = self.channel.payload() - self.ot_bytes();
            let domain = domain.child("node", step.value.0.into());
            let mut offline =
                Offline { role: self.role, channel: &mut self.channel, ots: &mut self.ots, domain };
            let result = work(&mut offline, &step).with_context(|| format!("in {phase}, at {step}"))?;
            let sent = self.channel.payload() - self.ot_bytes() - before;
            let bytes = &mut self.node_bytes[step.value.index()];
            *(if is_offline { &mut bytes.offline } else { &mut bytes.setup }) += sent;
            Ok(result)
        };
        model.steps().map(run).collect()
    }

    /// The server says, with a byte for each of `count` phases, that it has caught up, so that a phase's
    /// time is both parties'.
    fn end_stream(&mut self, count: usize) -> Result<()> {
        self.channel.set_streaming(false);
        match self.role {
            Role::Server => self.channel.exchange(&vec![0; count], &mut []),
            Role::Client => self.channel.exchange(&[], &mut vec![0; count]),
        }
    }
}
