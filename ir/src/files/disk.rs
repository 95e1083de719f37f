//! Loading and saving a plan and its weights.

use super::naming::{self, Place};
use super::{MAX_PLAN_BYTES, MAX_WEIGHTS_BYTES};
use crate::plan::Plan;
use crate::weights::Weights;
use anyhow::{Context, Result, anyhow, ensure};
use std::io::Read;
use std::path::Path;
use ufo_io::ErrorKind;
use ufo_io::atomic::{self, Access, Backup};

type Parse = fn(&[u8], &Plan) -> Result<Weights>;

impl Plan {
    /// As [`Self::from_bytes`], from a file.
    pub fn load(path: &Path) -> Result<Self> {
        read(path, MAX_PLAN_BYTES)
            .and_then(|bytes| Self::from_bytes(&bytes))
            .with_context(|| ErrorKind::Model.says(format!("cannot load the plan {}", path.display())))
    }

    /// Writes the plan and, beside it, its weights. A failure leaves earlier files whole, and no
    /// other plan's weights are lost.
    pub fn save(&self, weights: &Weights, path: &Path) -> Result<()> {
        save_pair(self, weights, path).map(drop)
    }
}

impl Weights {
    /// As [`Self::from_bytes`], from a file.
    pub fn load(path: &Path, plan: &Plan) -> Result<Self> {
        Self::load_by(Self::from_bytes, path, plan)
    }

    fn load_by(parse: Parse, path: &Path, plan: &Plan) -> Result<Self> {
        let failure = || format!("cannot load the weights {}", path.display());
        let bytes = read(path, MAX_WEIGHTS_BYTES).with_context(|| ErrorKind::Model.says(failure()))?;
        parse(&bytes, plan).with_context(failure)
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
        ErrorKind::Model.says(format!("the server's weights {} are missing; copy them beside the plan or, for a single plan, name them with --weights. A client \
         needs none, and uses --connect",
        beside.display()))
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
    let previous = naming::previous(path);
    let backup =
        naming::belongs_to(&place.weights, path).then_some(Backup { of: &place.weights, at: &previous });
    let was_interrupted = naming::belongs_to(&previous, path);
    atomic::write_all_with_backup(&Vec::from_iter(kept.into_iter().chain(pair)), backup)?;
    if was_interrupted {
        std::fs::remove_file(previous).ok();
    }
    Ok(place)
}

fn read(path: &Path, limit: usize) -> Result<Vec<u8>> {
    let file = std::fs::File::open(path)?;
    let too_large = || anyhow!("the file is above the limit of {limit} bytes");
    ensure!(file.metadata()?.len() <= limit as u64, too_large());
    let mut bytes = Vec::new();
    file.take(limit as u64 + 1).read_to_end(&mut bytes)?;
    ensure!(bytes.len() <= limit, too_large());
    Ok(bytes)
}
