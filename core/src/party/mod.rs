//! The plan interpreter: one party's side of set-up, the offline phase and the online phase.
//! It takes no decisions; the plan has them all.

mod offline;
mod schedule;
mod step;

use crate::channel::{Channel, Stream};
use crate::linear::{Backend, Keys};
use crate::ot::Ots;
use crate::protocol::Offline;
use crate::random::Domain;
use crate::resources::Resources;
use anyhow::{Context, Result, ensure};
use std::collections::VecDeque;
use std::sync::Arc;
use step::{Material, Step};
use ufo_ir::circuit::{Circuit, circuit};
use ufo_ir::cost::Costs;
use ufo_ir::linear::Kernel;
use ufo_ir::role::Role;
use ufo_ir::threads::Threads;
use ufo_ir::{Phases, Plan, Weights, lattice};

pub struct Party {
    role: Role,
    threads: Threads,
    domain: Domain,
    /// OTs that the client sends, then those that the server sends.
    ots: [Option<Ots>; 2],
    /// Per node, for linear ones.
    backends: Vec<Option<Backend>>,
    /// Per node, for those that have one.
    circuits: Vec<Option<Arc<Circuit>>>,
    /// The randomness of inferences that wait for their inputs.
    ready: VecDeque<Vec<Material>>,
    prepared: u64,
    node_bytes: Vec<Phases<u64>>,
    key_bytes: u64,
    online_rounds: u64,
}

/// What each stream of a connection has carried, in both directions.
pub struct Traffic {
    /// Per node, its own messages.
    pub nodes: Vec<Phases<u64>>,
    pub ots: u64,
    pub lattice_keys: u64,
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

/// The phases whose messages are streams.
#[derive(Clone, Copy)]
enum Phase {
    SetUp,
    Offline,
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
    pub async fn set_up(
        channel: &mut Channel,
        domain: Domain,
        model: Model<'_>,
        resources: Resources,
    ) -> Result<Self> {
        let (program, role) =
            (&model.plan.program, if model.weights.is_some() { Role::Server } else { Role::Client });
        let mut party = Self {
            role,
            threads: resources.threads,
            domain,
            ots: [None, None],
            backends: Vec::new(),
            circuits: program.nodes.iter().map(|node| circuit(program, node).map(Arc::new)).collect(),
            ready: VecDeque::new(),
            prepared: 0,
            node_bytes: vec![Phases::default(); program.nodes.len()],
            key_bytes: 0,
            online_rounds: 0,
        };
        for (sender, drawn) in Role::BOTH.into_iter().zip(Costs::of(model.plan).ots()) {
            if drawn != (0, 0) {
                let (domain, source) = (domain.child("OTs", sender as u64), model.plan.ot[sender as usize]);
                let ots = Ots::connect(channel, domain, source, sender == role, resources).await;
                party.ots[sender as usize] = Some(ots.context("in set-up, at the base OTs")?);
            }
        }
        let mut keys = None;
        if lattice::layers(program).next().is_some() {
            let shared =
                Keys::share(&mut Stream::new(channel, &mut party.key_bytes), domain, role, program).await;
            keys = Some(Arc::new(shared.context("in set-up, at the lattice keys")?));
        }
        let start = async |offline: &mut Offline<'_>, step: &Step<'_>| match step.layer() {
            Some(layer) => Backend::new(offline, layer, keys.as_ref()).await.map(Some),
            None => Ok(None),
        };
        let mut backends = party.each_step(channel, model, Phase::SetUp, start).await?;
        let align = async |offline: &mut Offline<'_>, step: &Step<'_>| match (
            &mut backends[step.value.index()],
            step.layer(),
        ) {
            (Some(backend), Some(layer)) => backend.align(offline, layer).await,
            _ => Ok(()),
        };
        party.each_step(channel, model, Phase::SetUp, align).await?;
        party.backends = backends;
        party.end_phases(channel, 1).await.context("at the end of set-up")?;
        Ok(party)
    }

    /// Runs the offline phases of `count` more inferences.
    pub async fn prepare(&mut self, channel: &mut Channel, model: Model<'_>, count: usize) -> Result<()> {
        let backends = std::mem::take(&mut self.backends);
        let batch = offline::run(self, channel, model, &backends, count).await?;
        self.ready.extend(batch);
        (self.backends, self.prepared) = (backends, self.prepared + count as u64);
        self.end_phases(channel, count).await.context("at the end of the offline phase")
    }

    /// Runs the online phases of prepared inferences together, one for each of this party's
    /// shares of an input. The client gets the revealed integers.
    pub async fn infer(
        &mut self,
        channel: &mut Channel,
        model: Model<'_>,
        inputs: Vec<Vec<u64>>,
    ) -> Result<Vec<Vec<Vec<i64>>>> {
        ensure!(inputs.len() <= self.ready(), "there are more inputs than prepared inferences");
        let materials: Vec<_> = self.ready.drain(..inputs.len()).collect();
        schedule::run(self, channel, model, inputs.into_iter().zip(materials).collect()).await
    }

    /// Inferences whose offline phase is done, and whose online phase is not.
    pub fn ready(&self) -> usize {
        self.ready.len()
    }

    /// Offline phases so far.
    pub fn prepared(&self) -> u64 {
        self.prepared
    }

    pub fn traffic(&self) -> Traffic {
        Traffic {
            nodes: self.node_bytes.clone(),
            ots: self.ots.iter().flatten().map(Ots::bytes).sum(),
            lattice_keys: self.key_bytes,
            online_rounds: self.online_rounds,
        }
    }

    /// Does `work` for every node, on that node's stream.
    async fn each_step<R>(
        &mut self,
        channel: &mut Channel,
        model: Model<'_>,
        phase: Phase,
        mut work: impl AsyncFnMut(&mut Offline<'_>, &Step<'_>) -> Result<R>,
    ) -> Result<Vec<R>> {
        let mut results = Vec::new();
        for (step, bytes) in model.steps().zip(&mut self.node_bytes) {
            let (name, bytes) = match phase {
                Phase::SetUp => ("set-up", &mut bytes.setup),
                Phase::Offline => ("the offline phase", &mut bytes.offline),
            };
            let domain = self.domain.child(name, 0).child("node", step.value.0.into());
            let (role, threads, ots) = (self.role, self.threads, &mut self.ots);
            let mut offline = Offline { role, threads, domain, channel, ots, bytes };
            results.push(work(&mut offline, &step).await.with_context(|| format!("in {name}, at {step}"))?);
        }
        Ok(results)
    }

    /// The server says, with a byte for each of `count` phases, that it has caught up, so that a phase's
    /// time is both parties'.
    async fn end_phases(&self, channel: &mut Channel, count: usize) -> Result<()> {
        match self.role {
            Role::Server => channel.exchange(&vec![0; count], &mut []).await,
            Role::Client => channel.exchange(&[], &mut vec![0; count]).await,
        }
    }
}
