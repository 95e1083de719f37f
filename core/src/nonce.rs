//! The client's nonce, as a coin toss (Blum, CRYPTO 1981). Its greeting only commits to it, and it is
//! opened once the server has sent its own. So neither party can steer the connection's public keys,
//! such as Ferret's code or the `a` of a lattice query.

use crate::channel::Stream;
use crate::deviation::deviated;
use crate::random::{Domain, fresh};
use anyhow::{Result, ensure};
use ufo_ir::role::Role;

#[derive(Clone, Copy)]
pub enum ClientNonce {
    /// The client's view.
    Known([u8; 32]),
    /// The server's view.
    Committed([u8; 32]),
}

impl ClientNonce {
    pub fn fresh() -> Result<Self> {
        fresh().map(Self::Known)
    }

    pub fn commitment(self) -> [u8; 32] {
        match self {
            Self::Known(nonce) => blake3::derive_key("UFO commitment to a nonce", &nonce),
            Self::Committed(commitment) => commitment,
        }
    }

    /// From the keys of the `handshake` to those of the connection.
    pub(crate) async fn open(self, stream: &mut Stream<'_>, handshake: Domain) -> Result<Domain> {
        let nonce = match self {
            Self::Known(nonce) => stream.send(&nonce).await.map(|()| nonce)?,
            Self::Committed(_) => stream.receive(1).await?[0],
        };
        ensure!(
            Self::Known(nonce).commitment() == self.commitment(),
            deviated(Role::Client, "its nonce is not the one that it committed to")
        );
        Ok(handshake.with(&nonce))
    }
}
