//! What every step of one compilation reads.

use super::cache::TrialCache;
use super::mode::Mode;
use super::partition::Partition;
use crate::backend::assemble::Target;
use crate::backend::tune::Tuning;
use crate::calibrate::Task;
use crate::calibrate::samples::Samples;
use crate::frontend::float::Graph;
use crate::options::Options;

#[derive(Clone, Copy)]
pub struct Job<'a> {
    pub graph: &'a Graph,
    pub partition: &'a Partition,
    pub samples: &'a Samples,
    pub labels: &'a [String],
    pub options: &'a Options,
    pub mode: Mode,
    pub task: Task,
    /// Only a search has one.
    pub cache: Option<&'a TrialCache>,
}

impl<'a> Job<'a> {
    /// What the finished plan is assembled for.
    pub fn target(self) -> Target<'a> {
        let Self { graph, labels, options, mode, .. } = self;
        Target { graph, labels, options, time_slacks: mode.time_slacks() }
    }

    /// What a trial is assembled for: the fewest bytes that the mode allows.
    pub fn trial_target(self) -> Target<'a> {
        let slacks = self.mode.time_slacks();
        Target { time_slacks: &slacks[slacks.len() - 1..], ..self.target() }
    }

    /// How layers are priced while their widths are chosen.
    pub fn tuning(self) -> Tuning {
        Tuning::new(self.options, self.trial_target().time_slacks[0])
    }
}
