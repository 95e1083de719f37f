//! The server's side of one connection, from its first byte until set-up is done.

use super::MAX_INFERENCES;
use super::command_loop::{CommandLoop, Standing, timed};
use super::event::Peer;
use super::host::{RESOURCES, block_on};
use super::model::Model;
use super::server::Server;
use super::slots::Slot;
use super::token::Token;
use crate::net::{Credential, Socket, http, is_closed};
use crate::quota::{Account, Reservation, StoreFailed};
use crate::web::Protection;
use anyhow::{Context, Result};
use std::net::TcpStream;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;
use ufo_core::Channel;
use ufo_core::endpoint::handshake::{self, Greeting, Purpose, Request, Terms};
use ufo_core::endpoint::{Refusal, ServerEnd};
use ufo_io::Failure;

/// For TLS and the greeting together. They take two round trips and a few KB.
const HANDSHAKE_DEADLINE: Duration = Duration::from_secs(5);
/// The first byte of a TLS connection.
const TLS_HANDSHAKE: u8 = 22;

/// How a connection ended well.
pub(super) enum Outcome {
    /// Without a word, as a balancer's health check does, or with a file of the page.
    Silent,
    Names,
    Plan,
    Inferences(u64),
}

/// What a client that was admitted gets. Only inferences need a slot.
enum Grant<'a> {
    Names,
    Plan(Arc<Model>),
    Inferences(Box<Admitted<'a>>),
}

struct Admitted<'a> {
    greeting: Greeting,
    request: Request,
    model: Arc<Model>,
    /// Among the model's lengths.
    index: usize,
    // In this order, so that queries are given back before the next connection gets the slot.
    reservation: Reservation<'a>,
    _slot: Slot<'a>,
}

impl Server {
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
            // A browser opens connections that it may never use.
            Err(error) if is_closed(&error) || self.options.web.site.is_some() => return Ok(Outcome::Silent),
            other => other.context("in the handshake")?,
        };
        let welcome = self.welcome(&mut channel, first_byte == TLS_HANDSHAKE, peer);
        match welcome.inspect_err(|_| channel.transport.linger()).context("in the handshake")? {
            None => Ok(Outcome::Silent),
            Some(Grant::Names) => {
                let names = self.models();
                block_on(handshake::upload_names(
                    &mut channel,
                    &Vec::from_iter(names.iter().map(String::as_str)),
                ))
                .map(|()| Outcome::Names)
                .context("in listing the models")
            }
            Some(Grant::Plan(model)) => block_on(handshake::upload(&mut channel, model.plan()))
                .map(|()| Outcome::Plan)
                .context("in sending the plan"),
            Some(Grant::Inferences(mut admitted)) => {
                self.infer(&mut channel, &mut admitted, stop).map(Outcome::Inferences)
            }
        }
    }

    fn infer(
        &self,
        channel: &mut Channel<Socket>,
        admitted: &mut Admitted,
        stop: &AtomicBool,
    ) -> Result<u64> {
        let Admitted { greeting, request, model, index, reservation, .. } = admitted;
        let (served, _running) = (&model.lengths[*index], self.metrics.running(&model.name));
        let patience = if request.pauses { self.options.idle_timeout } else { self.options.timeout };
        let (queries, stays) = (reservation.allowance(), request.stays);
        let inputs = if stays { queries.min(self.max_inputs()) } else { request.inferences };
        let terms = Terms { patience, inputs, queries, stays, capacity: served.capacity };
        let agreement = block_on(greeting.accept(channel, terms)).context("in the handshake")?;
        // Set-up may already send messages that are made from the weights.
        reservation.charge(1)??;
        let held =
            ufo_core::Model { plan: &served.plan, weights: Some(&model.weights), kernels: &served.kernels };
        let meter = (&self.metrics, model.name());
        let end = timed(meter, "setup", channel, |channel| {
            block_on(ServerEnd::set_up(channel, held, agreement, RESOURCES))
        })?;
        let standing = &|| match self.roster() {
            roster if roster.admit(&Token(request.token)).is_err() => Standing::Revoked,
            roster if !roster.holds(model) => Standing::Replaced,
            _ => Standing::Good,
        };
        let is_stopping = &|| stop.load(Ordering::Relaxed);
        CommandLoop { channel, end, reservation, meter, timeout: self.options.timeout, standing, is_stopping }
            .run()
    }

    /// `None` for a request that HTTP alone has answered.
    fn welcome(
        &self,
        channel: &mut Channel<Socket>,
        speaks_tls: bool,
        peer: &mut Peer,
    ) -> Result<Option<Grant<'_>>> {
        let tls = self.roster().tls.clone();
        let protection = match tls {
            Some(tls) if speaks_tls => {
                channel.transport.encrypt(tls.connection()?).map(|()| Protection::Tls)?
            }
            Some(_) => Protection::Lacking,
            None => Protection::Plain,
        };
        if http::may_start_with(channel.transport.peek_plaintext()?)
            && !self.options.web.answer(&mut channel.transport, protection)?
        {
            return Ok(None);
        }
        let greeting = block_on(Greeting::receive(channel)).map_err(|error| match protection {
            Protection::Plain if speaks_tls => {
                error.context("the peer tried TLS, which on loopback this server needs --tls for")
            }
            _ => error,
        })?;
        channel.transport.set_deadline(None);
        if protection == Protection::Lacking {
            return Err(block_on(handshake::refuse(channel, Refusal::Unencrypted)));
        }
        let credential = channel.transport.peer_credential()?;
        self.admit(greeting, credential, peer).map(Some).inspect_err(|error| {
            let refusal =
                if error.is::<StoreFailed>() { Some(&Refusal::Store) } else { Failure::original(error) };
            refusal.into_iter().for_each(|&refusal| drop(block_on(handshake::refuse(channel, refusal))));
        })
    }

    /// A client learns nothing of the models before its token is checked.
    fn admit(
        &self,
        greeting: Greeting,
        credential: Option<Credential>,
        peer: &mut Peer,
    ) -> Result<Grant<'_>> {
        let request = greeting.request()?;
        peer.certificate = credential.map(|credential| credential.certificate);
        peer.token = self.roster().admit(&Token(request.token))?;
        let account = match (peer.token, credential) {
            (Some(_), _) => Token(request.token).account(),
            (None, Some(credential)) => Account::PublicKey(credential.public_key),
            (None, None) => Account::of_address(peer.address.ip()),
        };
        let plan = match greeting.purpose() {
            Purpose::Names => return Ok(Grant::Names),
            Purpose::Plan => None,
            Purpose::Inferences(plan) => Some(plan),
        };
        let model = self.roster().choose(request.model, plan)?;
        (peer.model, peer.has_chosen) = (Some(model.name.clone()), self.roster().models.len() > 1);
        let Some(plan) = plan else { return Ok(Grant::Plan(model)) };
        let (index, limit) = (model.index_of(plan).ok_or(Refusal::Plan)?, self.max_inputs());
        if !(1..=limit).contains(&request.inferences) {
            return Err(Refusal::Inputs { limit }.into());
        }
        let _slot = self.slots.admit(account, model.connection_bytes())?;
        let reservation = self.quota.reserve(account, request.inferences)?;
        Ok(Grant::Inferences(Box::new(Admitted { greeting, request, model, index, reservation, _slot })))
    }

    fn max_inputs(&self) -> u64 {
        self.options.max_inputs.min(MAX_INFERENCES)
    }
}
