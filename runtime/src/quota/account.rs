//! Whom queries are charged to.

use crate::net::Fingerprint;
use std::fmt;
use std::net::{IpAddr, Ipv6Addr};

/// It prints as the name that a store keeps.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Account {
    /// A hash that is of no use as a token.
    Token(u128),
    PublicKey(Fingerprint),
    Address(IpAddr),
}

impl Account {
    /// From the hash that a client shows, which is itself enough to get in.
    pub fn of_token(shown: &[u8; 32]) -> Self {
        let hash = blake3::derive_key("UFO quota account, version 1", shown);
        Self::Token(u128::from_le_bytes(std::array::from_fn(|at| hash[at])))
    }

    /// One IPv6 host has a whole /64 to choose from.
    pub fn of_address(address: IpAddr) -> Self {
        Self::Address(match address.to_canonical() {
            IpAddr::V6(address) => (address & Ipv6Addr::from_bits(u128::MAX << 64)).into(),
            address => address,
        })
    }
}

impl fmt::Display for Account {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Token(hash) => write!(f, "token:{hash:032x}"),
            Self::PublicKey(key) => write!(f, "key:{key}"),
            Self::Address(address) => write!(f, "address:{address}"),
        }
    }
}
