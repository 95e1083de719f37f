//! The first two messages, whose sizes no version may change. They agree on the protocol's version,
//! the model and its plan, the number of inputs and the size of batches, and carry the server's nonce and
//! a commitment to the client's.

use super::{Refusal, VERSION};
use crate::channel::Channel;
use crate::deviation::deviated;
use crate::nonce::ClientNonce;
use crate::random::{Domain, fresh};
use anyhow::{Context, Result, bail, ensure};
use bytemuck::{Pod, Zeroable, bytes_of, bytes_of_mut};
use std::time::Duration;
use ufo_io::ErrorKind::{Mismatch, Model};
use ufo_ir::Plan;
use ufo_ir::cost::HANDSHAKE_BYTES;
use ufo_ir::files::{MAX_PLAN_BYTES, PlanId};
use ufo_ir::role::Role;

const MAGIC: [u8; 8] = *b"UFO 2PC\n";
/// Stands for the plan of a client that has none and wants the server's.
const NO_PLAN: PlanId = [0; 32];
/// Stands for the plan of a client that wants the names of the server's models.
const NO_PLAN_BUT_NAMES: PlanId = [u8::MAX; 32];
/// Of all those names, one a line.
const MAX_NAMES_BYTES: usize = 1 << 20;
const ACCEPTED: u32 = 0;
/// For whoever speaks another protocol to the port.
const TO_STRANGERS: &[u8] =
    b"HTTP/1.0 400 Bad Request\r\n\r\nThis is a UFO server. Reach it with ufo-run --connect.\n";

/// Stands for a model's name in a greeting, which has no room for the name itself.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
#[repr(C)]
pub struct ModelTag([u8; 8]);

impl ModelTag {
    /// From a client that names no model.
    pub const NONE: Self = Self([0; 8]);

    pub fn of(name: &str) -> Self {
        let hash = blake3::derive_key("UFO model name, version 1", name.as_bytes());
        Self(std::array::from_fn(|at| hash[at]))
    }
}

/// What a connection is for.
#[derive(Clone, Copy)]
pub enum Purpose {
    Names,
    Plan,
    Inferences(PlanId),
}

/// What travels in place of a client's secret `token`.
pub fn hash_token(token: &str) -> [u8; 32] {
    blake3::derive_key("UFO client token, version 1", token.trim().as_bytes())
}

/// What a client asks for.
#[derive(Clone, Copy)]
pub struct Request {
    /// The hash of its token; zeros for none.
    pub token: [u8; 32],
    pub model: ModelTag,
    pub inferences: u64,
    /// Whether it may pause between steps.
    pub pauses: bool,
    /// Whether more inputs may follow those that are announced.
    pub stays: bool,
    /// The most prepared inferences that it has memory for.
    pub capacity: usize,
}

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
    /// The most inferences that may wait, prepared: the lesser of what the two parties have memory for.
    pub capacity: usize,
}

impl Terms {
    /// Whether each offline phase needs the server's consent, since the quota may have run out.
    pub fn needs_consent(self) -> bool {
        self.stays && self.queries < u32::MAX.into()
    }
}

/// The outcome of a handshake, the same for both parties.
pub struct Agreement {
    pub(super) domain: Domain,
    pub(super) nonce: ClientNonce,
    pub(super) terms: Terms,
}

#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct Greeting {
    magic: [u8; 8],
    version: u32,
    pauses: u8,
    stays: u8,
    capacity: u16,
    model: ModelTag,
    token: [u8; 32],
    inferences: u64,
    plan: PlanId,
    commitment: [u8; 32],
}

#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
struct Reply {
    magic: [u8; 8],
    version: u32,
    status: u32,
    /// The number in a refusal, low half first. Otherwise, the milliseconds that the client may pause,
    /// and the connection's capacity.
    detail: [u32; 2],
    /// The size of the plan or the names that follow, if the client asked for those; otherwise, the inputs that it may send.
    extent: u32,
    /// Of the client's quota, up to what this holds.
    queries: u32,
    plan: PlanId,
    nonce: [u8; 32],
}

const _: () =
    assert!(size_of::<Greeting>() == HANDSHAKE_BYTES[0] && size_of::<Reply>() == HANDSHAKE_BYTES[1]);

/// The client's side.
pub async fn greet(channel: &mut Channel, plan: PlanId, request: Request) -> Result<Agreement> {
    let nonce = ClientNonce::fresh()?;
    let (greeting, reply) = introduce(channel, plan, request, nonce).await?;
    let (inputs, [patience, capacity]) = (reply.extent.into(), reply.detail);
    ensure!(
        reply.plan == plan
            && request.inferences <= inputs
            && (1..=greeting.capacity.into()).contains(&capacity),
        deviated(Role::Server, "it accepted terms that were not asked for")
    );
    let terms = Terms {
        patience: Duration::from_millis(patience.into()),
        inputs,
        queries: reply.queries.into(),
        stays: request.stays,
        capacity: capacity as usize,
    };
    Ok(Agreement { domain: keys(&greeting, &reply), nonce, terms })
}

/// The client's side of a connection that only asks for the plan.
pub async fn download(channel: &mut Channel, request: Request) -> Result<Plan> {
    let (_, reply) = introduce(channel, NO_PLAN, request, ClientNonce::fresh()?).await?;
    ensure!(
        reply.extent as usize <= MAX_PLAN_BYTES,
        Model.says(format!("the server's plan is above the limit of {MAX_PLAN_BYTES} bytes"))
    );
    let mut file = vec![0; reply.extent as usize];
    channel.exchange(&[], &mut file).await?;
    let plan = Plan::from_current_bytes(&file).context("the server sent a bad plan")?;
    ensure!(plan.id() == reply.plan, deviated(Role::Server, "its plan is not the one that it announced"));
    Ok(plan)
}

/// The client's side of a connection that only asks which models there are.
pub async fn list(channel: &mut Channel, request: Request) -> Result<Vec<String>> {
    let (_, reply) = introduce(channel, NO_PLAN_BUT_NAMES, request, ClientNonce::fresh()?).await?;
    ensure!(
        reply.extent as usize <= MAX_NAMES_BYTES,
        deviated(Role::Server, "its list of models is too long")
    );
    let mut names = vec![0; reply.extent as usize];
    channel.exchange(&[], &mut names).await?;
    // They must not steer a terminal.
    Ok(String::from_utf8_lossy(&names).lines().map(|name| name.replace(char::is_control, " ")).collect())
}

async fn introduce(
    channel: &mut Channel,
    plan: PlanId,
    request: Request,
    nonce: ClientNonce,
) -> Result<(Greeting, Reply)> {
    let greeting = Greeting {
        magic: MAGIC,
        version: VERSION,
        pauses: request.pauses.into(),
        stays: request.stays.into(),
        capacity: request.capacity.try_into().unwrap_or(u16::MAX),
        model: request.model,
        token: request.token,
        inferences: request.inferences,
        plan,
        commitment: nonce.commitment(),
    };
    channel.exchange(bytes_of(&greeting), &mut []).await?;
    let reply: Reply = receive(channel)
        .await?
        .context(Mismatch.says("the peer is not a UFO server; check the address and port"))?;
    if let Some(refusal) = Refusal::decode(reply.status, bytemuck::cast(reply.detail)) {
        return Err(refusal.into());
    }
    if reply.version != VERSION {
        return Err(Refusal::Version { server: reply.version.into(), client: VERSION.into() }.into());
    }
    ensure!(
        reply.status == ACCEPTED,
        "the server refused for a reason that this client does not know; upgrade it"
    );
    Ok((greeting, reply))
}

/// The server's side.
impl Greeting {
    pub async fn receive(channel: &mut Channel) -> Result<Self> {
        let Some(greeting) = receive(channel).await? else {
            channel.exchange(TO_STRANGERS, &mut []).await.ok();
            bail!(Mismatch.says("the peer is not a UFO client"));
        };
        Ok(greeting)
    }

    /// Only a greeting of this version can be read.
    pub fn request(&self) -> Result<Request, Refusal> {
        if self.version != VERSION {
            return Err(Refusal::Version { server: VERSION.into(), client: self.version.into() });
        }
        Ok(Request {
            token: self.token,
            model: self.model,
            inferences: self.inferences,
            pauses: self.pauses != 0,
            stays: self.stays != 0,
            capacity: self.capacity as usize,
        })
    }

    pub fn purpose(&self) -> Purpose {
        match self.plan {
            NO_PLAN => Purpose::Plan,
            NO_PLAN_BUT_NAMES => Purpose::Names,
            plan => Purpose::Inferences(plan),
        }
    }

    /// The capacity of `terms` is the server's own.
    pub async fn accept(&self, channel: &mut Channel, mut terms: Terms) -> Result<Agreement> {
        terms.capacity = terms.capacity.min(self.capacity as usize);
        let reply = Reply {
            detail: [saturated(terms.patience.as_millis()), saturated(terms.capacity)],
            extent: saturated(terms.inputs),
            queries: saturated(terms.queries),
            plan: self.plan,
            nonce: fresh()?,
            ..reply(ACCEPTED)
        };
        channel.exchange(bytes_of(&reply), &mut []).await?;
        Ok(Agreement { domain: keys(self, &reply), nonce: ClientNonce::Committed(self.commitment), terms })
    }
}

pub async fn upload(channel: &mut Channel, plan: &Plan) -> Result<()> {
    attach(channel, plan.id(), &plan.to_bytes()).await
}

pub async fn upload_names(channel: &mut Channel, names: &[&str]) -> Result<()> {
    attach(channel, NO_PLAN_BUT_NAMES, names.join("\n").as_bytes()).await
}

async fn attach(channel: &mut Channel, plan: PlanId, file: &[u8]) -> Result<()> {
    let reply = Reply { extent: file.len().try_into()?, plan, ..reply(ACCEPTED) };
    channel.exchange(&[bytes_of(&reply), file].concat(), &mut []).await
}

/// Tells the client why, and nothing of the plan.
pub async fn refuse(channel: &mut Channel, refusal: Refusal) -> anyhow::Error {
    let (status, detail) = refusal.encode();
    // The refusal is the cause, whether or not the client stayed to hear it.
    channel
        .exchange(bytes_of(&Reply { detail: bytemuck::cast(detail), ..reply(status) }), &mut [])
        .await
        .ok();
    refusal.into()
}

fn reply(status: u32) -> Reply {
    Reply { magic: MAGIC, version: VERSION, status, ..Reply::zeroed() }
}

fn saturated(number: impl TryInto<u32>) -> u32 {
    number.try_into().unwrap_or(u32::MAX)
}

/// `None` at the first byte that shows another protocol, whose message may be shorter than ours.
async fn receive<T: Pod>(channel: &mut Channel) -> Result<Option<T>> {
    let mut message = T::zeroed();
    let (magic, rest) = bytes_of_mut(&mut message).split_at_mut(MAGIC.len());
    for (byte, expected) in magic.chunks_mut(1).zip(MAGIC) {
        channel.exchange(&[], byte).await?;
        if *byte != [expected] {
            return Ok(None);
        }
    }
    channel.exchange(&[], rest).await?;
    Ok(Some(message))
}

fn keys(greeting: &Greeting, reply: &Reply) -> Domain {
    Domain::new(&[bytes_of(greeting), bytes_of(reply)].concat())
}
