//! A client that stays, as its caller sees it.

use super::worker::{Job, Status, Worker, lock};
use super::{Client, ClientOptions, Stats};
use crate::net::Abort;
use anyhow::{Context, Result};
use std::sync::mpsc::{self, Sender};
use std::sync::{Arc, Mutex};
use std::thread::{self, JoinHandle};
use ufo_ir::{Answers, Inputs, Length, Plan, Tally};

const GONE: &str = "the connection's thread hit a bug in UFO; please report it";

/// Takes any number of inputs over any time, from any thread. It outlives a server's idle timeout and
/// its restart.
pub struct Connection {
    plan: Arc<Plan>,
    jobs: Sender<Job>,
    status: Arc<Mutex<Status>>,
    worker: JoinHandle<()>,
    abort: Abort,
}

impl Connection {
    /// Connects to `HOST:PORT` and runs set-up. It then keeps `ahead` inferences prepared, or as many as
    /// [`Client::capacity`] allows; each counts as a query, used or not. `options.inferences` is ignored.
    pub fn open(address: &str, plan: Plan, options: &ClientOptions, ahead: usize) -> Result<Self> {
        Self::start(address, (options.restrict(plan)?, false), options, ahead)
    }

    /// As [`Self::open`], with the server's plan. If the server is upgraded, it follows to the new plan, provided that
    /// this has the same inputs, outputs, labels and tokenizer, and keeps to the options' limits on its costs.
    pub fn follow(address: &str, options: &ClientOptions, ahead: usize) -> Result<Self> {
        Self::start(address, (Client::fetch_plan(address, options)?, true), options, ahead)
    }

    fn start(address: &str, plan: (Plan, bool), options: &ClientOptions, ahead: usize) -> Result<Self> {
        let abort = Abort::default();
        let options = ClientOptions {
            inferences: 1,
            pauses: true,
            stays: true,
            abort: Some(abort.clone()),
            ..options.clone()
        };
        let (worker, (jobs, queue)) = (Worker::connect(address, plan, options, ahead)?, mpsc::channel());
        let status = Arc::clone(&worker.status);
        let plan = Arc::clone(&lock(&status).plan);
        let worker = thread::Builder::new().spawn(move || worker.run(&queue))?;
        Ok(Self { plan, jobs, status, worker, abort })
    }

    /// The plan that it began with. Inputs are read and answers are written for it, also after an upgrade.
    pub fn plan(&self) -> &Plan {
        &self.plan
    }

    /// The plan of its latest connection.
    pub fn current_plan(&self) -> Arc<Plan> {
        Arc::clone(&lock(&self.status).plan)
    }

    /// As [`Client::link_advice`].
    pub fn link_advice(&self) -> Option<String> {
        let round_trip = lock(&self.status).round_trip;
        ufo_ir::cost::link_advice(&self.current_plan(), round_trip.as_secs_f64() * 1e3)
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
        let length = plan.input.length();
        self.jobs.send(Job { inputs, length, tally: tally.clone(), reply }).ok().context(GONE)?;
        let (batches, outcome) = replies.recv().context(GONE)?;
        answers.length = length;
        for batch in batches {
            let plan = batch.plan.for_length(length.map_or(Length::Longest, Length::Tokens), 0)?;
            batch.revealed.into_iter().for_each(|row| answers.decode(&plan, row));
        }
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
