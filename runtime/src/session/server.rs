//! The party that owns the weights, on one connection.

use super::admission::{Account, Admission, Seat};
use super::follow::Follower;
use super::handshake::{self, Greeting, Terms};
use super::refusal::Refusal;
use super::seats::Seats;
use super::{DEFAULT_TIMEOUT, MAX_INFERENCES, Peer, Token, capacity};
use crate::net::{Channel, Credential, Disconnected, ServerTls, Transport, address};
use crate::party::{Model, Party};
use anyhow::{Context, Result, ensure};
use std::net::{SocketAddr, TcpStream};
use std::sync::atomic::AtomicBool;
use std::time::Duration;
use ufo_ir::cost::Costs;
use ufo_ir::files::PlanId;
use ufo_ir::linear::Kernel;
use ufo_ir::{Plan, Weights, clear, verify};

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
            "{address} is beyond loopback, so the server's options need `tls` or `plain_tcp`"
        );
        Ok(())
    }
}

/// A model that can be served. Connections share nothing but it and the limits on clients.
pub struct Server {
    plan: Plan,
    plan_id: PlanId,
    weights: Weights,
    kernels: Vec<Option<Kernel>>,
    capacity: usize,
    connection_bytes: u64,
    pub(super) admission: Admission,
    pub(super) options: ServerOptions,
}

/// How a connection ended well.
pub(super) enum Visit {
    /// Without a word, as a balancer's health check does.
    Silent,
    Plan,
    Inferences(u64),
}

impl Server {
    /// Proves that the weights cannot overflow the plan's rings.
    pub fn new(plan: Plan, weights: Weights, options: ServerOptions) -> Result<Self> {
        verify::plan_and_weights(&plan, &weights)?;
        let kernels = plan
            .program
            .nodes
            .iter()
            .map(|node| clear::kernel(&plan.program, node, &weights, true))
            .collect();
        let costs = Costs::of(&plan);
        let capacity = capacity(&costs);
        let connection_bytes = costs.memory_bytes(capacity as u64);
        let seats =
            Seats::new(connection_bytes, options.max_clients, options.max_per_client, options.max_memory)?;
        let admission = Admission::new(seats, options.max_queries);
        Ok(Self {
            plan_id: plan.id(),
            capacity,
            connection_bytes,
            plan,
            weights,
            kernels,
            admission,
            options,
        })
    }

    /// What to tell the operator, if memory allows fewer connections than `max_clients`.
    pub fn memory_note(&self) -> Option<String> {
        let (seats, megabytes) = (self.admission.seats.all, self.connection_bytes.div_ceil(1_000_000));
        (seats < self.options.max_clients).then(|| {
            format!(
                "memory allows {seats} connections at once, at up to {megabytes} MB each; see --max-memory"
            )
        })
    }

    /// Serves one client to its end, and returns the number of its inferences.
    pub fn serve(&self, socket: TcpStream) -> Result<u64> {
        let mut peer = Peer::new(socket.peer_addr()?);
        let visit = self.attend(socket, &mut peer, &AtomicBool::new(false))?;
        Ok(if let Visit::Inferences(count) = visit { count } else { 0 })
    }

    pub(super) fn attend(&self, socket: TcpStream, peer: &mut Peer, stop: &AtomicBool) -> Result<Visit> {
        self.options.check_protection(peer.address)?;
        let mut channel = Channel::new(Transport::new(socket, self.options.timeout)?);
        channel.transport.set_deadline(Some(HANDSHAKE_DEADLINE.min(self.options.timeout)));
        let first_byte = match channel.transport.peek() {
            Err(error) if error.is::<Disconnected>() => return Ok(Visit::Silent),
            other => other.context("in the handshake")?,
        };
        let welcome = self.welcome(&mut channel, first_byte == TLS_HANDSHAKE, peer);
        let (greeting, seat) =
            welcome.inspect_err(|_| channel.transport.linger()).context("in the handshake")?;
        let Some(mut seat) = seat else {
            return handshake::upload(&mut channel, &self.plan)
                .map(|()| Visit::Plan)
                .context("in sending the plan");
        };
        let patience = if greeting.pauses() { self.options.idle_timeout } else { self.options.timeout };
        let (queries, stays) = (seat.allowance(), greeting.stays());
        let inputs = if stays { queries.min(self.max_inputs()) } else { greeting.inferences };
        let terms = Terms { patience, inputs, queries, stays };
        let domain = greeting.accept(&mut channel, terms).context("in the handshake")?;
        // Set-up may already send messages that are made from the weights.
        seat.charge(1)?;
        let party = Party::set_up(channel, domain, self.model())?;
        Follower { party, seat, terms, stop }
            .run(self.model(), self.capacity, self.options.timeout)
            .map(Visit::Inferences)
    }

    /// A client that only wants the plan needs no seat.
    fn welcome(
        &self,
        channel: &mut Channel,
        speaks_tls: bool,
        peer: &mut Peer,
    ) -> Result<(Greeting, Option<Seat<'_>>)> {
        if let Some(tls) = self.options.tls.as_ref().filter(|_| speaks_tls) {
            channel.transport.encrypt(tls.connection()?)?;
        }
        let greeting = Greeting::receive(channel).map_err(|error| match (speaks_tls, &self.options.tls) {
            (true, None) => {
                error.context("the peer tried TLS, which on loopback this server needs --tls for")
            }
            _ => error,
        })?;
        channel.transport.set_deadline(None);
        if self.options.tls.is_some() && !speaks_tls {
            return Err(handshake::refuse(channel, Refusal::Unencrypted));
        }
        let credential = channel.transport.peer_credential()?;
        let seat = greeting
            .check_version()
            .and_then(|()| self.identify(&greeting, credential, peer))
            .and_then(|account| self.seat(&greeting, account));
        Ok((greeting, seat.map_err(|refusal| handshake::refuse(channel, refusal))?))
    }

    fn identify(
        &self,
        greeting: &Greeting,
        credential: Option<Credential>,
        peer: &mut Peer,
    ) -> Result<Account, Refusal> {
        peer.token = greeting.token().position(&self.options.tokens);
        peer.certificate = credential.map(|credential| credential.certificate);
        match (peer.token, credential) {
            (Some(token), _) => Ok(Account::Token(token)),
            (None, _) if !self.options.tokens.is_empty() => Err(Refusal::Token),
            (None, Some(credential)) => Ok(Account::PublicKey(credential.public_key)),
            (None, None) => Ok(Account::of_address(peer.address.ip())),
        }
    }

    fn seat(&self, greeting: &Greeting, account: Account) -> Result<Option<Seat<'_>>, Refusal> {
        let limit = self.max_inputs();
        match greeting.plan() {
            None => Ok(None),
            Some(plan) if plan != self.plan_id => Err(Refusal::Plan),
            Some(_) if !(1..=limit).contains(&greeting.inferences) => Err(Refusal::Inputs { limit }),
            Some(_) => self.admission.admit(account, greeting.inferences).map(Some),
        }
    }

    fn max_inputs(&self) -> u64 {
        self.options.max_inputs.min(MAX_INFERENCES)
    }

    fn model(&self) -> Model<'_> {
        Model { plan: &self.plan, weights: Some(&self.weights), kernels: &self.kernels }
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
