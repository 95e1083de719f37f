//! From the command line to the library's options.

use super::arguments::{Arguments, Security, WrongCall};
use crate::net::address;
use crate::{
    Authorities, ClientOptions, ClientTls, Identity, QuotaStore, ServerOptions, ServerTls, Site, Token,
    Trust, WebOptions,
};
use anyhow::{Context, Result, bail, ensure};
use std::ffi::OsString;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use ufo_io::{ErrorKind, OrKind};

const TOKEN_VARIABLE: &str = "UFO_TOKEN";
/// Other users of a machine can read a flag, and a URL may hold a password.
const STORE_VARIABLE: &str = "UFO_QUOTA_STORE";

/// For a server on `address`. With TLS, it has the identity that is returned. `secrets` are tokens
/// that came by another way than flags.
pub fn server(
    arguments: &Arguments,
    address: SocketAddr,
    secrets: Vec<String>,
) -> Result<(ServerOptions, Option<Identity>)> {
    let (security, limits, mut options) = (&arguments.security, &arguments.limits, ServerOptions::default());
    options.timeout = arguments.timeout.unwrap_or(options.timeout);
    options.idle_timeout = limits.idle_timeout.unwrap_or(options.idle_timeout);
    options.max_clients = limits.max_clients.map_or(options.max_clients, usize::from);
    options.max_inputs = limits.max_inputs.unwrap_or(options.max_inputs);
    (options.max_queries, options.plain_tcp) = (limits.max_queries.map(|quota| quota.0), security.plain_tcp);
    options.quota_period = limits.max_queries.map(|quota| quota.1).unwrap_or_default();
    options.quota_store = store_place(arguments).as_deref().map(QuotaStore::open).transpose()?;
    options.web = web(arguments)?;
    (options.max_per_client, options.max_memory) =
        (limits.max_per_client.map(usize::from), limits.max_memory);
    options.tokens = tokens(security, secrets)?;
    if !serves_tls(security, address) {
        return Ok((options, None));
    }
    let identity = match (given_identity(security)?, key_path(arguments)) {
        (Some(identity), _) => identity,
        (None, Some(key)) => Identity::load_or_create(&key)?,
        (None, None) => Identity::random()?,
    };
    options.tls = Some(server_tls(security, identity.clone())?);
    Ok((options, Some(identity)))
}

/// The identity in a running server's files. No key is made, since that would change its fingerprint.
pub fn stored_identity(arguments: &Arguments) -> Result<Option<Identity>> {
    match given_identity(&arguments.security)? {
        None => key_path(arguments).map(|key| Identity::load(&key, &key)).transpose(),
        given => Ok(given),
    }
}

pub fn server_tls(security: &Security, identity: Identity) -> Result<ServerTls> {
    ServerTls::new(identity, security.client_ca.as_deref().map(Authorities::load).transpose()?)
}

pub fn store_place(arguments: &Arguments) -> Option<String> {
    let variable = || std::env::var_os(STORE_VARIABLE).map(|place| place.to_string_lossy().into());
    arguments.limits.quota_store.clone().or_else(variable)
}

fn key_path(Arguments { security, plan, service, .. }: &Arguments) -> Option<PathBuf> {
    let beside = plan.as_ref().map(|plan| plan.with_extension("key"));
    security.key.clone().or(beside).or(service.models.as_ref().map(|folder| folder.join("server.key")))
}

fn web(arguments: &Arguments) -> Result<WebOptions> {
    let Arguments { security, service, weights, .. } = arguments;
    let site = service.web.as_deref().map(Site::open).transpose()?;
    let store = store_place(arguments).map(PathBuf::from);
    let secrets =
        [&security.token_file, &security.key, &security.cert, weights, &store].into_iter().flatten();
    // A plan is for admitted clients alone.
    for path in secrets.chain(&arguments.plan).chain(&service.models) {
        ensure!(
            !site.as_ref().is_some_and(|site| site.holds(path)),
            "{} lies in the folder of --web, where anyone could read it; keep the page in a folder of its own",
            path.display()
        );
    }
    let host = arguments.listen.as_deref().map(address::host).transpose()?.map(String::from);
    Ok(WebOptions { site, allowed_origins: service.allow_origin.clone(), host })
}

/// For a client of `server`, from flags that are each spelled `--name=value`.
pub fn client_from_flags(server: &str, flags: Vec<OsString>, secrets: Vec<String>) -> Result<ClientOptions> {
    client(&Arguments::embedded(&[&format!("--connect={server}"), "--input=-"], flags)?, server, secrets)
        .or_kind(ErrorKind::Input)
}

pub fn client(arguments: &Arguments, server: &str, secrets: Vec<String>) -> Result<ClientOptions> {
    let (security, limits, mut options) = (&arguments.security, &arguments.limits, ClientOptions::default());
    options.timeout = arguments.timeout.unwrap_or(options.timeout);
    if arguments.plan.is_some() && limits.max_memory.is_some() {
        bail!(WrongCall("a client's --max-memory is for a downloaded plan; leave it or the plan out".into()));
    }
    (options.allow_missing, options.length) = (arguments.allow_missing, arguments.length.unwrap_or_default());
    options.max_traffic = limits.max_traffic.unwrap_or(options.max_traffic);
    options.max_memory = limits.max_memory.unwrap_or(options.max_memory);
    (options.tls, options.plain_tcp, options.pauses) = (client_tls(security)?, security.plain_tcp, false);
    let mut tokens = tokens(security, secrets)?;
    ensure!(tokens.len() <= 1, "a client's token file holds one token, but this one has {}", tokens.len());
    (options.token, options.model) = (tokens.pop(), arguments.model.clone());
    options.check_protection(&address::resolve(server)?).map_err(|error| WrongCall(error.to_string()))?;
    Ok(options)
}

pub fn plan_path(arguments: &Arguments) -> Result<&Path> {
    arguments.plan.as_deref().context("a plan is needed")
}

fn serves_tls(security: &Security, address: SocketAddr) -> bool {
    let asked = security.tls
        || [&security.cert, &security.key, &security.client_ca].iter().any(|file| file.is_some());
    asked || !(security.plain_tcp || address::is_loopback(&[address]))
}

fn client_tls(security: &Security) -> Result<Option<ClientTls>> {
    if security.key.is_some() && security.cert.is_none() {
        bail!(WrongCall("a client's --key needs its --cert".into()));
    }
    let trust = match (security.fingerprint, &security.ca) {
        (Some(fingerprint), _) => Trust::Pinned(fingerprint),
        (None, Some(path)) => Trust::SignedBy(Authorities::load(path)?),
        (None, None) if security.cert.is_none() => return Ok(None),
        (None, None) => bail!(WrongCall("--cert needs TLS; pass --fingerprint or --ca too".into())),
    };
    ClientTls::new(trust, given_identity(security)?).map(Some)
}

fn given_identity(security: &Security) -> Result<Option<Identity>> {
    security.cert.as_ref().map(|cert| Identity::load(cert, security.key.as_ref().unwrap_or(cert))).transpose()
}

/// A variable that is set but empty is an error: taking it for unset would open the server to all.
pub fn tokens(security: &Security, secrets: Vec<String>) -> Result<Vec<Token>> {
    match (&security.token_file, std::env::var_os(TOKEN_VARIABLE)) {
        (Some(_), _) if !secrets.is_empty() => bail!("give a token or a token file, not both"),
        _ if !secrets.is_empty() => secrets.iter().map(|secret| Token::new(secret)).collect(),
        (Some(path), _) => Token::load(path),
        (None, Some(secret)) => Ok(vec![Token::new(&secret.to_string_lossy()).context(TOKEN_VARIABLE)?]),
        (None, None) => Ok(Vec::new()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use clap::Parser;

    #[test]
    fn tls_is_on_beyond_loopback_unless_refused() {
        let decide = |address: &str, flags: &[&str]| {
            let arguments =
                Arguments::parse_from([&["ufo-run", "plan.bin", "--listen", address], flags].concat());
            serves_tls(&arguments.security, address.parse().unwrap())
        };
        for address in ["0.0.0.0:7000", "[::]:7000", "192.0.2.1:7000"] {
            assert!(decide(address, &[]) && !decide(address, &["--plain-tcp"]), "{address}");
        }
        for address in ["127.0.0.1:7000", "[::1]:7000"] {
            assert!(!decide(address, &[]), "{address}");
            assert!(decide(address, &["--tls"]) && decide(address, &["--client-ca", "ca.pem"]), "{address}");
        }
    }
}
