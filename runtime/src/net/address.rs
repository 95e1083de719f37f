//! Finding and reaching a server.

use super::abort::Abort;
use anyhow::{Context, Result, bail, ensure};
use std::io::{self, ErrorKind};
use std::net::{SocketAddr, TcpStream, ToSocketAddrs};
use std::time::{Duration, Instant};

const RETRY_PAUSE: Duration = Duration::from_millis(50);

/// The host of `HOST:PORT`, without the brackets of an IPv6 address.
pub fn host(address: &str) -> Result<&str> {
    let unported = address.rsplit_once(':').filter(|(_, port)| port.parse::<u16>().is_ok());
    let host = unported.and_then(|(host, _)| match host.strip_prefix('[') {
        Some(bracketed) => bracketed.strip_suffix(']'),
        None => (!host.contains(':')).then_some(host),
    });
    host.filter(|host| !host.is_empty())
        .context("expected HOST:PORT, such as 127.0.0.1:7000, [::1]:7000 or example.org:7000")
}

pub fn resolve(address: &str) -> Result<Vec<SocketAddr>> {
    let host = host(address).with_context(|| format!("{address:?} is not an address"))?;
    let unknown = || format!("cannot find the host {host}; check its spelling");
    let found: Vec<_> = address.to_socket_addrs().with_context(unknown)?.collect();
    ensure!(!found.is_empty(), unknown());
    Ok(found)
}

/// Whether traffic to or from any of `addresses` stays on this machine.
pub fn is_loopback(addresses: &[SocketAddr]) -> bool {
    addresses.iter().all(|address| address.ip().to_canonical().is_loopback())
}

/// Tries the addresses in turn, again and again, so that the server may start second.
pub fn connect(addresses: &[SocketAddr], timeout: Duration, abort: Option<&Abort>) -> Result<TcpStream> {
    let start = Instant::now();
    loop {
        abort.map_or(Ok(()), Abort::check)?;
        let share = (timeout.saturating_sub(start.elapsed()) / addresses.len() as u32).max(RETRY_PAUSE);
        let mut failure = io::Error::from(ErrorKind::AddrNotAvailable);
        for address in addresses {
            match attempt(address, share) {
                Ok(socket) => return Ok(socket),
                Err(error) => failure = error,
            }
        }
        if start.elapsed() >= timeout {
            bail!(
                "no server answered within {} s ({failure}); start it, check the address, or raise --timeout",
                timeout.as_secs_f64()
            );
        }
        std::thread::sleep(RETRY_PAUSE);
    }
}

fn attempt(address: &SocketAddr, timeout: Duration) -> io::Result<TcpStream> {
    let socket = TcpStream::connect_timeout(address, timeout)?;
    // Retrying a free local port can be handed that very port, and connect to itself.
    if socket.local_addr()? == *address { Err(ErrorKind::ConnectionRefused.into()) } else { Ok(socket) }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn hosts_are_names_or_addresses() {
        for (address, expected) in
            [("a.example:1", "a.example"), ("[::1]:7000", "::1"), ("127.0.0.1:0", "127.0.0.1")]
        {
            assert_eq!(host(address).unwrap(), expected);
        }
        for address in
            ["", "7000", ":7000", "localhost", "::1:7000", "[::1]", "[::1:7", "a:65536", "http://a:1"]
        {
            assert!(host(address).is_err(), "{address}");
        }
    }

    #[test]
    fn loopback_means_every_address() {
        let check =
            |texts: &[&str]| is_loopback(&texts.iter().map(|text| text.parse().unwrap()).collect::<Vec<_>>());
        assert!(check(&["127.0.0.1:1", "127.8.9.10:1", "[::1]:1", "[::ffff:127.0.0.1]:1"]));
        for outside in ["0.0.0.0:1", "[::]:1", "192.0.2.1:1", "[2001:db8::1]:1", "[::ffff:192.0.2.1]:1"] {
            assert!(!check(&[outside]) && !check(&["127.0.0.1:1", outside]), "{outside}");
        }
    }
}
