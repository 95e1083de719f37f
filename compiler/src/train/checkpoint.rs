//! The file that an interrupted run resumes from: a magic string, the run's fingerprint, the number
//! of steps taken, the state as little-endian floats, and a checksum of all that.

use anyhow::{Context, Result, ensure};
use std::hash::{DefaultHasher, Hash, Hasher};
use std::io::ErrorKind;
use std::path::Path;
use ufo_io::atomic::{self, Access};

const MAGIC: &[u8; 8] = b"UFO ckpt";

pub struct Checkpoint<'a> {
    pub path: &'a Path,
    /// A hash of everything that the run's result depends on.
    pub fingerprint: u64,
}

#[derive(Debug, PartialEq)]
pub enum Found {
    Nothing,
    /// A checkpoint of another run, or a damaged one.
    Unusable,
    /// The state is now as it was after this many steps.
    Steps(usize),
}

impl Checkpoint<'_> {
    /// The state holds the weights, so only the owner may read it.
    pub fn save(&self, steps: usize, state: &[&mut [f32]]) -> Result<()> {
        let mut bytes = [*MAGIC, self.fingerprint.to_le_bytes(), (steps as u64).to_le_bytes()].concat();
        bytes.extend(state.iter().flat_map(|array| array.iter()).flat_map(|x| x.to_le_bytes()));
        bytes.extend(digest(&bytes[..]).to_le_bytes());
        atomic::write_all(&[(self.path, &bytes, Access::Private)])
    }

    /// Changes `state` only if the file is this run's, and whole.
    pub fn restore(&self, state: &mut [&mut [f32]]) -> Result<Found> {
        let bytes = match std::fs::read(self.path) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(Found::Nothing),
            read => read.with_context(|| format!("cannot read the checkpoint {}", self.path.display()))?,
        };
        ensure!(
            bytes.starts_with(MAGIC),
            "{} is where the checkpoint goes, but it is some other file; move it or choose another output",
            self.path.display()
        );
        let count: usize = state.iter().map(|array| array.len()).sum();
        let Some((steps, floats)) = self.unseal(&bytes).filter(|(_, floats)| floats.len() == count) else {
            return Ok(Found::Unusable);
        };
        let slots = state.iter_mut().flat_map(|array| array.iter_mut());
        slots.zip(floats).for_each(|(slot, &bytes)| *slot = f32::from_le_bytes(bytes));
        Ok(Found::Steps(steps))
    }

    fn unseal<'a>(&self, bytes: &'a [u8]) -> Option<(usize, &'a [[u8; 4]])> {
        let (sealed, &checksum) = bytes.split_last_chunk()?;
        let (&fingerprint, rest) = sealed.strip_prefix(MAGIC)?.split_first_chunk()?;
        let (&steps, floats) = rest.split_first_chunk()?;
        let ours = u64::from_le_bytes(checksum) == digest(sealed)
            && u64::from_le_bytes(fingerprint) == self.fingerprint;
        ours.then_some((u64::from_le_bytes(steps) as usize, floats.as_chunks().0))
    }
}

/// Guards against accidents only. Another build may hash differently, and then starts over.
pub fn digest(data: impl Hash) -> u64 {
    let mut hasher = DefaultHasher::new();
    data.hash(&mut hasher);
    hasher.finish()
}

pub fn digest_floats(data: &[f32]) -> u64 {
    digest(Vec::from_iter(data.iter().map(|x| x.to_bits())))
}
