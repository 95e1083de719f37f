//! What both files have around their body: a magic string and a format version before it, and a
//! BLAKE3 checksum of all that after it.

use crate::plan::PlanId;
use anyhow::{Result, anyhow, bail, ensure};
use serde::Serialize;
use serde::de::DeserializeOwned;

/// The version that is written.
pub const VERSION: u32 = 3;
pub const PLAN: Kind = Kind { magic: b"UFO plan", name: "plan" };
pub const WEIGHTS: Kind = Kind { magic: b"UFO wgts", name: "weights file" };
pub const HEADER_BYTES: usize = 12;

pub struct Kind {
    pub magic: &'static [u8; 8],
    name: &'static str,
}

pub fn seal(kind: &Kind, body: &impl Serialize) -> Vec<u8> {
    seal_as(kind, VERSION, body)
}

pub fn seal_as(kind: &Kind, version: u32, body: &impl Serialize) -> Vec<u8> {
    let mut bytes = [&kind.magic[..], &version.to_le_bytes()].concat();
    bincode::serde::encode_into_std_write(body, &mut bytes, bincode::config::standard())
        .expect("plain data encodes into memory");
    let checksum = blake3::hash(&bytes);
    bytes.extend(checksum.as_bytes());
    bytes
}

/// Of a file that is sealed.
pub fn checksum(file: &[u8]) -> PlanId {
    *file.last_chunk().expect("a sealed file ends in its checksum")
}

/// The format version and the body.
pub fn unseal<'a>(kind: &Kind, bytes: &'a [u8]) -> Result<(u32, &'a [u8])> {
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
        (1..=VERSION).contains(&version),
        "the {name} has format version {version}, and this UFO reads 1 to {VERSION}; upgrade UFO"
    );
    Ok((version, body))
}

pub fn decode<T: DeserializeOwned, const LIMIT: usize>(kind: &Kind, body: &[u8]) -> Result<T> {
    let config = bincode::config::standard().with_limit::<LIMIT>();
    let (value, used) =
        bincode::serde::decode_from_slice(body, config).map_err(|error| damaged(kind).context(error))?;
    ensure!(used == body.len(), damaged(kind));
    Ok(value)
}

fn damaged(Kind { name, .. }: &Kind) -> anyhow::Error {
    anyhow!("the {name} is truncated or corrupt; copy it again or compile the model again")
}
