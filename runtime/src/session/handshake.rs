//! The first two messages, whose sizes no version may change. They agree on the protocol's version,
//! the plan and the number of inputs, and carry the nonces behind the connection's keys.

use super::refusal::{Refusal, VERSION};
use super::{ClientOptions, Token};
use crate::net::Channel;
use crate::random::{Domain, fresh};
use anyhow::{Context, Result, bail, ensure};
use bytemuck::{Pod, Zeroable, bytes_of, bytes_of_mut};
use std::time::{Duration, Instant};
use ufo_ir::Plan;
use ufo_ir::cost::HANDSHAKE_BYTES;
use ufo_ir::files::{MAX_PLAN_BYTES, PlanId};

const MAGIC: [u8; 8] = *b"UFO 2PC\n";
/// Stands for the plan of a client that has none and wants the server's.
const NO_PLAN: PlanId = [0; 32];
const ACCEPTED: u32 = 0;
/// For whoever points a browser at the port.
const TO_STRANGERS: &[u8] =
    b"HTTP/1.0 400 Bad Request\r\n\r\nThis is a UFO server. Reach it with ufo-run --connect.\n";

#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct Greeting {
    magic: [u8; 8],
    version: u32,
    pauses: u32,
    /// Whether more inputs may follow those that are announced.
    stays: u32,
    reserved: u32,
    token: [u8; 32],
    pub inferences: u64,
    plan: PlanId,
    nonce: [u8; 32],
}

#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
struct Reply {
    magic: [u8; 8],
    version: u32,
    status: u32,
    /// The number in a refusal; otherwise, the milliseconds that the client may pause.
    detail: u64,
    /// The size of the plan that follows, if the client asked for it; otherwise, the inputs that it may send.
    extent: u32,
    /// Of the client's quota, up to what this holds.
    queries: u32,
    plan: PlanId,
    nonce: [u8; 32],
}

const _: () =
    assert!(size_of::<Greeting>() == HANDSHAKE_BYTES[0] && size_of::<Reply>() == HANDSHAKE_BYTES[1]);

/// What a server grants a connection.
#[derive(Clone, Copy)]
pub struct Terms {
    /// How long it waits between two steps.
    pub patience: Duration,
    pub inputs: u64,
    /// What is left of the client's quota, for this connection and all later ones.
    pub queries: u64,
    /// Whether the connection may end before all its inputs.
    pub stays: bool,
}

impl Terms {
    /// Whether each offline phase needs the server's word.
    pub fn asks(self) -> bool {
        self.stays && self.queries < u32::MAX.into()
    }
}

/// The client's side. Returns the connection's keys, its terms, and how long the answer took.
pub fn greet(
    channel: &mut Channel,
    plan: &Plan,
    options: &ClientOptions,
) -> Result<(Domain, Terms, Duration)> {
    let (id, start) = (plan.id(), Instant::now());
    let (greeting, reply) = introduce(channel, id, options)?;
    ensure!(reply.plan == greeting.plan, "the server accepted a plan that it does not run");
    let (inputs, queries) = (reply.extent.into(), reply.queries.into());
    ensure!(options.inferences <= inputs, "the server accepted fewer inputs than were announced");
    let terms =
        Terms { patience: Duration::from_millis(reply.detail), inputs, queries, stays: options.stays };
    Ok((keys(&greeting, &reply), terms, start.elapsed()))
}

/// The client's side of a connection that only asks for the plan.
pub fn download(channel: &mut Channel, options: &ClientOptions) -> Result<Plan> {
    let (_, reply) = introduce(channel, NO_PLAN, options)?;
    ensure!(
        reply.extent as usize <= MAX_PLAN_BYTES,
        "the server's plan is above the limit of {MAX_PLAN_BYTES} bytes"
    );
    let plan =
        Plan::from_bytes(&channel.receive(reply.extent as usize)?).context("the server sent a bad plan")?;
    ensure!(plan.id() == reply.plan, "the server's plan is not the one that it announced");
    Ok(plan)
}

fn introduce(channel: &mut Channel, plan: PlanId, options: &ClientOptions) -> Result<(Greeting, Reply)> {
    let greeting = Greeting {
        magic: MAGIC,
        version: VERSION,
        pauses: options.pauses.into(),
        stays: options.stays.into(),
        reserved: 0,
        token: options.token.as_ref().map_or([0; 32], |token| token.0),
        inferences: options.inferences,
        plan,
        nonce: fresh()?,
    };
    channel.send(&[greeting])?;
    let reply: Reply =
        receive(channel)?.context("the peer is not a UFO server; check the address and port")?;
    if let Some(refusal) = Refusal::decode(reply.status, reply.detail) {
        bail!(refusal);
    }
    ensure!(
        reply.version == VERSION,
        Refusal::Version { server: reply.version.into(), client: VERSION.into() }
    );
    ensure!(
        reply.status == ACCEPTED,
        "the server refused for a reason that this client does not know; upgrade it"
    );
    Ok((greeting, reply))
}

/// The server's side.
impl Greeting {
    pub fn receive(channel: &mut Channel) -> Result<Self> {
        let Some(greeting) = receive(channel)? else {
            channel.exchange(TO_STRANGERS, &mut []).ok();
            bail!("the peer is not a UFO client");
        };
        Ok(greeting)
    }

    pub fn check_version(&self) -> Result<(), Refusal> {
        if self.version == VERSION {
            Ok(())
        } else {
            Err(Refusal::Version { server: VERSION.into(), client: self.version.into() })
        }
    }

    pub fn token(&self) -> Token {
        Token(self.token)
    }

    pub fn pauses(&self) -> bool {
        self.pauses != 0
    }

    pub fn stays(&self) -> bool {
        self.stays != 0
    }

    /// The client's plan; `None` if it wants the server's.
    pub fn plan(&self) -> Option<PlanId> {
        Some(self.plan).filter(|&plan| plan != NO_PLAN)
    }

    /// Returns the connection's keys.
    pub fn accept(&self, channel: &mut Channel, terms: Terms) -> Result<Domain> {
        let detail = terms.patience.as_millis().try_into().unwrap_or(u64::MAX);
        let [extent, queries] =
            [terms.inputs, terms.queries].map(|count| count.try_into().unwrap_or(u32::MAX));
        let reply = Reply { detail, extent, queries, plan: self.plan, nonce: fresh()?, ..reply(ACCEPTED) };
        channel.exchange(bytes_of(&reply), &mut [])?;
        Ok(keys(self, &reply))
    }
}

pub fn upload(channel: &mut Channel, plan: &Plan) -> Result<()> {
    let file = plan.to_bytes();
    let reply = Reply { extent: file.len().try_into()?, plan: plan.id(), ..reply(ACCEPTED) };
    channel.exchange(&[bytes_of(&reply), &file].concat(), &mut [])
}

/// Tells the client why, and nothing of the plan.
pub fn refuse(channel: &mut Channel, refusal: Refusal) -> anyhow::Error {
    let (status, detail) = refusal.encode();
    // The refusal is the cause, whether or not the client stayed to hear it.
    channel.exchange(bytes_of(&Reply { detail, ..reply(status) }), &mut []).ok();
    refusal.into()
}

fn reply(status: u32) -> Reply {
    Reply { magic: MAGIC, version: VERSION, status, ..Reply::zeroed() }
}

/// `None` at the first byte that shows another protocol, whose message may be shorter than ours.
fn receive<T: Pod>(channel: &mut Channel) -> Result<Option<T>> {
    let mut message = T::zeroed();
    let (magic, rest) = bytes_of_mut(&mut message).split_at_mut(MAGIC.len());
    for (byte, expected) in magic.chunks_mut(1).zip(MAGIC) {
        channel.receive_into(byte)?;
        if *byte != [expected] {
            return Ok(None);
        }
    }
    channel.receive_into(rest)?;
    Ok(Some(message))
}

fn keys(greeting: &Greeting, reply: &Reply) -> Domain {
    Domain::new(&[bytes_of(greeting), bytes_of(reply)].concat())
}
