//! The party that owns the inputs and learns the answers.

use super::deviation::Deviation;
use super::host::{RESOURCES, block_on};
use super::{ClientOptions, MAX_INFERENCES, Stats};
use crate::net::{Socket, address, is_closed};
use anyhow::{Context, Result, ensure};
use std::panic::resume_unwind;
use std::thread;
use std::time::{Duration, Instant};
use ufo_core::Channel;
use ufo_core::endpoint::{Caps, ClientEnd, Refusal, capacity, handshake};
use ufo_io::tokens::Sequence;
use ufo_io::{ErrorKind, Failure, OrKind};
use ufo_ir::cost::Costs;
use ufo_ir::plan::Revealed;
use ufo_ir::{Answer, Phases, Plan};

/// One connection to a server. After a network error it refuses further use.
pub struct Client {
    plan: Plan,
    costs: Costs,
    channel: Channel<Socket>,
    end: ClientEnd,
    broken: bool,
    deviation: Deviation,
    /// When the last step ended.
    since: Instant,
    round_trip: Duration,
    allow_missing: bool,
    clamped: u64,
    out_of_range: Vec<bool>,
    bytes: Phases<u64>,
    seconds: Phases<f64>,
}

impl Client {
    /// Downloads the server's plan, on a connection of its own, verifies it and checks its costs.
    pub fn fetch_plan(address: &str, options: &ClientOptions) -> Result<Plan> {
        let (mut channel, _) = open(address, options)?;
        let plan = block_on(handshake::download(&mut channel, options.request(0)))
            .map_err(|error| with_choices(error, address, options))
            .with_context(|| greeting(address))?;
        let plan = options.restrict(plan)?;
        Caps { traffic: options.max_traffic, memory: options.max_memory }.check(&plan)?;
        Ok(plan)
    }

    /// The names of the server's models.
    pub fn list_models(address: &str, options: &ClientOptions) -> Result<Vec<String>> {
        let (mut channel, _) = open(address, options)?;
        block_on(handshake::list(&mut channel, options.request(0))).with_context(|| greeting(address))
    }

    /// Connects to `HOST:PORT` and runs set-up. It retries until the timeout if no server is there yet.
    pub fn connect(address: &str, plan: Plan, options: &ClientOptions) -> Result<Self> {
        ensure!(
            (1..=MAX_INFERENCES).contains(&options.inferences),
            ErrorKind::Input
                .says(format!("a connection takes 1 to {MAX_INFERENCES} inputs, not {}", options.inferences))
        );
        ufo_ir::verify::plan(&plan).or_kind(ErrorKind::Model)?;
        let plan = plan.for_length(options.length, 0)?.into_owned();
        let (costs, id) = (Costs::of(&plan), plan.id());
        let (mut channel, start) = open(address, options)?;
        channel.meter = options.meter.clone();
        let greeted = Instant::now();
        let agreement = block_on(handshake::greet(&mut channel, id, options.request(capacity(&costs))))
            .map_err(|error| with_choices(error, address, options))
            .with_context(|| greeting(address))?;
        let round_trip = greeted.elapsed();
        let end = block_on(ClientEnd::set_up(&mut channel, &plan, agreement, RESOURCES))?;
        Ok(Self {
            bytes: Phases { setup: channel.bytes(), ..Phases::default() },
            seconds: Phases { setup: start.elapsed().as_secs_f64(), ..Phases::default() },
            plan,
            costs,
            channel,
            end,
            broken: false,
            deviation: Deviation::default(),
            since: Instant::now(),
            round_trip,
            allow_missing: options.allow_missing,
            clamped: 0,
            out_of_range: Vec::new(),
        })
    }

    /// At the length of this connection.
    pub fn plan(&self) -> &Plan {
        &self.plan
    }

    /// As the handshake measured it, or less if online phases have shown that the server was only busy then.
    pub fn round_trip(&self) -> Duration {
        let bound =
            Duration::try_from_secs_f64(2.0 * self.seconds.online / self.end.traffic().online_rounds as f64);
        bound.map_or(self.round_trip, |bound| bound.min(self.round_trip))
    }

    /// What another `--network` would save, if the plan was tuned for a very different link.
    pub fn link_advice(&self) -> Option<String> {
        ufo_ir::cost::link_advice(&self.plan, self.round_trip().as_secs_f64() * 1e3)
    }

    /// How many inferences can be prepared ahead, and so share their rounds.
    pub fn capacity(&self) -> usize {
        self.end.terms().capacity
    }

    /// Runs the offline phase of one inference, before its input exists.
    pub fn prepare(&mut self) -> Result<()> {
        self.prepare_batch(1, true)
    }

    fn prepare_batch(&mut self, count: usize, is_ahead: bool) -> Result<()> {
        self.check_unbroken()?;
        self.end.check_room(count).or_kind(ErrorKind::Input)?;
        let (is_granted, bytes, seconds) =
            self.measure(|end, channel, plan| block_on(end.prepare(channel, plan, count, is_ahead)))?;
        self.bytes.offline += bytes;
        self.seconds.offline += seconds;
        if is_granted { Ok(()) } else { Err(Refusal::Quota { left: self.queries_left() }.into()) }
    }

    /// Answers each input, which is flat and in the model's own layout. Inputs run in batches that
    /// share their rounds; offline phases that were not prepared ahead run first.
    pub fn infer(&mut self, inputs: &[Vec<f32>]) -> Result<Vec<Answer>> {
        self.out_of_range.clear();
        let revealed = Vec::from_iter(self.reveal(inputs)?.into_iter().map(|(revealed, _)| revealed));
        self.out_of_range.extend(revealed.iter().map(|integers| self.plan.is_flagged(integers)));
        let answer = |(integers, input): (&Revealed, &Vec<f32>)| {
            let mut answer = self.plan.decode(integers);
            if let Some((tokens, length)) = self.plan.input.tokens.as_ref().zip(self.plan.input.length()) {
                self.plan.clear_padding(
                    &mut answer,
                    &tokens.real_tokens(&Sequence::Arrays(input.clone()), length),
                );
            }
            answer
        };
        Ok(revealed.iter().zip(inputs).map(answer).collect())
    }

    /// For each input of the last call, whether the plan's range flag says that it lies far outside the calibration.
    pub fn out_of_range(&self) -> &[bool] {
        &self.out_of_range
    }

    /// As [`Self::infer`], without decoding, and with how many of each input's elements were clamped.
    pub(crate) fn reveal(&mut self, inputs: &[Vec<f32>]) -> Result<Vec<(Revealed, usize)>> {
        let mut answers = Vec::with_capacity(inputs.len());
        for batch in inputs.chunks(self.capacity()) {
            let (mut encoded, mut counts) = (Vec::new(), Vec::new());
            for input in batch {
                let encode = if self.allow_missing { Plan::encode_allowing_missing } else { Plan::encode };
                let (levels, clamped) = encode(&self.plan, input)?;
                self.clamped += clamped as u64;
                encoded.push(levels);
                counts.push(clamped);
            }
            if self.prepared() < batch.len() {
                self.prepare_batch(batch.len() - self.prepared(), false)?;
            }
            let may_share_core = self.end.terms().stays && self.channel.transport.is_on_one_machine();
            let (revealed, bytes, seconds) = self.measure(|end, channel, plan| {
                channel.transport.expect_rounds(true);
                let online = || block_on(end.infer(channel, plan, encoded));
                let revealed = if may_share_core { on_idlest_core(online) } else { online() };
                channel.transport.expect_rounds(false);
                revealed
            })?;
            self.bytes.online += bytes;
            self.seconds.online += seconds;
            answers.extend(revealed.into_iter().zip(counts));
        }
        Ok(answers)
    }

    /// Input elements so far that lay outside the plan's range and were clamped into it.
    pub fn clamped(&self) -> u64 {
        self.clamped
    }

    /// What the connection has cost so far, beside what the plan predicts.
    pub fn stats(&self) -> Stats {
        Stats::new((&self.plan, &self.costs), &self.end, (self.bytes, self.seconds))
    }

    /// Inferences that are prepared and wait for their inputs.
    pub fn prepared(&self) -> usize {
        self.end.ready()
    }

    /// The inputs that this connection may still take.
    pub(super) fn inputs_left(&self) -> usize {
        (self.end.terms().inputs - self.end.inferred()) as usize
    }

    pub(super) fn queries_left(&self) -> u64 {
        self.end.terms().queries.saturating_sub(self.end.inferred())
    }

    pub(super) fn is_broken(&self) -> bool {
        self.broken
    }

    /// Between two steps a server is silent, so whatever comes from it is the connection's end.
    pub(super) fn has_ended(&mut self) -> bool {
        let is_silent = |channel: &mut Channel<Socket>| {
            block_on(channel.settle()).is_ok()
                && matches!(channel.transport.has_byte_within(Duration::ZERO), Ok(false))
        };
        self.broken || !is_silent(&mut self.channel)
    }

    fn check_unbroken(&self) -> Result<()> {
        self.deviation.check()?;
        ensure!(!self.broken, ErrorKind::Disconnected.says("the connection failed earlier; connect again"));
        Ok(())
    }

    /// Runs a phase, and also returns its bytes and seconds.
    fn measure<R>(
        &mut self,
        phase: impl FnOnce(&mut ClientEnd, &mut Channel<Socket>, &Plan) -> Result<R>,
    ) -> Result<(R, u64, f64)> {
        self.check_unbroken()?;
        let (start, before) = (Instant::now(), self.channel.bytes());
        self.broken = true;
        let result = phase(&mut self.end, &mut self.channel, &self.plan);
        self.deviation.note(&result);
        let (patience, since) = (self.end.terms().patience, self.since);
        let result = match result {
            Err(error) if start - since > patience && is_closed(&error) => Err(error.context(format!(
                "the server waits only {} s between steps; connect again",
                patience.as_secs_f64()
            ))),
            other => other,
        }?;
        (self.broken, self.since) = (false, Instant::now());
        Ok((result, self.channel.bytes() - before, start.elapsed().as_secs_f64()))
    }
}

/// A channel to the server, and the time at which the server was reached.
fn open(address: &str, options: &ClientOptions) -> Result<(Channel<Socket>, Instant)> {
    let addresses = address::resolve(address).or_kind(ErrorKind::Input)?;
    options.check_protection(&addresses)?;
    let stream = address::connect(&addresses, options.timeout, options.abort.as_ref())
        .with_context(|| ErrorKind::Disconnected.says(format!("cannot connect to {address}")))?;
    let (start, mut socket) = (Instant::now(), Socket::new(stream, options.timeout)?);
    socket.abort.clone_from(&options.abort);
    if let Some(tls) = &options.tls {
        socket.encrypt(tls.connection(address::host(address)?)?).with_context(|| greeting(address))?;
    }
    Ok((Channel::new(socket), start))
}

/// After an idle spell, a server on the same machine may be woken on its client's core. The system
/// starts a new thread on another.
fn on_idlest_core<R: Send>(work: impl FnOnce() -> Result<R> + Send) -> Result<R> {
    thread::scope(|scope| {
        let started = thread::Builder::new().spawn_scoped(scope, work).context("cannot start a thread")?;
        started.join().unwrap_or_else(|panic| resume_unwind(panic))
    })
}

/// Adds the models' names to a refusal that calls for one of them.
fn with_choices(error: anyhow::Error, address: &str, options: &ClientOptions) -> anyhow::Error {
    const SHOWN: usize = 20;
    if !matches!(Failure::original(&error), Some(Refusal::UnknownModel | Refusal::UnnamedModel)) {
        return error;
    }
    match Client::list_models(address, options) {
        Ok(names) if (1..=SHOWN).contains(&names.len()) => {
            ErrorKind::Mismatch.says(format!("{error}. It has: {}", names.join(", "))).into()
        }
        _ => error,
    }
}

fn greeting(address: &str) -> String {
    format!("in the handshake with {address}")
}
