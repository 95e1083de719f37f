//! The keys of one connection. The client makes them all, and sends what the server needs.

use super::merge::MergeKeys;
use super::ring::Spectrum;
use super::sample;
use super::scheme::{Ciphertext, SecretKey};
use crate::net::Channel;
use crate::protocol::{pack_words, unpack_words};
use crate::random::Domain;
use crate::role::Role;
use anyhow::Result;
use ufo_ir::lattice::{DEGREE, KEY_BYTES, Merging, PRIME_BITS, PRIMES};
use ufo_ir::program::Program;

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
    /// An encryption of zero.
    pub(super) public: Ciphertext,
    pub(super) merge: Option<MergeKeys>,
}

impl Keys {
    pub fn share(channel: &mut Channel, domain: Domain, role: Role, program: &Program) -> Result<Self> {
        let merging = Merging::of(program);
        if role == Role::Server {
            let message = channel.receive(ufo_ir::lattice::key_bytes(program) as usize)?;
            return ServerKeys::read(&message, domain, merging).map(Self::Server);
        }
        let (keys, message) = ClientKeys::fresh(domain, merging)?;
        channel.send(&message)?;
        Ok(Self::Client(keys))
    }
}

impl ClientKeys {
    /// New keys, and the message for the server.
    pub(super) fn fresh(domain: Domain, merging: Option<Merging>) -> Result<(Self, Vec<u8>)> {
        let ternary = sample::ternary()?;
        let keys = Self { secret: SecretKey::new(&ternary), merged: SecretKey::fresh()? };
        let mut message = pack_words(keys.secret.sample(public_a(domain))?.transform().words(), PRIME_BITS);
        if let Some(merging) = merging {
            message.extend(MergeKeys::write(&ternary, &keys.merged, merging, &domain.cipher(MERGE_STREAM))?);
        }
        Ok((keys, message))
    }
}

impl ServerKeys {
    pub(super) fn read(message: &[u8], domain: Domain, merging: Option<Merging>) -> Result<Self> {
        let ((public, merge), mut b) = (message.split_at(KEY_BYTES), Spectrum::zero());
        b.words_mut().copy_from_slice(&unpack_words(public, PRIMES.len() * DEGREE, PRIME_BITS));
        let merge = merging.map(|merging| MergeKeys::read(merge, merging, &domain.cipher(MERGE_STREAM)));
        Ok(Self { public: Ciphertext { a: public_a(domain), b }, merge: merge.transpose()? })
    }
}

fn public_a(domain: Domain) -> Spectrum {
    Spectrum::uniform(&domain.cipher("lattice public key"), 0)
}
