//! The online phase. Every node of every inference in a batch starts as soon as its operands are
//! there, so all that do not depend on each other share their rounds.

use super::step::{Material, Shares, Step};
use super::{Model, Party};
use crate::channel::Channel;
use crate::protocol::{Link, Mailbox};
use anyhow::{Context, Result};
use std::collections::BTreeSet;
use std::pin::Pin;
use std::rc::Rc;
use std::task::{self, Poll, Waker};
use ufo_ir::clear;
use ufo_ir::cost::Trips;
use ufo_ir::program::Value;

enum State<'a> {
    Waiting(Box<Material>),
    Running(Pin<Box<dyn Future<Output = Result<Vec<u64>>> + 'a>>),
    /// With the number of uses to come; the shares are dropped after the last.
    Done(Shares, usize),
}

pub async fn run(
    party: &mut Party,
    channel: &mut Channel,
    model: Model<'_>,
    batch: Vec<(Vec<u64>, Vec<Material>)>,
) -> Result<Vec<Vec<Vec<i64>>>> {
    let (program, mailbox) = (&model.plan.program, Mailbox::default());
    let (steps, users): (Vec<Step>, _) = (model.steps().collect(), program.users());
    let links: Vec<Link> = steps.iter().map(|_| Link::new(party.role, party.threads, &mailbox)).collect();
    let place = |step: &Step| format!("in the online phase, at {step}");
    let start = |(input, materials): (Vec<u64>, Vec<Material>)| {
        let later = materials.into_iter().skip(1).map(|material| State::Waiting(Box::new(material)));
        [State::Done(Rc::new(input), users[0].len())].into_iter().chain(later).collect()
    };
    let mut inferences: Vec<Vec<State>> = batch.into_iter().map(start).collect();
    // Per inference, the nodes that run, or that have just got an operand.
    let mut active = vec![BTreeSet::from_iter(users[0].iter().copied()); inferences.len()];
    let mut trips = Trips::default();
    loop {
        let mut waiting = None;
        for (states, active) in inferences.iter_mut().zip(&mut active) {
            let mut due = std::mem::take(active);
            while let Some(value) = due.pop_first() {
                let (step, users) = (&steps[value.index()], &users[value.index()]);
                advance(states, step, &links[value.index()], users.len()).with_context(|| place(step))?;
                match states[value.index()] {
                    State::Waiting(_) => (),
                    State::Running(_) => {
                        active.insert(value);
                        waiting.get_or_insert(step);
                    }
                    State::Done(..) => due.extend(users),
                }
            }
        }
        let Some(step) = waiting else { break };
        trips = trips.after(mailbox.deliver(party.role, channel).await.with_context(|| place(step))?);
    }
    party.node_bytes.iter_mut().zip(&links).for_each(|(bytes, link)| bytes.online += link.bytes());
    party.online_rounds += trips.count();
    let outputs = |states: &Vec<State>| {
        let output = |value: Value| {
            let State::Done(words, _) = &states[value.index()] else { unreachable!("every node has run") };
            let mut integers = bytemuck::cast_slice(words).to_vec();
            clear::reduce(&program[value], &mut integers);
            integers
        };
        program.outputs().map(output).collect()
    };
    Ok(inferences.iter().map(outputs).collect())
}

/// Starts the node if it can start, and runs it until it needs a round.
fn advance<'a>(states: &mut [State<'a>], step: &'a Step, link: &'a Link, uses: usize) -> Result<()> {
    let (earlier, later) = states.split_at_mut(step.value.index());
    let state = &mut later[0];
    let done = |operand: &Value| matches!(earlier[operand.index()], State::Done(..));
    if matches!(state, State::Waiting(_))
        && step.node.operands.iter().all(done)
        && let State::Waiting(material) = std::mem::replace(state, State::Done(Shares::default(), 0))
    {
        let operands: Vec<Shares> =
            step.node.operands.iter().map(|operand| take(&mut earlier[operand.index()])).collect();
        *state = State::Running(Box::pin(step.run(link, *material, operands)));
    }
    if let State::Running(future) = state
        && let Poll::Ready(shares) = future.as_mut().poll(&mut task::Context::from_waker(Waker::noop()))
    {
        *state = State::Done(Rc::new(shares?), uses);
    }
    Ok(())
}

fn take(state: &mut State) -> Shares {
    let State::Done(shares, uses) = state else { unreachable!("operands are done first") };
    *uses -= 1;
    if *uses == 0 { std::mem::take(shares) } else { Rc::clone(shares) }
}
