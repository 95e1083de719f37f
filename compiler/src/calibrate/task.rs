//! Whether a model classifies. ONNX does not say, so it is decided here, from the evidence.

use crate::frontend::float::Graph;
use crate::options::Reveal;
use ufo_io::data::Dataset;
use ufo_ir::format::{OutputFormat, Tail};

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
    pub fn of(graph: &Graph, data: Option<&Dataset>, names: &[String], reveal: Reveal) -> Self {
        let has_softmax = matches!(graph.outputs[0].1.tail, Tail::Softmax { .. } | Tail::LogSoftmax { .. });
        let told = !names.is_empty() || reveal == Reveal::Label || has_softmax;
        match graph.outputs[0].1.holds_scores() {
            true if told || data.is_some_and(|data| Self::has_classes(graph, data)) => Self::Classes,
            true => Self::Unknown,
            false => Self::Values,
        }
    }

    /// Whether `data` has labels, and they are the model's classes.
    pub fn has_classes(graph: &Graph, data: &Dataset) -> bool {
        graph
            .classes()
            .zip(data.labels())
            .is_some_and(|(classes, labels)| labels.iter().all(|&label| label < classes))
    }

    /// Whether the first output is judged as class scores, and not column by column. Among the many
    /// scores of a large classifier, some hardly move.
    pub fn judges_scores(self, graph: &Graph) -> bool {
        self == Self::Classes
            || self == Self::Unknown
                && is_long_vector(&graph.outputs[0].1)
                && graph.outputs[0].1.units.is_empty()
    }
}

pub fn is_long_vector(format: &OutputFormat) -> bool {
    format.holds_scores() && format.dims.iter().product::<usize>() > 32
}
