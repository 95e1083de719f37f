//! What the model gives, in the terms of its ONNX file. All of it is public.

use serde::{Deserialize, Serialize};
use ufo_io::Units;

/// One of the model's outputs.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct OutputFormat {
    pub name: String,
    /// One inference's shape in the model's own layout, without the batch axis.
    pub dims: Vec<usize>,
    pub tail: Tail,
    pub units: Units,
}

impl OutputFormat {
    pub fn new(name: &str, dims: Vec<usize>, tail: Tail) -> Self {
        Self { name: name.into(), dims, tail, units: Units::default() }
    }

    /// From what the network computes to what the model gives.
    pub fn finish(&self, values: &mut [f32]) {
        self.units.restore(values);
        self.tail.apply(values);
    }

    /// Whether this is one score per class.
    pub fn holds_scores(&self) -> bool {
        self.dims.iter().filter(|&&dim| dim > 1).count() == 1
    }
}

/// A last step that the client takes in the clear. A softmax views the output as
/// `[outer, size, inner]` and normalizes along the middle axis.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Tail {
    None,
    Sigmoid,
    Softmax { size: usize, inner: usize },
    LogSoftmax { size: usize, inner: usize },
}

impl Tail {
    pub fn apply(self, values: &mut [f32]) {
        let (size, inner) = match self {
            Self::None => return,
            Self::Sigmoid => return values.iter_mut().for_each(|x| *x = 1.0 / (1.0 + (-*x).exp())),
            Self::Softmax { size, inner } | Self::LogSoftmax { size, inner } => (size, inner),
        };
        for slab in values.chunks_exact_mut(size * inner) {
            for start in 0..inner {
                let lane = || slab[start..].iter().step_by(inner);
                let top = lane().copied().fold(f32::NEG_INFINITY, f32::max);
                let log_sum = lane().map(|x| (x - top).exp()).sum::<f32>().ln();
                for x in slab[start..].iter_mut().step_by(inner) {
                    let log = *x - top - log_sum;
                    *x = if matches!(self, Self::Softmax { .. }) { log.exp() } else { log };
                }
            }
        }
    }
}
