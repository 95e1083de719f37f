//! The plan interpreter: one party's side of set-up, the offline phase and the online phase.
//! It takes no decisions; the plan has them all.

mod offline;
mod schedule;
mod step;

use crate::channel::{Channel, Stream};
use crate::linear::Backend;
use crate::linear::matmul::TripleMaker;
use crate::nonce::ClientNonce;
use crate::ot::{BaseOts, Ots};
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
use ufo_ir::ot::Demand;
use ufo_ir::role::Role;
use ufo_ir::threads::Threads;
use ufo_ir::{Phases, Plan, Weights};

pub struct Party {
    role: Role,
    threads: Threads,
    domain: Domain,
    /// OTs that the client sends, then those that the server sends.
    ots: [Option<Ots>; 2],
    /// Per node.
    kept: Vec<Kept>,
    /// Per node, for those that have one.
    circuits: Vec<Option<Arc<Circuit>>>,
    /// The randomness of inferences that wait for their inputs.
    ready: VecDeque<Vec<Material>>,
    prepared: u64,
    node_bytes: Vec<Phases<u64>>,
    online_rounds: u64,
}

/// What a node keeps for the whole connection.
enum Kept {
    Nothing,
    Linear(Backend),
    MatMul(TripleMaker),
}

/// What each stream of a connection has carried, in both directions.
pub struct Traffic {
    /// Per node, its own messages.
    pub nodes: Vec<Phases<u64>>,
    pub ots: u64,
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
        handshake: (Domain, ClientNonce),
        model: Model<'_>,
        resources: Resources,
    ) -> Result<Self> {
        let (program, role) =
            (&model.plan.program, if model.weights.is_some() { Role::Server } else { Role::Client });
        let connected = connect_ots(channel, handshake, model.plan, role, resources).await;
        let (domain, ots) = connected.context("in set-up, at the base OTs")?;
        let mut party = Self {
            role,
            threads: resources.threads,
            domain,
            ots,
            kept: Vec::new(),
            circuits: program.nodes.iter().map(|node| circuit(program, node).map(Arc::new)).collect(),
            ready: VecDeque::new(),
            prepared: 0,
            node_bytes: vec![Phases::default(); program.nodes.len()],
            online_rounds: 0,
        };
        let start =
            async |offline: &mut Offline<'_>, step: &Step<'_>| match (step.layer(), step.lattice_triples()) {
                (Some(layer), _) => Backend::new(offline, layer).await.map(Kept::Linear),
                (_, Some((product, layers))) => {
                    TripleMaker::new(offline, product, step.node.ring, layers).await.map(Kept::MatMul)
                }
                (None, None) => Ok(Kept::Nothing),
            };
        let mut kept = party.each_step(channel, model, Phase::SetUp, start).await?;
        let align = async |offline: &mut Offline<'_>, step: &Step<'_>| match (
            &mut kept[step.value.index()],
            step.layer(),
        ) {
            (Kept::Linear(backend), Some(layer)) => backend.align(offline, layer).await,
            _ => Ok(()),
        };
        party.each_step(channel, model, Phase::SetUp, align).await?;
        party.kept = kept;
        party.end_phases(channel, 1).await.context("at the end of set-up")?;
        Ok(party)
    }

    /// Runs the offline phases of `count` more inferences.
    pub async fn prepare(&mut self, channel: &mut Channel, model: Model<'_>, count: usize) -> Result<()> {
        let kept = std::mem::take(&mut self.kept);
        let batch = offline::run(self, channel, model, &kept, count).await?;
        for ots in self.ots.iter_mut().flatten() {
            ots.check(channel, count).await.context("in the offline phase, at the check of its OTs")?;
        }
        self.ready.extend(batch);
        (self.kept, self.prepared) = (kept, self.prepared + count as u64);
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

/// The connection's keys, and its sources of OTs. In this order, the first messages share their trips.
async fn connect_ots(
    channel: &mut Channel,
    (handshake, nonce): (Domain, ClientNonce),
    plan: &Plan,
    role: Role,
    resources: Resources,
) -> Result<(Domain, [Option<Ots>; 2])> {
    let demands = Costs::of(plan).ots();
    let base = async |channel: &mut Channel, demand: Demand| match demand.is_empty() {
        true => Ok(None),
        false => BaseOts::run(channel, resources.threads, handshake, demand.sender, role).await.map(Some),
    };
    let first = base(channel, demands[0]).await?;
    let domain = nonce.open(&mut Stream::new(channel, &mut 0), handshake).await?;
    let second = base(channel, demands[1]).await?;
    let mut ots = [None, None];
    for (way, base) in [first, second].into_iter().enumerate() {
        if let Some(base) = base {
            ots[way] =
                Some(Ots::connect(channel, domain, base, (plan.ot[way], demands[way]), resources).await?);
        }
    }
    Ok((domain, ots))
}
