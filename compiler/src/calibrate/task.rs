//! Whether a model classifies. ONNX does not say, so it is decided here, from the evidence.

use crate::frontend::float::Graph;
use crate::options::{Options, Reveal};
use ufo_io::data::Dataset;

/// What the first output holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Task {
    /// One score per class.
    Classes,
    /// A vector, and nothing says whether its elements are scores.
    Unknown,
    /// Anything else.
    Values,
}

impl Task {
    /// `names` are the classes' names, if the user gave any.
    pub fn of(graph: &Graph, data: Option<&Dataset>, names: &[String], options: &Options) -> Self {
        let told = !names.is_empty() || options.reveal == Reveal::Label;
        match graph.outputs[0].1.holds_scores() {
            true if told || data.is_some_and(|data| Self::has_classes(graph, data)) => Self::Classes,
            true => Self::Unknown,
            false => Self::Values,
        }
    }

    /// Whether `data` has labels, and they are the model's classes.
    pub fn has_classes(graph: &Graph, data: &Dataset) -> bool {
        let output = &graph.outputs[0].1;
        let is_class = |label: &usize| *label < output.dims.iter().product();
        output.holds_scores() && data.labels().is_some_and(|labels| labels.iter().all(is_class))
    }

    pub fn may_classify(self) -> bool {
        self != Self::Values
    }
}
