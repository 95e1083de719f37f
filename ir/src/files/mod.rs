//! `plan.bin` and `plan.weights`. A plan's checksum is its identity, and the weights name it.

mod envelope;
mod naming;
mod version_1;

pub use crate::plan::PlanId;
pub use naming::Place;

use crate::plan::Plan;
use crate::verify;
use crate::weights::Weights;
use anyhow::{Context, Result, ensure};
use envelope::{PLAN, WEIGHTS, decode, read, seal, unseal};
use std::path::Path;
use ufo_io::atomic::{self, Access};

/// ResNet-50's plan takes under 100 KB.
pub const MAX_PLAN_BYTES: usize = 64 << 20;
/// ResNet-50's weights take under 80 MB.
const MAX_WEIGHTS_BYTES: usize = 2047 << 20;

type Parse = fn(&[u8], &Plan) -> Result<Weights>;

impl Plan {
    /// The contents of the plan's file.
    pub fn to_bytes(&self) -> Vec<u8> {
        seal(&PLAN, self)
    }

    /// Reads and verifies a plan.
    pub fn from_bytes(bytes: &[u8]) -> Result<Self> {
        let (version, body) = unseal(&PLAN, bytes)?;
        // The body opens with the number of nodes, which are far larger in memory than here.
        let nodes =
            bincode::decode_from_slice(body, bincode::config::standard()).map_or(0, |(count, _)| count);
        ensure!(verify::MAX_NODES as u64 >= nodes, "the plan has more than {} nodes", verify::MAX_NODES);
        let plan = match version {
            1 => version_1::migrate::<MAX_PLAN_BYTES>(body, bytes.last_chunk().copied())?,
            _ => decode::<_, MAX_PLAN_BYTES>(&PLAN, body)?,
        };
        verify::plan(&plan).context("the plan fails verification; compile the model again")?;
        Ok(plan)
    }

    #[doc(hidden)]
    pub fn id(&self) -> PlanId {
        *self.to_bytes().last_chunk().expect("a sealed file ends in its checksum")
    }

    /// As [`Self::from_bytes`], from a file.
    pub fn load(path: &Path) -> Result<Self> {
        read(path, MAX_PLAN_BYTES)
            .and_then(|bytes| Self::from_bytes(&bytes))
            .with_context(|| format!("cannot load the plan {}", path.display()))
    }

    /// Writes the plan and, beside it, its weights. A failure leaves earlier files whole, and no
    /// other plan's weights are lost.
    pub fn save(&self, weights: &Weights, path: &Path) -> Result<()> {
        save_pair(self, weights, path).map(drop)
    }
}

impl Weights {
    /// The contents of the weights' file, which names `plan`.
    pub fn to_bytes(&self, plan: &Plan) -> Vec<u8> {
        seal(&WEIGHTS, &(plan.id(), self))
    }

    /// Reads weights, and proves that under `plan` they cannot overflow.
    pub fn from_bytes(bytes: &[u8], plan: &Plan) -> Result<Self> {
        let weights = Self::unproven(bytes, plan)?;
        verify::weights(&plan.program, &weights).map(|()| weights)
    }

    fn unproven(bytes: &[u8], plan: &Plan) -> Result<Self> {
        let (id, weights): (PlanId, Self) =
            decode::<_, MAX_WEIGHTS_BYTES>(&WEIGHTS, unseal(&WEIGHTS, bytes)?.1)?;
        ensure!(
            id == plan.id() || Some(id) == plan.origin,
            "these weights belong to another plan; use the pair that one ufoc run wrote"
        );
        Ok(weights)
    }

    /// As [`Self::from_bytes`], from a file.
    pub fn load(path: &Path, plan: &Plan) -> Result<Self> {
        Self::load_by(Self::from_bytes, path, plan)
    }

    fn load_by(parse: Parse, path: &Path, plan: &Plan) -> Result<Self> {
        read(path, MAX_WEIGHTS_BYTES)
            .and_then(|bytes| parse(&bytes, plan))
            .with_context(|| format!("cannot load the weights {}", path.display()))
    }
}

/// The plan at `path` and its weights, which lie beside it unless `weights` names them.
pub fn load_pair(path: &Path, weights: Option<&Path>) -> Result<(Plan, Weights)> {
    load_pair_by(Weights::from_bytes, path, weights)
}

/// As [`load_pair`], for a server, which proves the weights itself.
pub fn load_unproven_pair(path: &Path, weights: Option<&Path>) -> Result<(Plan, Weights)> {
    load_pair_by(Weights::unproven, path, weights)
}

fn load_pair_by(parse: Parse, path: &Path, weights: Option<&Path>) -> Result<(Plan, Weights)> {
    let plan = Plan::load(path)?;
    let beside = naming::find(path, &plan);
    ensure!(
        weights.is_some() || beside.exists(),
        "the server's weights {} are missing; copy them beside the plan or name them with --weights. A client \
         needs none, and uses --connect",
        beside.display()
    );
    let weights = Weights::load_by(parse, weights.unwrap_or(&beside), &plan)?;
    Ok((plan, weights))
}

/// As [`Plan::save`], and says where the weights went.
pub fn save_pair(plan: &Plan, weights: &Weights, path: &Path) -> Result<Place> {
    let (mut place, secret, public) = (Place::beside(path)?, weights.to_bytes(plan), plan.to_bytes());
    let displaced = place.aside.as_ref().map(|_| read(&place.weights, MAX_WEIGHTS_BYTES)).transpose()?;
    place.aside = place.aside.filter(|_| displaced.as_ref() != Some(&secret));
    let kept =
        place.aside.as_deref().zip(displaced.as_deref()).map(|(path, bytes)| (path, bytes, Access::Private));
    let pair = [(&*place.weights, &*secret, Access::Private), (path, &public, Access::Public)];
    atomic::write_all(&Vec::from_iter(kept.into_iter().chain(pair)))?;
    Ok(place)
}
