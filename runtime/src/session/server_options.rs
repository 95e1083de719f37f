//! A server's settings.

use super::{DEFAULT_TIMEOUT, MAX_INFERENCES, Token};
use crate::net::{ServerTls, address};
use crate::quota::{Period, QuotaStore};
use crate::web::WebOptions;
use anyhow::{Result, ensure};
use std::net::SocketAddr;
use std::time::Duration;
use ufo_io::ErrorKind;

#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct ServerOptions {
    /// How long to wait for a silent client.
    pub timeout: Duration,
    /// How long a client that said it would pause may do so between two steps.
    pub idle_timeout: Duration,
    /// With it, every client must use TLS.
    pub tls: Option<ServerTls>,
    /// Allows addresses other than loopback without `tls`.
    pub plain_tcp: bool,
    /// If there are any, every client must show one.
    pub tokens: Vec<Token>,
    /// Connections that run at once, if `max_memory` allows; further ones are refused.
    pub max_clients: usize,
    /// How many of them one client may hold; by default three quarters. `max_queries` says what a client is.
    pub max_per_client: Option<usize>,
    /// The bytes that all connections may take, by the plan's estimate. By default, 80% of what the
    /// machine or the process's control group has free.
    pub max_memory: Option<u64>,
    /// Inputs per connection.
    pub max_inputs: u64,
    /// Inferences per client, over all models. A client is a token; failing that, a
    /// certificate's public key; failing that, an IP address. An inference counts once its offline phase
    /// begins, and a connection counts for at least one.
    pub max_queries: Option<u64>,
    /// When `max_queries` renews.
    pub quota_period: Period,
    /// Without one, queries are counted in memory.
    pub quota_store: Option<QuotaStore>,
    pub web: WebOptions,
}

impl Default for ServerOptions {
    fn default() -> Self {
        Self {
            timeout: DEFAULT_TIMEOUT,
            idle_timeout: Duration::from_secs(600),
            tls: None,
            plain_tcp: false,
            tokens: Vec::new(),
            max_clients: 16,
            max_per_client: None,
            max_memory: None,
            max_inputs: MAX_INFERENCES,
            max_queries: None,
            quota_period: Period::Never,
            quota_store: None,
            web: WebOptions::default(),
        }
    }
}

impl ServerOptions {
    pub(super) fn check_protection(&self, address: SocketAddr) -> Result<()> {
        ensure!(
            self.tls.is_some() || self.plain_tcp || address::is_loopback(&[address]),
            ErrorKind::Denied.says(format!(
                "{address} is beyond loopback, so the server's options need `tls` or `plain_tcp`"
            ))
        );
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_loopback_goes_unprotected_unasked() {
        let (near, anywhere) = ("127.0.0.1:7000".parse().unwrap(), "0.0.0.0:7000".parse().unwrap());
        assert!(ServerOptions::default().check_protection(near).is_ok());
        assert!(ServerOptions::default().check_protection(anywhere).is_err());
        assert!(ServerOptions { plain_tcp: true, ..Default::default() }.check_protection(anywhere).is_ok());
    }
}
