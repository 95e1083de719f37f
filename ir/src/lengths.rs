//! The lengths of a plan that takes tokens.
//!
//! At each length it is a plan of its own, with its own identity. So a client picks a length by the
//! plan that it names in the handshake, and all else knows of one program at a time.

use crate::format::OutputFormat;
use crate::plan::Plan;
use crate::program::Program;
use crate::shorter::Shorter;
use anyhow::{Context, Result};
use std::borrow::Cow;
use std::str::FromStr;
use ufo_io::ErrorKind;

/// The number of tokens that a text is padded to. The server sees it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Length {
    /// The plan's longest, which shows nothing of the text.
    #[default]
    Longest,
    /// The plan's shortest that holds every text of the call.
    Shortest,
    Tokens(usize),
}

impl FromStr for Length {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        match text {
            "longest" => Ok(Self::Longest),
            "shortest" => Ok(Self::Shortest),
            _ => text.parse().map(Self::Tokens).or(Err("expected a number of tokens, or shortest")),
        }
    }
}

impl Plan {
    /// The numbers of tokens that the plan can run at, in ascending order. Empty if it takes no tokens.
    pub fn lengths(&self) -> Vec<usize> {
        self.shorter.iter().map(|shorter| shorter.length).chain(self.input.length()).collect()
    }

    /// The plan without its lengths above `length`. It runs with the same weights, and on the same server.
    pub fn at_length(&self, length: usize) -> Result<Self> {
        if self.input.length() == Some(length) {
            return Ok(self.clone());
        }
        let place = self.shorter.iter().position(|shorter| shorter.length == length);
        place.map(|place| self.at_shorter(place)).with_context(|| self.lacks(&length.to_string()))
    }

    /// The plan at `length`, for inputs of up to `needed` tokens.
    #[doc(hidden)]
    pub fn for_length(&self, length: Length, needed: usize) -> Result<Cow<'_, Self>> {
        let lengths = self.lengths();
        let chosen = match length {
            Length::Longest => return Ok(Cow::Borrowed(self)),
            Length::Tokens(count) => count,
            Length::Shortest => {
                let fitting = lengths.iter().find(|&&length| length >= needed);
                *fitting.or(lengths.last()).with_context(|| self.lacks("shortest"))?
            }
        };
        if lengths.last() == Some(&chosen) {
            Ok(Cow::Borrowed(self))
        } else {
            self.at_length(chosen).map(Cow::Owned)
        }
    }

    /// The plan at each of its lengths, from the shortest on; or the plan alone.
    #[doc(hidden)]
    pub fn at_each_length(&self) -> impl Iterator<Item = Cow<'_, Self>> {
        (0..self.shorter.len()).map(|place| Cow::Owned(self.at_shorter(place))).chain([Cow::Borrowed(self)])
    }

    /// The outputs at `length`, if that is one of the shorter ones, and otherwise the plan's own.
    #[doc(hidden)]
    pub fn outputs_at(&self, length: Option<usize>) -> &[OutputFormat] {
        let shorter = self.shorter.iter().find(|shorter| Some(shorter.length) == length);
        shorter.map_or(&self.outputs, |shorter| &shorter.outputs)
    }

    /// Adds `other`, which is the same model at a shorter length.
    #[doc(hidden)]
    pub fn add_length(&mut self, length: usize, other: Self) {
        let Self { program: Program { nodes }, prefix, outputs, has_range_flag, ot, .. } = other;
        self.shorter.push(Shorter { length, nodes, prefix, outputs, has_range_flag, ot });
        self.shorter.sort_by_key(|shorter| shorter.length);
    }

    fn at_shorter(&self, place: usize) -> Self {
        let Shorter { length, nodes, prefix, outputs, has_range_flag, ot } = self.shorter[place].clone();
        Self {
            program: Program { nodes },
            input: self.input.at_length(length),
            prefix,
            outputs,
            has_range_flag,
            labels: self.labels.clone(),
            ot,
            network: self.network,
            shorter: self.shorter[..place].to_vec(),
            former_ids: Vec::new(),
        }
    }

    fn lacks(&self, length: &str) -> ufo_io::Failure {
        let lengths = Vec::from_iter(self.lengths().iter().map(usize::to_string)).join(", ");
        ErrorKind::Input.says(if lengths.is_empty() {
            "the plan takes no tokens, so it has no lengths; leave --length out".into()
        } else {
            format!(
                "the plan has no length {length}; give --length one of {lengths}, or compile with --lengths"
            )
        })
    }
}
