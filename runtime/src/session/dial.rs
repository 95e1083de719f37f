//! Getting a connection from a server that may be busy, or may have been upgraded.

use super::{Client, ClientOptions};
use anyhow::{Context, Result, bail, ensure};
use std::sync::Arc;
use std::time::{Duration, Instant};
use ufo_core::endpoint::Refusal;
use ufo_io::{ErrorKind, Failure};
use ufo_ir::{Length, Plan, Tally};

pub const RETRY_PAUSE: Duration = Duration::from_millis(100);

pub struct Dialling<'a> {
    pub address: &'a str,
    pub options: &'a ClientOptions,
    /// What a downloaded plan is cut to.
    pub longest: Length,
    /// Whether the plan was the server's, and so may be replaced by one that reads and answers alike.
    pub follows: bool,
}

/// With a server that is busy.
#[derive(Clone, Copy)]
pub enum Patience<'a> {
    None,
    /// A client that had a slot waits for one as for an absent server, unless its call is cancelled.
    While(&'a Tally),
}

impl Dialling<'_> {
    /// Replaces `plan` if it follows the server to another.
    pub fn connect(&self, plan: &mut Arc<Plan>, patience: Patience) -> Result<Client> {
        let (start, mut refusals) = (Instant::now(), 0u32);
        loop {
            let outcome = Client::connect(self.address, Plan::clone(plan), self.options);
            let has_time = start.elapsed() < self.options.timeout;
            match (outcome.as_ref().err().and_then(Failure::original), patience) {
                (Some(Refusal::Busy | Refusal::Share { .. } | Refusal::Store), Patience::While(tally))
                    if has_time =>
                {
                    tally.add(0)?;
                    std::thread::sleep(RETRY_PAUSE);
                }
                (Some(Refusal::Plan), _) if self.follows && (has_time || refusals == 0) => {
                    // Behind a balancer, the servers have different plans for a while. Trying each plan more and
                    // more often gets past any order in which it takes them.
                    refusals += 1;
                    if refusals.is_power_of_two() {
                        *plan = Arc::new(self.successor(plan)?);
                    }
                    std::thread::sleep(RETRY_PAUSE * u32::from(refusals > 3));
                }
                (Some(Refusal::Plan), Patience::While(_)) => bail!(self.changed("")),
                _ => return outcome,
            }
        }
    }

    fn successor(&self, plan: &Plan) -> Result<Plan> {
        let options = ClientOptions { length: self.longest, ..self.options.clone() };
        let next = match Client::fetch_plan(self.address, &options) {
            Err(error) if matches!(ErrorKind::of(&error), ErrorKind::Model | ErrorKind::Input) => {
                Err(error).context(self.changed(", which this client cannot take"))?
            }
            other => other?,
        };
        ensure!(
            next.has_interface_of(plan),
            self.changed(", with other inputs, outputs, labels or tokenizer")
        );
        Ok(next)
    }

    fn changed(&self, how: &str) -> Failure {
        ErrorKind::Mismatch
            .says(format!("the server at {} now runs another plan{how}; connect again", self.address))
    }
}
