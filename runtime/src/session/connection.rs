//! A client that stays: it prepares in the background, and connects again when it has to.
//!
//! What is prepared belongs to one [`Client`] and is dropped with it, so nothing is used twice.

use super::deviation::Deviation;
use super::{Client, ClientOptions, Stats};
use crate::net::{Abort, is_closed};
use anyhow::{Context, Result, bail};
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};
use ufo_core::endpoint::Refusal;
use ufo_io::{ErrorKind, Failure};
use ufo_ir::plan::Revealed;
use ufo_ir::{Answers, Inputs, Length, Plan, Tally};

/// An offline phase occupies the connection, so while some are in stock the next waits for a burst of calls to end.
const QUIET: Duration = Duration::from_millis(100);
/// Connections that one batch may lose, and the pause after each.
const ATTEMPTS: usize = 3;
const RETRY_PAUSE: Duration = Duration::from_millis(100);
const GONE: &str = "the connection's thread hit a bug in UFO; please report it";

/// Takes any number of inputs over any time, from any thread. It outlives a server's idle timeout and
/// its restart.
pub struct Connection {
    plan: Plan,
    jobs: Sender<Job>,
    status: Arc<Mutex<Status>>,
    worker: JoinHandle<()>,
    abort: Abort,
}

struct Job {
    inputs: Inputs,
    length: Option<usize>,
    tally: Tally,
    reply: Sender<(Finished, Result<()>)>,
}

/// The caller's thread decodes these, so that the connection's next step does not wait for that.
#[derive(Default)]
struct Finished {
    revealed: Vec<Revealed>,
    clamped: u64,
}

struct Status {
    stats: Stats,
    prepared: usize,
    round_trip: Duration,
}

impl Status {
    fn of(client: &Client, earlier: Option<&Stats>) -> Self {
        let stats = earlier.into_iter().fold(client.stats(), Stats::after);
        Self { stats, prepared: client.prepared(), round_trip: client.round_trip() }
    }
}

impl Connection {
    /// Connects to `HOST:PORT` and runs set-up. It then keeps `ahead` inferences prepared, or as many as
    /// [`Client::capacity`] allows; each counts as a query, used or not. `options.inferences` is ignored.
    pub fn open(address: &str, plan: Plan, options: &ClientOptions, ahead: usize) -> Result<Self> {
        let (plan, abort) = (options.restrict(plan)?, Abort::default());
        let options = ClientOptions {
            inferences: 1,
            pauses: true,
            stays: true,
            abort: Some(abort.clone()),
            ..options.clone()
        };
        let client = Client::connect(address, plan.clone(), &options)?;
        let (jobs, queue) = mpsc::channel();
        let status = Arc::new(Mutex::new(Status::of(&client, None)));
        let worker = Worker {
            address: address.into(),
            plan: plan.clone(),
            options,
            ahead: ahead.min(client.capacity()),
            client: Some(client),
            earlier: None,
            deviation: Deviation::default(),
            status: Arc::clone(&status),
        };
        let worker = thread::Builder::new().spawn(move || worker.run(&queue))?;
        Ok(Self { plan, jobs, status, worker, abort })
    }

    pub fn plan(&self) -> &Plan {
        &self.plan
    }

    /// As [`Client::link_advice`].
    pub fn link_advice(&self) -> Option<String> {
        let round_trip = lock(&self.status).round_trip;
        ufo_ir::cost::link_advice(&self.plan, round_trip.as_secs_f64() * 1e3)
    }

    /// Answers every input. After a failure the next call may succeed, unless the server has deviated.
    /// Inputs of another length than the last take a new connection, and what was prepared is lost.
    pub fn infer(&self, inputs: Inputs, tally: &Tally) -> Result<Answers> {
        let mut answers = Answers::default();
        self.infer_into(inputs, tally, &mut answers).map(|()| answers)
    }

    /// As [`Self::infer`], and replaces `answers`. After a failure, it has those of the first inputs that were finished.
    pub fn infer_into(&self, mut inputs: Inputs, tally: &Tally, answers: &mut Answers) -> Result<()> {
        *answers = Answers::default();
        inputs.decode_ahead(|_| self.abort.check().and_then(|()| tally.add(0)))?;
        inputs.hide_tokenizing_time();
        let (reply, replies) = mpsc::channel();
        tally.expect(inputs.count());
        let (plan, real_tokens) = (inputs.plan(&self.plan)?, inputs.real_tokens());
        self.jobs
            .send(Job { inputs, length: plan.input.length(), tally: tally.clone(), reply })
            .ok()
            .context(GONE)?;
        let (Finished { revealed, clamped }, outcome) = replies.recv().context(GONE)?;
        answers.decode(&plan, revealed, clamped);
        answers.clear_padding(&plan, &real_tokens);
        outcome
    }

    /// Ends the connection from any thread, without waiting. Calls that are under way fail, and so do later ones.
    pub fn abort(&self) {
        self.abort.trigger();
    }

    /// Inferences that are prepared and wait for their inputs.
    pub fn prepared(&self) -> usize {
        lock(&self.status).prepared
    }

    /// Summed over every phase that was completed, on this connection and those that it replaced.
    pub fn stats(&self) -> Stats {
        lock(&self.status).stats.clone()
    }

    /// Closes the connection, and waits until that is done. Dropping the connection does the same without waiting.
    pub fn close(self) -> Stats {
        drop(self.jobs);
        self.worker.join().ok();
        lock(&self.status).stats.clone()
    }
}

fn lock(status: &Mutex<Status>) -> MutexGuard<'_, Status> {
    status.lock().unwrap_or_else(PoisonError::into_inner)
}

/// The thread that owns the connection.
struct Worker {
    address: String,
    plan: Plan,
    options: ClientOptions,
    ahead: usize,
    /// Only a call connects again, so an idle client neither holds a slot for ever nor spends its quota.
    client: Option<Client>,
    /// Of the clients before this one.
    earlier: Option<Stats>,
    deviation: Deviation,
    status: Arc<Mutex<Status>>,
}

impl Worker {
    fn run(mut self, jobs: &Receiver<Job>) {
        let mut pause = Duration::ZERO;
        loop {
            let is_short = |client: &Client| client.prepared() < self.ahead.min(client.inputs_left());
            let wait = match self.client.as_ref().filter(|client| is_short(client)).map(Client::prepared) {
                None => Duration::MAX,
                Some(0) => Duration::ZERO,
                Some(_) => pause,
            };
            pause = match jobs.recv_timeout(wait) {
                Ok(job) => {
                    let mut answers = Finished::default();
                    self.change_length(job.length);
                    let outcome = self.answer(&job.inputs, &job.tally, &mut answers);
                    job.reply.send((answers, outcome)).ok();
                    QUIET
                }
                Err(RecvTimeoutError::Timeout) => {
                    // The next call meets whatever went wrong.
                    self.client.iter_mut().for_each(|client| self.deviation.note(&client.prepare()));
                    self.update_status();
                    Duration::ZERO
                }
                Err(RecvTimeoutError::Disconnected) => return,
            };
        }
    }

    fn change_length(&mut self, length: Option<usize>) {
        self.options.length = length.map_or(Length::Longest, Length::Tokens);
        if self.client.as_ref().is_some_and(|client| client.plan().input.length() != length) {
            self.hang_up();
        }
    }

    fn answer(&mut self, inputs: &Inputs, tally: &Tally, answers: &mut Finished) -> Result<()> {
        self.deviation.check()?;
        if self.client.as_mut().is_some_and(Client::has_ended) {
            self.hang_up();
        }
        let mut attempts = 1;
        tally.add(0)?;
        while answers.revealed.len() < inputs.count() {
            self.options.abort.iter().try_for_each(Abort::check)?;
            let was_connected = self.client.is_some();
            let outcome = self.answer_batch(inputs, answers, tally);
            let broke = self.client.as_ref().is_some_and(Client::is_broken);
            self.update_status();
            self.deviation.note(&outcome);
            self.deviation.check()?;
            match outcome {
                Ok(count) => (attempts, ()) = (1, tally.add(count)?),
                // An idle connection may have been dropped without our noticing.
                Err(error) if attempts < ATTEMPTS && (is_closed(&error) || was_connected && broke) => {
                    tally.add(0)?;
                    thread::sleep(RETRY_PAUSE);
                    attempts += 1;
                }
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }

    /// Adds to `answers`, and says how many.
    fn answer_batch(&mut self, inputs: &Inputs, answers: &mut Finished, tally: &Tally) -> Result<usize> {
        let client = self.client.take().map_or_else(|| self.connect_again(tally), Ok)?;
        let client = self.client.insert(client);
        let (first, left, clamped) = (answers.revealed.len(), client.queries_left(), client.clamped());
        if (inputs.count() - first) as u64 > left {
            return Err(Refusal::Quota { left }.into());
        }
        let batch =
            client.reveal(&inputs.rows(first..first + client.capacity().min(client.inputs_left()))?)?;
        answers.clamped += client.clamped() - clamped;
        answers.revealed.extend(batch);
        Ok(answers.revealed.len() - first)
    }

    /// Another client may have taken the slot, so a busy server is waited for as an absent one is.
    fn connect_again(&self, tally: &Tally) -> Result<Client> {
        let start = Instant::now();
        loop {
            let outcome = Client::connect(&self.address, self.plan.clone(), &self.options);
            match outcome.as_ref().err().and_then(Failure::original) {
                Some(Refusal::Busy | Refusal::Share { .. }) if start.elapsed() < self.options.timeout => {
                    tally.add(0)?;
                    thread::sleep(RETRY_PAUSE);
                }
                Some(Refusal::Plan) => {
                    bail!(
                        ErrorKind::Mismatch.says(format!(
                            "the server at {} now runs another plan; connect again",
                            self.address
                        ))
                    )
                }
                _ => return outcome,
            }
        }
    }

    /// Publishes the statistics of the last phase, and drops a client that is broken or has no inputs left.
    fn update_status(&mut self) {
        let Some(client) = &self.client else { return };
        if !client.is_broken() {
            *lock(&self.status) = Status::of(client, self.earlier.as_ref());
        }
        if client.is_broken() || client.inputs_left() == 0 {
            self.hang_up();
        }
    }

    fn hang_up(&mut self) {
        let mut status = lock(&self.status);
        (self.client, self.earlier, status.prepared) = (None, Some(status.stats.clone()), 0);
    }
}
