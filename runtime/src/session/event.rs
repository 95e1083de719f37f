//! What a server tells its operator.

use crate::net::Fingerprint;
use anyhow::Error;
use std::net::SocketAddr;
use std::{fmt, io};
use ufo_io::ErrorKind;

/// Who is at the other end, as far as the handshake got.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Peer {
    pub address: SocketAddr,
    /// The index of its token among the server's.
    pub token: Option<usize>,
    pub certificate: Option<Fingerprint>,
    /// The name of the model that it asked for, if there is one.
    pub model: Option<String>,
    /// Whether the server had others.
    pub(super) has_chosen: bool,
}

impl Peer {
    pub(super) fn new(address: SocketAddr) -> Self {
        Self { address, token: None, certificate: None, model: None, has_chosen: false }
    }
}

impl fmt::Display for Peer {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{}", self.address)?;
        self.token.iter().try_for_each(|index| write!(f, " (token {})", index + 1))?;
        self.certificate.iter().try_for_each(|certificate| write!(f, " (certificate {certificate})"))?;
        self.model.iter().filter(|_| self.has_chosen).try_for_each(|model| write!(f, " (model {model})"))
    }
}

/// What a listening server reports. It holds no secret, and prints as a line for a log.
#[derive(Debug)]
#[non_exhaustive]
pub enum Event {
    /// A connection ended well. One without inferences fetched the plan.
    Served { peer: Peer, inferences: u64 },
    /// A client fetched the models' names.
    Listed { peer: Peer },
    /// A connection that was meant to stay ended before its first input.
    Unused { peer: Peer },
    /// A connection was refused or broke.
    Failed { peer: Peer, error: Error },
    /// The system lacks something for a new connection; the server keeps trying.
    Overloaded(io::Error),
    /// The port is closed, and these connections remain.
    Stopping { connections: usize },
}

impl fmt::Display for Event {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Served { peer, inferences: 0 } => write!(f, "{peer}: sent the plan"),
            Self::Served { peer, inferences: 1 } => write!(f, "{peer}: served 1 inference"),
            Self::Served { peer, inferences } => write!(f, "{peer}: served {inferences} inferences"),
            Self::Listed { peer } => write!(f, "{peer}: listed the models"),
            Self::Unused { peer } => write!(f, "{peer}: left without an input"),
            Self::Failed { peer, error } => write!(f, "{peer}: {error:#}"),
            Self::Overloaded(error) => write!(f, "cannot take a new connection: {error}"),
            Self::Stopping { connections } => {
                write!(f, "stopping; connections left to finish: {connections}")
            }
        }
    }
}

impl Event {
    /// One word for what happened. For a failure, it is the error's kind.
    pub(crate) fn outcome(&self) -> &'static str {
        match self {
            Self::Served { inferences: 0, .. } => "plan",
            Self::Served { .. } => "served",
            Self::Listed { .. } => "listed",
            Self::Unused { .. } => "unused",
            Self::Failed { error, .. } => ErrorKind::of(error).name(),
            Self::Overloaded(_) => "overloaded",
            Self::Stopping { .. } => "stopping",
        }
    }

    pub(crate) fn peer(&self) -> Option<&Peer> {
        match self {
            Self::Served { peer, .. }
            | Self::Listed { peer }
            | Self::Unused { peer }
            | Self::Failed { peer, .. } => Some(peer),
            Self::Overloaded(_) | Self::Stopping { .. } => None,
        }
    }
}
