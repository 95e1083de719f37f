//! The thread behind a connection that stays: it prepares in the background, and connects again when it has to.
//!
//! What is prepared belongs to one [`Client`] and is dropped with it, so nothing is used twice.

use super::deviation::Deviation;
use super::dial::{Dialling, Patience, RETRY_PAUSE};
use super::{Client, ClientOptions, Stats};
use crate::net::{Abort, is_closed};
use anyhow::Result;
use std::sync::mpsc::{Receiver, RecvTimeoutError, Sender};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::thread;
use std::time::Duration;
use ufo_core::endpoint::Refusal;
use ufo_ir::plan::Revealed;
use ufo_ir::{Inputs, Length, Plan, Tally};

/// An offline phase occupies the connection, so while some are in stock the next waits for a burst of calls to end.
const QUIET: Duration = Duration::from_millis(100);
/// Connections that one batch may lose.
const ATTEMPTS: usize = 3;

pub struct Job {
    pub inputs: Inputs,
    pub length: Option<usize>,
    pub tally: Tally,
    pub reply: Sender<(Vec<Batch>, Result<()>)>,
}

/// The caller's thread decodes these, so that the connection's next step does not wait for that.
pub struct Batch {
    /// An upgrade may come between two batches of one call.
    pub plan: Arc<Plan>,
    /// Each with how many of its input's elements were clamped.
    pub revealed: Vec<(Revealed, usize)>,
}

pub struct Status {
    pub plan: Arc<Plan>,
    pub stats: Stats,
    pub prepared: usize,
    pub round_trip: Duration,
}

impl Status {
    fn of(plan: &Arc<Plan>, client: &Client, earlier: Option<&Stats>) -> Self {
        let stats = earlier.into_iter().fold(client.stats(), Stats::after);
        Self { plan: Arc::clone(plan), stats, prepared: client.prepared(), round_trip: client.round_trip() }
    }
}

pub fn lock(status: &Mutex<Status>) -> MutexGuard<'_, Status> {
    status.lock().unwrap_or_else(PoisonError::into_inner)
}

pub struct Worker {
    address: String,
    plan: Arc<Plan>,
    /// Whether the server may replace the plan by one that reads and answers alike.
    follows: bool,
    options: ClientOptions,
    /// What was asked for at the start, which is also the most that a later plan is cut to.
    longest: Length,
    ahead: usize,
    /// Only a call connects again, so an idle client neither holds a slot for ever nor spends its quota.
    client: Option<Client>,
    /// Of the clients before this one.
    earlier: Option<Stats>,
    deviation: Deviation,
    pub status: Arc<Mutex<Status>>,
}

impl Worker {
    /// Runs set-up.
    pub fn connect(
        address: &str,
        (plan, follows): (Plan, bool),
        options: ClientOptions,
        ahead: usize,
    ) -> Result<Self> {
        let (address, mut plan, longest) = (address.to_owned(), Arc::new(plan), options.length);
        let (dialling, patience) =
            (Dialling { address: &address, options: &options, longest, follows }, Patience::None);
        let client = dialling.connect(&mut plan, patience)?;
        let status = Arc::new(Mutex::new(Status::of(&plan, &client, None)));
        let (client, deviation) = (Some(client), Deviation::default());
        Ok(Self { address, plan, follows, options, longest, ahead, client, earlier: None, deviation, status })
    }

    pub fn run(mut self, jobs: &Receiver<Job>) {
        let mut pause = Duration::ZERO;
        loop {
            let is_short = |client: &Client| {
                client.prepared() < self.ahead.min(client.capacity()).min(client.inputs_left())
            };
            let wait = match self.client.as_ref().filter(|client| is_short(client)).map(Client::prepared) {
                None => Duration::MAX,
                Some(0) => Duration::ZERO,
                Some(_) => pause,
            };
            pause = match jobs.recv_timeout(wait) {
                Ok(job) => {
                    let mut answers = Vec::new();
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

    fn answer(&mut self, inputs: &Inputs, tally: &Tally, answers: &mut Vec<Batch>) -> Result<()> {
        self.deviation.check()?;
        if self.client.as_mut().is_some_and(Client::has_ended) {
            self.hang_up();
        }
        let mut attempts = 1;
        tally.add(0)?;
        while answered(answers) < inputs.count() {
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
    fn answer_batch(&mut self, inputs: &Inputs, answers: &mut Vec<Batch>, tally: &Tally) -> Result<usize> {
        let client = self.client.take().map_or_else(|| self.connect_again(tally), Ok)?;
        let client = self.client.insert(client);
        let (first, left) = (answered(answers), client.queries_left());
        if (inputs.count() - first) as u64 > left {
            return Err(Refusal::Quota { left }.into());
        }
        let revealed =
            client.reveal(&inputs.rows(first..first + client.capacity().min(client.inputs_left()))?)?;
        answers.push(Batch { plan: Arc::clone(&self.plan), revealed });
        Ok(answered(answers) - first)
    }

    fn connect_again(&mut self, tally: &Tally) -> Result<Client> {
        let Self { address, options, longest, follows, plan, .. } = self;
        Dialling { address, options, longest: *longest, follows: *follows }
            .connect(plan, Patience::While(tally))
    }

    /// Publishes the statistics of the last phase, and drops a client that is broken or has no inputs left.
    fn update_status(&mut self) {
        let Some(client) = &self.client else { return };
        if !client.is_broken() {
            *lock(&self.status) = Status::of(&self.plan, client, self.earlier.as_ref());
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

fn answered(batches: &[Batch]) -> usize {
    batches.iter().map(|batch| batch.revealed.len()).sum()
}
