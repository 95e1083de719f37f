//! The error of a failed check.
//!
//! Every check runs before the OTs that it covers meet an input, so its outcome says nothing of one. A
//! peer that cheats passes only by guessing secret bits, and each guess must be its last chance: whoever
//! gets this error must not connect again by itself.

use ufo_io::{ErrorKind, Failure};
use ufo_ir::role::Role;

pub fn deviated(peer: Role, how: &str) -> Failure {
    ErrorKind::Deviated.says(match peer {
        Role::Server => format!("the server deviated from the protocol: {how}; do not use it again"),
        Role::Client => format!("the client deviated from the protocol: {how}"),
    })
}
