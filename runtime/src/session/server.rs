//! The party that owns the weights, on one connection.

use super::admission::{Account, Admission, Seat};
use super::handshake::{self, Greeting};
use super::refusal::Refusal;
use super::{DEFAULT_TIMEOUT, INFER, MAX_INFERENCES, PREPARE, Peer, QUEUE, Token, capacity};
use crate::net::{Channel, Credential, Disconnected, ServerTls, Transport, address};
use crate::party::{Model, Party};
use anyhow::{Context, Result, bail, ensure};
use std::net::{SocketAddr, TcpStream};
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};
use ufo_ir::files::PlanId;
use ufo_ir::linear::Kernel;
use ufo_ir::{Plan, Weights, clear, verify};

/// For TLS and the greeting together. They take two round trips and a few KB.
const HANDSHAKE_DEADLINE: Duration = Duration::from_secs(5);
/// How often a waiting thread looks whether the server is stopping.
pub(super) const TICK: Duration = Duration::from_millis(100);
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
    /// Connections that run at once; further ones are refused.
    pub max_clients: usize,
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
    admission: Admission,
    pub(super) options: ServerOptions,
}

impl Server {
    /// Proves that the weights cannot overflow the plan's rings.
    pub fn new(plan: Plan, weights: Weights, options: ServerOptions) -> Result<Self> {
        verify::plan(&plan)?;
        verify::weights(&plan.program, &weights)?;
        let admission = Admission::new(options.max_clients, options.max_queries);
        let kernels = plan
            .program
            .nodes
            .iter()
            .map(|node| clear::kernel(&plan.program, node, &weights, true))
            .collect();
        Ok(Self { plan_id: plan.id(), capacity: capacity(&plan), plan, weights, kernels, admission, options })
    }

    /// Serves one client to its end, and returns the number of its inferences.
    pub fn serve(&self, socket: TcpStream) -> Result<u64> {
        let mut peer = Peer::new(socket.peer_addr()?);
        Ok(self.attend(socket, &mut peer, &AtomicBool::new(false))?.unwrap_or(0))
    }

    /// `None` for a peer that leaves without a word, as a balancer's health check does.
    pub(super) fn attend(
        &self,
        socket: TcpStream,
        peer: &mut Peer,
        stop: &AtomicBool,
    ) -> Result<Option<u64>> {
        self.options.check_protection(peer.address)?;
        let mut channel = Channel::new(Transport::new(socket, self.options.timeout)?);
        channel.transport.set_deadline(Some(HANDSHAKE_DEADLINE.min(self.options.timeout)));
        let first_byte = match channel.transport.peek() {
            Err(error) if error.is::<Disconnected>() => return Ok(None),
            other => other.context("in the handshake")?,
        };
        let welcome = self.welcome(&mut channel, first_byte == TLS_HANDSHAKE, peer);
        let (greeting, seat) =
            welcome.inspect_err(|_| channel.transport.linger()).context("in the handshake")?;
        let Some(mut seat) = seat else {
            return handshake::upload(&mut channel, &self.plan)
                .map(|()| Some(0))
                .context("in sending the plan");
        };
        let patience = if greeting.pauses() { self.options.idle_timeout } else { self.options.timeout };
        let domain = greeting.accept(&mut channel, patience).context("in the handshake")?;
        // Set-up may already send messages that are made from the weights.
        seat.charge(1);
        self.follow(Party::set_up(channel, domain, self.model())?, seat, patience, stop)?;
        Ok(Some(greeting.inferences))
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
        let limit = self.options.max_inputs.min(MAX_INFERENCES);
        match greeting.plan() {
            None => Ok(None),
            Some(plan) if plan != self.plan_id => Err(Refusal::Plan),
            Some(_) if !(1..=limit).contains(&greeting.inferences) => Err(Refusal::Inputs { limit }),
            Some(_) => self.admission.admit(account, greeting.inferences).map(Some),
        }
    }

    /// Takes the client's steps until all its inferences are done.
    fn follow(&self, mut party: Party, mut seat: Seat, patience: Duration, stop: &AtomicBool) -> Result<()> {
        let (announced, mut done, mut queued) = (seat.reserved, 0, 0);
        while done < announced {
            let step = self
                .next_step(&mut party.channel, patience, stop)
                .with_context(|| format!("between phases, after {done} of {announced} inferences"))?;
            match step {
                QUEUE if queued < self.capacity => queued += 1,
                PREPARE
                    if party.ready() + queued < self.capacity
                        && party.prepared + (queued as u64) < announced =>
                {
                    let batch = std::mem::take(&mut queued) + 1;
                    seat.charge(party.prepared + batch as u64);
                    party.prepare(self.model(), batch)?;
                }
                INFER if queued < party.ready() => {
                    let batch = std::mem::take(&mut queued) + 1;
                    done += batch as u64;
                    party.infer(
                        self.model(),
                        vec![vec![0; self.plan.program.nodes[0].shape.volume()]; batch],
                    )?;
                }
                _ => bail!("the client asked for a step that is out of order"),
            }
        }
        // Closing with bytes unread would reset the connection, and could lose the answer.
        party.channel.settle().context("after the last inference")
    }

    /// A server that is stopping does not wait for a client that pauses.
    fn next_step(&self, channel: &mut Channel, patience: Duration, stop: &AtomicBool) -> Result<u8> {
        channel.settle()?;
        let start = Instant::now();
        loop {
            let limit =
                if stop.load(Ordering::Relaxed) { patience.min(self.options.timeout) } else { patience };
            let left = limit.saturating_sub(start.elapsed());
            if let Some(step) = channel.byte_within(left.min(TICK))? {
                return Ok(step);
            }
            ensure!(!left.is_zero(), "the client has been silent for {} s", limit.as_secs_f64());
        }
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
