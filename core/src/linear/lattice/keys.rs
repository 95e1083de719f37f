//! The keys of one layer on one connection. The client makes them all, and sends what the server needs.
//!
//! No two layers may share a secret. A reply can be any ciphertext, and its plaintext joins the
//! client's shares. A later layer's query as an earlier layer's reply would thus cancel the later mask.

use super::merge::MergeKeys;
use super::ring::Spectrum;
use super::sample;
use super::scheme::{Ciphertext, Rounding, SecretKey};
use crate::protocol::{Offline, pack_words, unpack_words};
use crate::random::Domain;
use anyhow::Result;
use ufo_ir::lattice::{DEGREE, KeySizes, PRIMES};
use ufo_ir::role::Role;

const MERGE_STREAM: &str = "lattice merge keys";

pub enum Keys {
    Client(ClientKeys),
    Server(ServerKeys),
}

pub struct ClientKeys {
    /// For the queries.
    pub(super) secret: SecretKey,
    /// For replies that merge keys have switched. It is independent of `secret`, so no key encrypts itself.
    merged: Option<SecretKey>,
}

pub struct ServerKeys {
    /// An encryption of zero under the secret of the replies.
    pub(super) public: Ciphertext,
    pub(super) merge: Option<MergeKeys>,
}

impl Keys {
    pub async fn share(offline: &mut Offline<'_>, sizes: KeySizes) -> Result<Self> {
        let domain = offline.domain;
        if offline.role == Role::Server {
            return ServerKeys::read(&offline.stream().receive(sizes.bytes()).await?, domain, sizes)
                .map(Self::Server);
        }
        let (keys, message) = ClientKeys::fresh(domain, sizes)?;
        offline.stream().send(&message).await?;
        Ok(Self::Client(keys))
    }
}

impl ClientKeys {
    /// New keys, and the message for the server.
    pub(super) fn fresh(domain: Domain, sizes: KeySizes) -> Result<(Self, Vec<u8>)> {
        let mut ternary = sample::ternary()?;
        let spacing = KeySizes::spacing(sizes.primes);
        ternary.chunks_exact_mut(spacing).for_each(|run| run[1..].fill(0));
        let merged = sizes.merging.map(|_| SecretKey::fresh(PRIMES.len())).transpose()?;
        let keys = Self { secret: SecretKey::new(sizes.primes, &ternary), merged };

        let (a, rounding, public_spacing) = public_parameters(domain, sizes);
        let b = keys.of_replies().encrypt_zero(&a, rounding, DEGREE)?;
        let words: Vec<u64> = b.into_iter().step_by(public_spacing).map(|word| word as u64).collect();
        let mut message = pack_words(&words, sizes.public_bits);
        if let Some((merging, merged)) = sizes.merging.zip(keys.merged.as_ref()) {
            message.extend(MergeKeys::write(
                (&ternary, spacing),
                merged,
                merging,
                &domain.cipher(MERGE_STREAM),
            )?);
        }
        Ok((keys, message))
    }

    pub(super) fn of_replies(&self) -> &SecretKey {
        self.merged.as_ref().unwrap_or(&self.secret)
    }
}

impl ServerKeys {
    pub(super) fn read(message: &[u8], domain: Domain, sizes: KeySizes) -> Result<Self> {
        let (public, merge) = message.split_at(sizes.public_bytes());
        let (a, rounding, spacing) = public_parameters(domain, sizes);
        let words = unpack_words(public, DEGREE / spacing, sizes.public_bits);
        let b = rounding.lengthen((0..DEGREE).map(|at| words[at / spacing].into()))?.keep_every(spacing);
        let read = |merging| MergeKeys::read(merge, merging, &domain.cipher(MERGE_STREAM));
        Ok(Self { public: Ciphertext { a, b: b.transform() }, merge: sizes.merging.map(read).transpose()? })
    }
}

/// The public key's `a`, how its `b` is rounded, and the spacing of the coefficients that both have.
fn public_parameters(domain: Domain, sizes: KeySizes) -> (Spectrum, Rounding, usize) {
    let (primes, spacing) = (sizes.reply_primes(), KeySizes::spacing(sizes.reply_primes()));
    let a = Spectrum::uniform(primes, &domain.cipher("lattice public key"), 0);
    (a.coefficients().keep_every(spacing).transform(), Rounding::new(primes, sizes.public_bits), spacing)
}
