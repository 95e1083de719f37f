//! Secret randomness, which all comes from the operating system, and the connection's public keys.

use crate::kernel::{Cipher, Line};
use anyhow::{Result, anyhow};
use bytemuck::{Pod, bytes_of_mut, cast_slice};
use zeroize::Zeroizing;

/// Fresh bytes from the operating system.
pub fn fresh<T: Pod>() -> Result<T> {
    let mut value = T::zeroed();
    #[cfg(test)]
    if crate::tests::seeded::fill(bytes_of_mut(&mut value)) {
        return Ok(value);
    }
    getrandom::fill(bytes_of_mut(&mut value))
        .map_err(|error| anyhow!("the system gives no randomness: {error}"))?;
    Ok(value)
}

/// `count` random words: an AES stream under a fresh key, which is used for nothing else.
pub fn words(count: usize) -> Result<Vec<u64>> {
    let (cipher, mut words) = (Cipher::new(fresh()?), Vec::with_capacity(count));
    let mut lines = Zeroizing::new([Line::default(); 64]);
    for first in (0..count).step_by(8 * lines.len()) {
        cipher.stream(first as u64 / 8, &mut *lines);
        words.extend(cast_slice::<_, u64>(&*lines).iter().take(count - first));
    }
    Ok(words)
}

/// Names one family of AES keys. Both parties' nonces go into the root, so no two connections
/// share a key, and within a connection every purpose has its own.
#[derive(Clone, Copy)]
pub(crate) struct Domain([u8; 32]);

impl Domain {
    pub fn new(transcript: &[u8]) -> Self {
        Self(blake3::derive_key("UFO connection keys, version 1", transcript))
    }

    pub fn child(self, purpose: &str, number: u64) -> Self {
        Self(blake3::keyed_hash(&self.0, &[&number.to_le_bytes(), purpose.as_bytes()].concat()).into())
    }

    /// A family that nobody could know before `message` was fixed.
    pub fn with(self, message: &[u8]) -> Self {
        Self(self.child("message", 0).hash(&[message]))
    }

    /// A hash of `parts`, which have fixed lengths. It has 32 bytes or more if it must not collide.
    pub fn hash<T: Pod>(self, parts: &[&[u8]]) -> T {
        let (mut hasher, mut hash) = (blake3::Hasher::new_keyed(&self.0), T::zeroed());
        parts.iter().for_each(|part| _ = hasher.update(part));
        hasher.finalize_xof().fill(bytes_of_mut(&mut hash));
        hash
    }

    pub fn cipher(self, purpose: &str) -> Cipher {
        Cipher::new(self.child(purpose, 0).hash(&[]))
    }
}
