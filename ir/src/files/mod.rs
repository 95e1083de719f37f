//! `plan.bin` and `plan.weights`, as bytes. A plan's checksum is its identity, and the weights name it.
//!
//! The newest format version is the IR's own types in bincode. A release freezes it in `released`.

#[cfg(feature = "files")]
mod disk;
mod envelope;
#[cfg(feature = "files")]
mod naming;
mod released;

pub use crate::plan::PlanId;
#[cfg(feature = "files")]
pub use {
    disk::{load_pair, load_unproven_pair, save_pair},
    naming::Place,
};

use crate::plan::Plan;
use crate::verify;
use crate::weights::Weights;
use anyhow::{Context, Result, ensure};
use envelope::{PLAN, VERSION, WEIGHTS, checksum, decode, seal, unseal};
use ufo_io::{ErrorKind, OrKind};

/// ResNet-50's plan takes under 100 KB.
pub const MAX_PLAN_BYTES: usize = 64 << 20;
/// ResNet-50's weights take under 80 MB.
const MAX_WEIGHTS_BYTES: usize = 2047 << 20;

impl Plan {
    /// The contents of the plan's file.
    pub fn to_bytes(&self) -> Vec<u8> {
        seal(&PLAN, self)
    }

    /// Reads and verifies a plan.
    pub fn from_bytes(bytes: &[u8]) -> Result<Self> {
        let plan = Self::unverified(bytes).or_kind(ErrorKind::Model)?;
        verify::plan(&plan)
            .context(ErrorKind::Model.says("the plan fails verification; compile the model again"))?;
        Ok(plan)
    }

    /// As [`Self::from_bytes`] for a server's plan. It is never of an earlier version, whose migration a
    /// server could make slow.
    #[doc(hidden)]
    pub fn from_current_bytes(bytes: &[u8]) -> Result<Self> {
        let (version, _) = unseal(&PLAN, bytes).or_kind(ErrorKind::Model)?;
        ensure!(version == VERSION, ErrorKind::Model.says(format!("it is of format version {version}")));
        Self::from_bytes(bytes)
    }

    fn unverified(bytes: &[u8]) -> Result<Self> {
        let (version, body) = unseal(&PLAN, bytes)?;
        // The body opens with the number of nodes, which are far larger in memory than here.
        let nodes =
            bincode::decode_from_slice(body, bincode::config::standard()).map_or(0, |(count, _)| count);
        ensure!(verify::MAX_NODES as u64 >= nodes, "the plan has more than {} nodes", verify::MAX_NODES);
        match version {
            VERSION => decode::<_, MAX_PLAN_BYTES>(&PLAN, body),
            _ => released::plan(version, body, checksum(bytes)),
        }
    }

    #[doc(hidden)]
    pub fn id(&self) -> PlanId {
        checksum(&self.to_bytes())
    }

    /// Whether weights that name `id` are this plan's.
    fn is_named_by(&self, id: PlanId) -> bool {
        self.former_ids.contains(&id) || id == self.id()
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
        verify::weights_at_each_length(plan, &weights).or_kind(ErrorKind::Model).map(|()| weights)
    }

    fn unproven(bytes: &[u8], plan: &Plan) -> Result<Self> {
        let decoded = unseal(&WEIGHTS, bytes).and_then(|(version, body)| match version {
            VERSION => decode::<_, MAX_WEIGHTS_BYTES>(&WEIGHTS, body),
            _ => released::weights(body),
        });
        let (id, weights) = decoded.or_kind(ErrorKind::Model)?;
        ensure!(
            plan.is_named_by(id),
            ErrorKind::Mismatch
                .says("these weights belong to another plan; use the pair that one ufoc run wrote")
        );
        Ok(weights)
    }
}
