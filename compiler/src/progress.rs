//! How far a compilation has got, for another thread to show; and a way to stop it.

use anyhow::{Result, ensure};
use std::collections::{HashMap, VecDeque};
use std::fmt;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};
use ufo_io::{Note, stderr};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) enum Step {
    #[default]
    Import,
    Float,
    Quantize,
    Sensitivity,
    Profile,
    Judge,
    Data,
    Epoch,
    Assemble,
}

impl Step {
    /// What it is called, and its usual length beside the others.
    fn traits(self) -> (&'static str, f64) {
        match self {
            Self::Import => ("reading the model", 0.2),
            Self::Float => ("running the float model", 0.8),
            Self::Quantize => ("quantizing", 1.0),
            Self::Sensitivity => ("measuring sensitivity", 0.4),
            Self::Profile => ("weighing widths", 1.2),
            Self::Judge => ("running the plan", 0.5),
            Self::Data => ("reading the data", 0.1),
            Self::Epoch => ("training", 10.0),
            Self::Assemble => ("choosing protocols", 0.3),
        }
    }
}

/// A handle on a running compilation. Its clones share one state.
#[derive(Clone, Debug, Default)]
pub struct Progress(Arc<Mutex<State>>);

#[derive(Debug, Default)]
struct State {
    step: Step,
    number: usize,
    began: Option<Instant>,
    done: usize,
    length: usize,
    ahead: VecDeque<Step>,
    /// How long each kind of step last took.
    seconds: HashMap<Step, f64>,
    /// Lines that wait for a display, if there is one.
    messages: Option<Vec<Note>>,
    cancelled: bool,
}

/// Where a compilation stands. It prints as one line.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Status {
    pub task: &'static str,
    /// From one. A search may take a few steps more or fewer than it expects.
    pub step: usize,
    pub steps: usize,
    /// Of this step, from 0 to 1.
    pub share: f64,
    /// An estimate for all steps, once there is something to go by.
    pub left: Option<Duration>,
}

impl fmt::Display for Status {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "step {} of {}: {}, {:.0}%", self.step, self.steps, self.task, 100.0 * self.share)?;
        match self.left.map(|left| left.as_secs()) {
            None => Ok(()),
            Some(seconds @ ..100) => write!(f, "; about {} s left", seconds + 1),
            Some(seconds) => write!(f, "; about {} min left", (seconds + 30) / 60),
        }
    }
}

impl Progress {
    /// For a caller that shows it. Lines that would go to stderr then wait for [`Self::messages`].
    pub fn watched() -> Self {
        Self(Arc::new(Mutex::new(State { messages: Some(Vec::new()), ..State::default() })))
    }

    pub fn status(&self) -> Status {
        let state = self.state();
        let share = (state.done.saturating_sub(1) as f64 / state.length.max(1) as f64).min(1.0);
        let mut seconds = state.seconds.clone();
        if let Some(began) = state.began.filter(|_| share > 0.1) {
            seconds.insert(state.step, began.elapsed().as_secs_f64() / share);
        }
        seconds.remove(&Step::Import);
        let unit = seconds.values().sum::<f64>() / seconds.keys().map(|step| step.traits().1).sum::<f64>();
        let length = |step: &Step| seconds.get(step).copied().unwrap_or(unit * step.traits().1);
        let left = (1.0 - share) * length(&state.step) + state.ahead.iter().map(length).sum::<f64>();
        let step = state.number.max(1);
        Status {
            task: state.step.traits().0,
            step,
            steps: step + state.ahead.len(),
            share,
            left: Duration::try_from_secs_f64(left).ok(),
        }
    }

    /// The lines since the last call, such as each epoch's result.
    pub fn messages(&self) -> Vec<String> {
        self.messages_with_levels().iter().map(Note::listed).collect()
    }

    /// As [`Self::messages`], each with its level. Call one of the two.
    pub fn messages_with_levels(&self) -> Vec<Note> {
        self.state().messages.as_mut().map(std::mem::take).unwrap_or_default()
    }

    /// Makes the compilation fail soon.
    pub fn cancel(&self) {
        self.state().cancelled = true;
    }

    pub(crate) fn expect(&self, steps: &[Step]) {
        self.state().ahead = steps.iter().copied().collect();
    }

    /// Steps that were expected before this one are dropped, unless the last stage would go with them.
    pub(crate) fn begin(&self, step: Step, length: usize) {
        let state = &mut *self.state();
        state.seconds.extend(state.began.map(|began| (state.step, began.elapsed().as_secs_f64())));
        let stage = state.ahead.iter().position(|&later| later == Step::Assemble).unwrap_or(usize::MAX);
        if let Some(place) =
            state.ahead.iter().position(|&later| later == step).filter(|&place| place <= stage)
        {
            state.ahead.drain(..=place);
        }
        (state.step, state.number, state.began, state.done, state.length) =
            (step, state.number + 1, Some(Instant::now()), 0, length);
    }

    /// Call it before each part of the step.
    pub(crate) fn advance(&self) -> Result<()> {
        self.state().done += 1;
        self.check()
    }

    pub(crate) fn check(&self) -> Result<()> {
        ensure!(!self.state().cancelled, "the compilation was cancelled");
        Ok(())
    }

    pub(crate) fn say(&self, note: Note) {
        match &mut self.state().messages {
            Some(messages) => messages.push(note),
            None => stderr::tell(note.listed()),
        }
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn steps_are_counted_as_a_search_runs_long_or_short() {
        let (progress, mut seen) = (Progress::watched(), Vec::new());
        progress.expect(&[
            Step::Quantize,
            Step::Judge,
            Step::Quantize,
            Step::Judge,
            Step::Assemble,
            Step::Judge,
        ]);
        for step in [Step::Quantize, Step::Judge, Step::Float, Step::Assemble] {
            progress.begin(step, 4);
            (0..2).for_each(|_| progress.advance().unwrap());
            seen.push((progress.status().step, progress.status().steps));
        }
        assert_eq!(seen, [(1, 6), (2, 6), (3, 7), (4, 5)]);
        assert!(progress.status().to_string().starts_with("step 4 of 5: choosing protocols, 25%; about"));
        progress.cancel();
        assert!(progress.advance().is_err());
    }
}
