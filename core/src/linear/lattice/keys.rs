//! The keys of one connection. The client makes them all, and sends what the server needs.

use super::merge::MergeKeys;
use super::ring::Spectrum;
use super::sample;
use super::scheme::{Ciphertext, SecretKey};
use crate::channel::Stream;
use crate::protocol::{pack_words, unpack_words};
use crate::random::Domain;
use anyhow::Result;
use ufo_ir::lattice::{DEGREE, KeySizes, PRIME_BITS, PRIMES};
use ufo_ir::program::Program;
use ufo_ir::role::Role;

const MERGE_STREAM: &str = "lattice merge keys";

/// A party's keys, for all layers.
pub enum Keys {
    Client(ClientKeys),
    Server(ServerKeys),
}

pub struct ClientKeys {
    pub(super) secret: SecretKey,
    /// For merged replies. It is independent of `secret`, so no key encrypts itself.
    pub(super) merged: SecretKey,
}

pub struct ServerKeys {
    /// An encryption of zero under each of the client's secrets, in as many primes as its layers use.
    pub(super) public: [Ciphertext; 2],
    pub(super) merge: Option<MergeKeys>,
}

impl Keys {
    pub async fn share(
        stream: &mut Stream<'_>,
        domain: Domain,
        role: Role,
        program: &Program,
    ) -> Result<Self> {
        let sizes = KeySizes::of(program);
        if role == Role::Server {
            return ServerKeys::read(&stream.receive(sizes.bytes()).await?, domain, sizes).map(Self::Server);
        }
        let (keys, message) = ClientKeys::fresh(domain, sizes)?;
        stream.send(&message).await?;
        Ok(Self::Client(keys))
    }
}

impl ClientKeys {
    /// New keys, and the message for the server.
    pub(super) fn fresh(domain: Domain, sizes: KeySizes) -> Result<(Self, Vec<u8>)> {
        let ternary = sample::ternary()?;
        let keys =
            Self { secret: SecretKey::new(PRIMES.len(), &ternary), merged: SecretKey::fresh(PRIMES.len())? };
        let mut message = Vec::new();
        for (secret, a) in [&keys.secret, &keys.merged].into_iter().zip(public_parts(domain, sizes)) {
            message.extend(pack_words(&secret.sample(&a)?.transform().words(), PRIME_BITS));
        }
        if let Some(merging) = sizes.merging {
            message.extend(MergeKeys::write(&ternary, &keys.merged, merging, &domain.cipher(MERGE_STREAM))?);
        }
        Ok((keys, message))
    }
}

impl ServerKeys {
    pub(super) fn read(mut message: &[u8], domain: Domain, sizes: KeySizes) -> Result<Self> {
        let public = public_parts(domain, sizes).map(|a| {
            let b;
            (b, message) = message.split_at(KeySizes::public_bytes(a.primes()));
            Ciphertext { b: Spectrum::from_words(&unpack_words(b, a.primes() * DEGREE, PRIME_BITS)), a }
        });
        let merge =
            sizes.merging.map(|merging| MergeKeys::read(message, merging, &domain.cipher(MERGE_STREAM)));
        Ok(Self { public, merge: merge.transpose()? })
    }
}

/// The `a` of both public keys.
fn public_parts(domain: Domain, sizes: KeySizes) -> [Spectrum; 2] {
    let (stream, primes) =
        (domain.cipher("lattice public keys"), [sizes.primes, sizes.merging.map_or(0, |_| PRIMES.len())]);
    [0, 1].map(|key| Spectrum::uniform(primes[key], &stream, key))
}
