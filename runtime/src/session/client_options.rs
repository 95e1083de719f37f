//! A client's settings.

use super::{DEFAULT_TIMEOUT, Token};
use crate::net::{Abort, ClientTls, address};
use anyhow::{Result, ensure};
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::time::Duration;
use ufo_core::endpoint::handshake::{ModelTag, Request};
use ufo_io::ErrorKind;
use ufo_ir::{Length, Plan};

#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct ClientOptions {
    /// How many inferences the connection will run.
    pub inferences: u64,
    /// How long to wait for a silent or absent server.
    pub timeout: Duration,
    /// Whether the caller may pause between calls, as when it prepares and then waits for its user.
    /// The server then allows its idle timeout between them, rather than its timeout.
    pub pauses: bool,
    pub tls: Option<ClientTls>,
    /// Allows an address other than loopback without `tls`.
    pub plain_tcp: bool,
    pub token: Option<Token>,
    /// Which of the server's models, if it has several.
    pub model: Option<String>,
    /// The most bytes that one inference on a fresh connection may take under a downloaded plan.
    pub max_traffic: u64,
    /// The most memory, in bytes, that a downloaded plan may need.
    pub max_memory: u64,
    /// Whether NaN in an input goes to the model's imputer, or else is zero, instead of being refused.
    pub allow_missing: bool,
    /// For a plan that takes tokens, the length to connect at. A number also rules out the plan's greater
    /// lengths, which `max_traffic` and `max_memory` then do not concern.
    pub length: Length,
    /// Follows the connection's bytes as they flow, for a progress display on another thread.
    pub meter: Option<Arc<AtomicU64>>,
    /// Whether more than `inferences` may come.
    pub(super) stays: bool,
    pub(super) abort: Option<Abort>,
}

impl Default for ClientOptions {
    fn default() -> Self {
        Self {
            inferences: 1,
            timeout: DEFAULT_TIMEOUT,
            pauses: true,
            tls: None,
            plain_tcp: false,
            token: None,
            model: None,
            max_traffic: 10_000_000_000,
            max_memory: 4_000_000_000,
            allow_missing: false,
            length: Length::Longest,
            meter: None,
            stays: false,
            abort: None,
        }
    }
}

impl ClientOptions {
    /// Fails unless these options may be used to reach `addresses`.
    pub(crate) fn check_protection(&self, addresses: &[SocketAddr]) -> Result<()> {
        ensure!(
            self.tls.is_some() || self.plain_tcp || address::is_loopback(addresses),
            ErrorKind::Denied.says("a server beyond loopback needs TLS: pass --fingerprint with what it printed when it started, or \
             --ca; --plain-tcp goes without")
        );
        Ok(())
    }

    pub(super) fn request(&self, capacity: usize) -> Request {
        let Self { inferences, pauses, stays, .. } = *self;
        Request {
            token: self.token.as_ref().map_or([0; 32], |token| token.0),
            model: self.model.as_deref().map_or(ModelTag::NONE, ModelTag::of),
            inferences,
            pauses,
            stays,
            capacity,
        }
    }

    /// `plan` without the lengths that these options rule out.
    pub(crate) fn restrict(&self, plan: Plan) -> Result<Plan> {
        if let Length::Tokens(length) = self.length { plan.at_length(length) } else { Ok(plan) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Trust;

    #[test]
    fn only_loopback_goes_unprotected_unasked() {
        let (near, far) = (["[::1]:7000".parse().unwrap()], ["192.0.2.1:7000".parse().unwrap()]);
        let tls = ClientTls::new(Trust::Pinned("ab".repeat(32).parse().unwrap()), None).ok();
        let default = ClientOptions::default;
        assert!(default().check_protection(&near).is_ok());
        assert!(default().check_protection(&far).unwrap_err().to_string().contains("--fingerprint"));
        assert!(ClientOptions { tls, ..default() }.check_protection(&far).is_ok());
        assert!(ClientOptions { plain_tcp: true, ..default() }.check_protection(&far).is_ok());
    }
}
