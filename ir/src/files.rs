//! `plan.bin` and `plan.weights`: a magic string, a format version, a bincode body and a BLAKE3
//! checksum of all that. A plan's checksum is its identity, and the weights name it.

use crate::plan::Plan;
use crate::verify;
use crate::weights::Weights;
use anyhow::{Context, Result, anyhow, bail, ensure};
use serde::Serialize;
use serde::de::DeserializeOwned;
use std::io::Read;
use std::path::{Path, PathBuf};
use ufo_io::atomic::{self, Access};

/// ResNet-50's plan takes under 100 KB.
pub const MAX_PLAN_BYTES: usize = 64 << 20;
/// ResNet-50's weights take under 80 MB.
const MAX_WEIGHTS_BYTES: usize = 2047 << 20;

const VERSION: u32 = 1;
const PLAN: Kind = Kind { magic: b"UFO plan", name: "plan" };
const WEIGHTS: Kind = Kind { magic: b"UFO wgts", name: "weights file" };
const HEADER_BYTES: usize = 12;

/// The checksum of a plan's file.
pub type PlanId = [u8; 32];

type Parse = fn(&[u8], &Plan) -> Result<Weights>;

struct Kind {
    magic: &'static [u8; 8],
    name: &'static str,
}

impl Plan {
    /// The contents of the plan's file.
    pub fn to_bytes(&self) -> Vec<u8> {
        seal(&PLAN, self)
    }

    /// Reads and verifies a plan.
    pub fn from_bytes(bytes: &[u8]) -> Result<Self> {
        let body = unseal(&PLAN, bytes)?;
        // The body opens with the number of nodes, which are far larger in memory than here.
        let nodes =
            bincode::decode_from_slice(body, bincode::config::standard()).map_or(0, |(count, _)| count);
        ensure!(verify::MAX_NODES as u64 >= nodes, "the plan has more than {} nodes", verify::MAX_NODES);
        let plan = decode::<_, MAX_PLAN_BYTES>(&PLAN, body)?;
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

    /// Writes the plan and, beside it, its weights. A failure leaves earlier files whole.
    pub fn save(&self, weights: &Weights, path: &Path) -> Result<()> {
        let secret = (&*weights_path(path), &*weights.to_bytes(self), Access::Private);
        ensure!(secret.0 != path, "{} is where the weights go; name the plan plan.bin", path.display());
        atomic::write_all(&[secret, (path, &self.to_bytes(), Access::Public)])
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
            decode::<_, MAX_WEIGHTS_BYTES>(&WEIGHTS, unseal(&WEIGHTS, bytes)?)?;
        ensure!(
            id == plan.id(),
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
    let beside = weights_path(path);
    ensure!(
        weights.is_some() || beside.exists(),
        "the server's weights {} are missing; copy them beside the plan or name them with --weights. A client \
         needs none, and uses --connect",
        beside.display()
    );
    let weights = Weights::load_by(parse, weights.unwrap_or(&beside), &plan)?;
    Ok((plan, weights))
}

/// Where the weights of the plan at `plan` are kept.
pub fn weights_path(plan: &Path) -> PathBuf {
    plan.with_extension("weights")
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

fn seal(kind: &Kind, body: &impl Serialize) -> Vec<u8> {
    let mut bytes = [&kind.magic[..], &VERSION.to_le_bytes()].concat();
    bincode::serde::encode_into_std_write(body, &mut bytes, bincode::config::standard())
        .expect("plain data encodes into memory");
    let checksum = blake3::hash(&bytes);
    bytes.extend(checksum.as_bytes());
    bytes
}

fn unseal<'a>(kind: &Kind, bytes: &'a [u8]) -> Result<&'a [u8]> {
    let name = kind.name;
    if !bytes.starts_with(kind.magic) {
        match [PLAN, WEIGHTS].iter().find(|other| bytes.starts_with(other.magic)) {
            Some(other) => bail!("this is a {}, where a {name} is needed", other.name),
            None => bail!("this is not a UFO {name}; `ufoc MODEL.onnx -o plan.bin` makes one"),
        }
    }
    let (sealed, checksum) = bytes.split_last_chunk::<32>().ok_or_else(|| damaged(kind))?;
    let (header, body) = sealed.split_first_chunk::<HEADER_BYTES>().ok_or_else(|| damaged(kind))?;
    ensure!(blake3::hash(sealed) == *checksum, damaged(kind));
    let version = u32::from_le_bytes([header[8], header[9], header[10], header[11]]);
    ensure!(
        version == VERSION,
        "the {name} has format version {version}, and this UFO reads {VERSION}; upgrade UFO"
    );
    Ok(body)
}

fn decode<T: DeserializeOwned, const LIMIT: usize>(kind: &Kind, body: &[u8]) -> Result<T> {
    let config = bincode::config::standard().with_limit::<LIMIT>();
    let (value, used) =
        bincode::serde::decode_from_slice(body, config).map_err(|error| damaged(kind).context(error))?;
    ensure!(used == body.len(), damaged(kind));
    Ok(value)
}

fn damaged(Kind { name, .. }: &Kind) -> anyhow::Error {
    anyhow!("the {name} is truncated or corrupt; copy it again or compile the model again")
}
