//! The reasons to turn a client away, as the handshake carries them and as both sides word them.

use super::VERSION;
use std::fmt;
use ufo_io::ErrorKind;

#[derive(Clone, Copy, Debug)]
pub enum Refusal {
    Version {
        server: u64,
        client: u64,
    },
    Plan,
    Unencrypted,
    Token,
    Inputs {
        limit: u64,
    },
    Busy,
    Quota {
        left: u64,
    },
    Share {
        limit: u64,
    },
    /// As `Quota`, for one that renews.
    Renewing {
        left: u32,
        seconds: u32,
    },
    UnknownModel,
    UnnamedModel,
    /// The quotas' store does not answer.
    Store,
}

impl Refusal {
    pub(super) fn encode(self) -> (u32, u64) {
        match self {
            Self::Version { server, .. } => (1, server),
            Self::Plan => (2, 0),
            Self::Unencrypted => (3, 0),
            Self::Token => (4, 0),
            Self::Inputs { limit } => (5, limit),
            Self::Busy => (6, 0),
            Self::Quota { left } => (7, left),
            Self::Share { limit } => (8, limit),
            Self::Renewing { left, seconds } => (9, bytemuck::cast([left, seconds])),
            Self::UnknownModel => (10, 0),
            Self::UnnamedModel => (11, 0),
            Self::Store => (12, 0),
        }
    }

    pub(super) fn decode(status: u32, detail: u64) -> Option<Self> {
        Some(match status {
            1 => Self::Version { server: detail, client: VERSION.into() },
            2 => Self::Plan,
            3 => Self::Unencrypted,
            4 => Self::Token,
            5 => Self::Inputs { limit: detail },
            6 => Self::Busy,
            7 => Self::Quota { left: detail },
            8 => Self::Share { limit: detail },
            9 => Self::Renewing { left: detail as u32, seconds: (detail >> 32) as u32 },
            10 => Self::UnknownModel,
            11 => Self::UnnamedModel,
            12 => Self::Store,
            _ => return None,
        })
    }
}

impl fmt::Display for Refusal {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("refused: ")?;
        match self {
            Self::Version { server, client } => {
                write!(
                    f,
                    "the server speaks protocol version {server}, and the client version {client}; upgrade the older"
                )
            }
            Self::Plan => {
                f.write_str("the server runs another plan; leave the plan out to take the server's")
            }
            Self::Unencrypted => f.write_str("the server requires TLS; pass --fingerprint or --ca"),
            Self::Token => {
                f.write_str("the server requires a token that it knows; pass --token-file or set UFO_TOKEN")
            }
            Self::Inputs { limit } => {
                write!(f, "the server takes 1 to {limit} inputs a connection; split the data")
            }
            Self::Busy => {
                f.write_str("the server is busy with as many clients as it allows; try again shortly")
            }
            Self::Share { limit } => write!(
                f,
                "the server is busy with {limit} connections of this client, which is its --max-per-client; close one \
                 and try again"
            ),
            Self::Quota { left } => {
                write!(
                    f,
                    "this client has {} left; send fewer inputs, or ask the server's operator",
                    queries(*left)
                )
            }
            Self::Renewing { left, seconds } => write!(
                f,
                "this client has {} left; send fewer inputs, or wait {} min for its quota to renew",
                queries((*left).into()),
                seconds.div_ceil(60)
            ),
            Self::UnknownModel => f.write_str("the server has no model of that name; check --model"),
            Self::UnnamedModel => f.write_str("the server has several models; name one with --model"),
            Self::Store => {
                f.write_str("the server is busy, since it cannot count queries now; try again shortly")
            }
        }
    }
}

fn queries(count: u64) -> String {
    if count == 1 { "1 query".into() } else { format!("{count} queries") }
}

impl From<Refusal> for anyhow::Error {
    fn from(refusal: Refusal) -> Self {
        let kind = match refusal {
            Refusal::Version { .. } | Refusal::Plan | Refusal::UnknownModel | Refusal::UnnamedModel => {
                ErrorKind::Mismatch
            }
            Refusal::Unencrypted | Refusal::Token => ErrorKind::Denied,
            Refusal::Inputs { .. } | Refusal::Quota { .. } | Refusal::Renewing { .. } => ErrorKind::Quota,
            Refusal::Busy | Refusal::Share { .. } | Refusal::Store => ErrorKind::Busy,
        };
        kind.mark(Self::msg(refusal))
    }
}
