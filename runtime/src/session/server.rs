//! The party that owns the weights, on one connection.

use super::admission::{Account, Admission, Slot};
use super::follow::Follower;
use super::host::{RESOURCES, block_on};
use super::served::Served;
use super::slots::Slots;
use super::{DEFAULT_TIMEOUT, MAX_INFERENCES, Peer, Token};
use crate::net::{Credential, ServerTls, Socket, address, is_closed};
use anyhow::{Context, Result, ensure};
use std::net::{SocketAddr, TcpStream};
use std::sync::atomic::AtomicBool;
use std::time::Duration;
use ufo_core::endpoint::handshake::{self, Greeting, Request, Terms};
use ufo_core::endpoint::{Refusal, ServerEnd};
use ufo_core::{Channel, Model};
use ufo_io::{ErrorKind, OrKind};
use ufo_ir::files::PlanId;
use ufo_ir::{Plan, Weights, verify};

/// For TLS and the greeting together. They take two round trips and a few KB.
const HANDSHAKE_DEADLINE: Duration = Duration::from_secs(5);
/// The first byte of a TLS connection.
const TLS_HANDSHAKE: u8 = 22;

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
    /// Inferences per client for the life of this [`Server`]. A client is a token; failing that, a
    /// certificate's public key; failing that, an IP address. An inference counts once its offline phase
    /// begins, and a connection counts for at least one.
    pub max_queries: Option<u64>,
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

/// A model that can be served. Connections share nothing but it and the limits on clients.
pub struct Server {
    /// The plan at each of its lengths, and last the whole plan.
    lengths: Vec<Served>,
    weights: Weights,
    /// At the length that needs most, since any client may ask for it.
    connection_bytes: u64,
    pub(super) admission: Admission,
    pub(super) options: ServerOptions,
}

/// The length that a client asked for, and its place.
type Admitted<'a> = (&'a Served, Slot<'a>);

/// How a connection ended well.
pub(super) enum Outcome {
    /// Without a word, as a balancer's health check does.
    Silent,
    Plan,
    Inferences(u64),
}

impl Server {
    /// Proves that the weights cannot overflow the plan's rings.
    pub fn new(plan: Plan, weights: Weights, options: ServerOptions) -> Result<Self> {
        verify::plan_and_weights(&plan, &weights)?;
        let lengths = Served::all(&plan, &weights);
        let connection_bytes = lengths.iter().map(|served| served.connection_bytes).fold(0, u64::max);
        let slots =
            Slots::new(connection_bytes, options.max_clients, options.max_per_client, options.max_memory)
                .or_kind(ErrorKind::Model)?;
        let admission = Admission::new(slots, options.max_queries);
        Ok(Self { lengths, weights, connection_bytes, admission, options })
    }

    /// What to tell the operator, if memory allows fewer connections than `max_clients`.
    pub fn memory_note(&self) -> Option<String> {
        let (slots, megabytes) = (self.admission.slots.all, self.connection_bytes.div_ceil(1_000_000));
        (slots < self.options.max_clients).then(|| {
            format!(
                "memory allows {slots} connections at once, at up to {megabytes} MB each; see --max-memory"
            )
        })
    }

    /// Serves one client to its end, and returns the number of its inferences.
    pub fn serve(&self, socket: TcpStream) -> Result<u64> {
        let mut peer = Peer::new(socket.peer_addr()?);
        let visit = self.attend(socket, &mut peer, &AtomicBool::new(false))?;
        Ok(if let Outcome::Inferences(count) = visit { count } else { 0 })
    }

    pub(super) fn attend(&self, socket: TcpStream, peer: &mut Peer, stop: &AtomicBool) -> Result<Outcome> {
        self.options.check_protection(peer.address)?;
        let mut channel = Channel::new(Socket::new(socket, self.options.timeout)?);
        channel.transport.set_deadline(Some(HANDSHAKE_DEADLINE.min(self.options.timeout)));
        let first_byte = match channel.transport.peek() {
            Err(error) if is_closed(&error) => return Ok(Outcome::Silent),
            other => other.context("in the handshake")?,
        };
        let welcome = self.welcome(&mut channel, first_byte == TLS_HANDSHAKE, peer);
        let (greeting, request, slot) =
            welcome.inspect_err(|_| channel.transport.linger()).context("in the handshake")?;
        let Some((served, mut slot)) = slot else {
            return block_on(handshake::upload(&mut channel, &self.lengths[self.lengths.len() - 1].plan))
                .map(|()| Outcome::Plan)
                .context("in sending the plan");
        };
        let patience = if request.pauses { self.options.idle_timeout } else { self.options.timeout };
        let (queries, stays) = (slot.allowance(), request.stays);
        let inputs = if stays { queries.min(self.max_inputs()) } else { request.inferences };
        let terms = Terms { patience, inputs, queries, stays, capacity: served.capacity };
        let agreement = block_on(greeting.accept(&mut channel, terms)).context("in the handshake")?;
        // Set-up may already send messages that are made from the weights.
        slot.charge(1)?;
        let model = Model { plan: &served.plan, weights: Some(&self.weights), kernels: &served.kernels };
        let end = block_on(ServerEnd::set_up(&mut channel, model, agreement, RESOURCES))?;
        Follower { channel: &mut channel, end, slot, timeout: self.options.timeout, stop }
            .run()
            .map(Outcome::Inferences)
    }

    /// A client that only wants the plan needs no slot.
    fn welcome(
        &self,
        channel: &mut Channel<Socket>,
        speaks_tls: bool,
        peer: &mut Peer,
    ) -> Result<(Greeting, Request, Option<Admitted<'_>>)> {
        if let Some(tls) = self.options.tls.as_ref().filter(|_| speaks_tls) {
            channel.transport.encrypt(tls.connection()?)?;
        }
        let greeting =
            block_on(Greeting::receive(channel)).map_err(|error| match (speaks_tls, &self.options.tls) {
                (true, None) => {
                    error.context("the peer tried TLS, which on loopback this server needs --tls for")
                }
                _ => error,
            })?;
        channel.transport.set_deadline(None);
        if self.options.tls.is_some() && !speaks_tls {
            return Err(block_on(handshake::refuse(channel, Refusal::Unencrypted)));
        }
        let credential = channel.transport.peer_credential()?;
        let admitted = greeting.request().and_then(|request| {
            let account = self.identify(Token(request.token), credential, peer)?;
            Ok((greeting, request, self.slot(greeting.plan(), request.inferences, account)?))
        });
        admitted.map_err(|refusal| block_on(handshake::refuse(channel, refusal)))
    }

    fn identify(
        &self,
        token: Token,
        credential: Option<Credential>,
        peer: &mut Peer,
    ) -> Result<Account, Refusal> {
        peer.token = token.position(&self.options.tokens);
        peer.certificate = credential.map(|credential| credential.certificate);
        match (peer.token, credential) {
            (Some(token), _) => Ok(Account::Token(token)),
            (None, _) if !self.options.tokens.is_empty() => Err(Refusal::Token),
            (None, Some(credential)) => Ok(Account::PublicKey(credential.public_key)),
            (None, None) => Ok(Account::of_address(peer.address.ip())),
        }
    }

    fn slot(
        &self,
        plan: Option<PlanId>,
        inferences: u64,
        account: Account,
    ) -> Result<Option<Admitted<'_>>, Refusal> {
        let (Some(plan), limit) = (plan, self.max_inputs()) else { return Ok(None) };
        let served = self.lengths.iter().find(|served| served.id == plan).ok_or(Refusal::Plan)?;
        if !(1..=limit).contains(&inferences) {
            return Err(Refusal::Inputs { limit });
        }
        self.admission.admit(account, inferences).map(|slot| Some((served, slot)))
    }

    fn max_inputs(&self) -> u64 {
        self.options.max_inputs.min(MAX_INFERENCES)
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
