//! The offline phases of a batch of inferences.
//!
//! They go through all nodes four times, and with Ferret messages flow one way each time. So they take the
//! same few trips whatever the depth of the network, and a lattice layer sees the whole batch at once.

use super::step::{Material, Step};
use super::{Model, Party};
use crate::linear::{Backend, Pending};
use crate::protocol::{Offline, circuit};
use crate::random::{self, Domain};
use anyhow::Result;
use ufo_ir::lattice;
use ufo_ir::role::Role;

/// Per inference, each node's material.
pub fn run(
    party: &mut Party,
    model: Model,
    backends: &[Option<Backend>],
    count: usize,
) -> Result<Vec<Vec<Material>>> {
    let blank = |circuit: &Option<_>| {
        let mut material = Material::default();
        material.circuit = circuit.clone().map(circuit::Prepared::new);
        material
    };
    let mut batch: Vec<Vec<Material>> =
        (0..count).map(|_| party.circuits.iter().map(blank).collect()).collect();
    let first = party.prepared;
    let domains = |node: Domain| {
        Vec::from_iter((first..first + count as u64).map(|number| node.child("inference", number)))
    };
    let draw = |offline: &mut Offline, step: &Step, sender: Role, batch: &mut [Vec<Material>]| {
        batch.iter_mut().zip(domains(offline.domain)).try_for_each(|(materials, domain)| {
            offline.domain = domain;
            step.draw(offline, sender, &mut materials[step.value.index()])
        })
    };

    party.each_step(model, true, |offline, step| draw(offline, step, Role::Client, &mut batch))?;
    let mut pending: Vec<Option<Pending>> = party.each_step(model, true, |offline, step| {
        let Some(keeper) = step.masked_by() else { return Ok(None) };
        let mut masks: Vec<_> =
            batch.iter_mut().map(|materials| &mut materials[keeper.index()].mask).collect();
        if keeper == step.value && offline.role == Role::Client {
            let volume = model.plan.program.operand(step.node).shape.volume();
            masks.iter_mut().try_for_each(|mask| random::words(volume).map(|words| **mask = words))?;
        }
        let start = |(backend, layer): (&Backend, _)| {
            backend.start(offline, layer, &domains(offline.domain), &mut masks)
        };
        backends[step.value.index()].as_ref().zip(step.layer()).map(start).transpose()
    })?;
    party.each_step(model, true, |offline, step| draw(offline, step, Role::Server, &mut batch))?;
    party.each_step(model, true, |offline, step| {
        let index = step.value.index();
        if let (Some(backend), Some(layer), Some(pending)) =
            (&backends[index], step.layer(), pending[index].take())
        {
            for (materials, shares) in batch.iter_mut().zip(backend.finish(offline, layer, pending)?) {
                (materials[index].product, materials[index].fraction) = shares;
            }
        }
        if let Some(source) = lattice::deferred_carry(&model.plan.program, step.node) {
            for materials in &mut batch {
                materials[index].fraction = std::mem::take(&mut materials[source.index()].fraction);
            }
        }
        Ok(())
    })?;
    Ok(batch)
}
