//! The offline phases of a batch of inferences.
//!
//! They go through all nodes four times, and with Ferret messages flow one way each time. So they take the
//! same few trips whatever the depth of the network, and a lattice layer sees the whole batch at once.

use super::step::{Material, Step};
use super::{Kept, Model, Party, Phase};
use crate::channel::Channel;
use crate::linear::Pending;
use crate::protocol::Offline;
use crate::random::{self, Domain};
use anyhow::Result;
use std::ops::Range;
use ufo_ir::lattice;
use ufo_ir::role::Role;

/// The offline phases under way.
struct Batch<'a> {
    model: Model<'a>,
    kept: &'a [Kept],
    /// The inferences' numbers within the connection.
    numbers: Range<u64>,
    /// Per inference and node.
    materials: Vec<Vec<Material>>,
}

/// Per inference, each node's material.
pub async fn run(
    party: &mut Party,
    channel: &mut Channel,
    model: Model<'_>,
    kept: &[Kept],
    count: usize,
) -> Result<Vec<Vec<Material>>> {
    let materials = (0..count).map(|_| party.circuits.iter().cloned().map(Material::new).collect()).collect();
    let mut batch = Batch { model, kept, numbers: party.prepared..party.prepared + count as u64, materials };
    let phase = Phase::Offline;

    party
        .each_step(channel, model, phase, async |offline, step| batch.draw(offline, step, Role::Client).await)
        .await?;
    let mut pending = party
        .each_step(channel, model, phase, async |offline, step| batch.start_product(offline, step).await)
        .await?;
    party
        .each_step(channel, model, phase, async |offline, step| batch.draw(offline, step, Role::Server).await)
        .await?;
    let finish = async |offline: &mut Offline<'_>, step: &Step<'_>| {
        batch.finish_product(offline, step, pending[step.value.index()].take()).await
    };
    party.each_step(channel, model, phase, finish).await?;
    Ok(batch.materials)
}

impl Batch<'_> {
    /// One for each inference.
    fn domains(&self, node: Domain) -> Vec<Domain> {
        self.numbers.clone().map(|number| node.child("inference", number)).collect()
    }

    /// The OTs that `sender` sends.
    async fn draw(&mut self, offline: &mut Offline<'_>, step: &Step<'_>, sender: Role) -> Result<()> {
        for (domain, materials) in self.domains(offline.domain).into_iter().zip(&mut self.materials) {
            offline.domain = domain;
            step.draw(offline, sender, &mut materials[step.value.index()]).await?;
        }
        Ok(())
    }

    /// The client's masks, and the part of a linear layer or a `matmul` that flows from the client.
    async fn start_product(&mut self, offline: &mut Offline<'_>, step: &Step<'_>) -> Result<Option<Pending>> {
        if let Kept::MatMul(maker) = &self.kept[step.value.index()] {
            for (domain, materials) in self.domains(offline.domain).into_iter().zip(&mut self.materials) {
                materials[step.value.index()].triple = Some(maker.start(offline, domain).await?);
            }
        }
        let Some(keeper) = step.masked_by() else { return Ok(None) };
        let domains = self.domains(offline.domain);
        let mut masks: Vec<_> =
            self.materials.iter_mut().map(|materials| &mut materials[keeper.index()].mask).collect();
        if keeper == step.value && offline.role == Role::Client {
            for mask in &mut masks {
                **mask = random::words(self.model.plan.program.operand(step.node).shape.volume())?;
            }
        }
        match (&self.kept[step.value.index()], step.layer()) {
            (Kept::Linear(backend), Some(layer)) => {
                backend.start(offline, layer, &domains, &mut masks).await.map(Some)
            }
            _ => Ok(None),
        }
    }

    /// The part of a linear layer that flows back. A requantization takes the carry that its layer deferred.
    async fn finish_product(
        &mut self,
        offline: &mut Offline<'_>,
        step: &Step<'_>,
        pending: Option<Pending>,
    ) -> Result<()> {
        let index = step.value.index();
        if let Kept::MatMul(maker) = &self.kept[index] {
            for triple in self.materials.iter_mut().filter_map(|materials| materials[index].triple.as_mut()) {
                maker.finish(offline, triple).await?;
            }
        }
        if let (Kept::Linear(backend), Some(layer), Some(pending)) =
            (&self.kept[index], step.layer(), pending)
        {
            let shares = backend.finish(offline, layer, pending).await?;
            for (materials, shares) in self.materials.iter_mut().zip(shares) {
                (materials[index].product, materials[index].fraction) = shares;
            }
        }
        if let Some(source) = lattice::deferred_carry(&self.model.plan.program, step.node) {
            for materials in &mut self.materials {
                materials[index].fraction = std::mem::take(&mut materials[source.index()].fraction);
            }
        }
        Ok(())
    }
}
