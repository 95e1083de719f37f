//! What the model gives, in the terms of its ONNX file. All of it is public.

use serde::{Deserialize, Serialize};
use ufo_io::{Units, float};

/// One of the model's outputs.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct OutputFormat {
    pub name: String,
    /// One inference's shape in the model's own layout, without the batch axis.
    pub dims: Vec<usize>,
    pub tail: Tail,
    pub units: Units,
    /// What the model gives in place of an index.
    pub classes: Classes,
    /// Whether its first axis runs over the input's tokens.
    pub is_per_token: bool,
}

/// The labels of a classifier's classes, by index.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub enum Classes {
    #[default]
    Indices,
    Numbers(Vec<i64>),
    Names(Vec<String>),
}

impl Classes {
    #[expect(clippy::len_without_is_empty, reason = "a match says that more plainly")]
    pub fn len(&self) -> usize {
        match self {
            Self::Indices => 0,
            Self::Numbers(numbers) => numbers.len(),
            Self::Names(names) => names.len(),
        }
    }

    pub fn names(&self) -> Vec<String> {
        match self {
            Self::Indices => Vec::new(),
            Self::Numbers(numbers) => numbers.iter().map(i64::to_string).collect(),
            Self::Names(names) => names.clone(),
        }
    }
}

impl OutputFormat {
    pub fn new(name: &str, dims: Vec<usize>, tail: Tail) -> Self {
        Self {
            name: name.into(),
            dims,
            tail,
            units: Units::default(),
            classes: Classes::Indices,
            is_per_token: false,
        }
    }

    /// From what the network computes to what the model gives.
    pub fn finish(&self, values: &mut Vec<f32>) {
        self.units.restore(values);
        self.tail.apply(values);
        if let Tail::ArgMax { size, .. } = self.tail {
            *values =
                values.chunks_exact(size).map(|scores| self.tail.index(top_class(scores)) as f32).collect();
        }
        if let Tail::TopK { size, count } = self.tail {
            *values = values
                .chunks_exact(size)
                .flat_map(|scores| ranking(scores).into_iter().take(count))
                .map(|at| at as f32)
                .collect();
        }
    }

    /// What a per-token output holds for one token. Any other output is as it is.
    pub fn of_token(&self) -> Self {
        if !self.is_per_token {
            return self.clone();
        }
        let dims = self.dims[1..].to_vec();
        let tail = match self.tail {
            // One that runs across the tokens.
            Tail::Softmax { size, inner } | Tail::LogSoftmax { size, inner }
                if size * inner > dims.iter().product() =>
            {
                Tail::None
            }
            tail => tail,
        };
        Self { dims, tail, is_per_token: false, ..self.clone() }
    }

    /// Sets a per-token output to zero where a position is not `real`.
    pub fn clear_padding(&self, values: &mut [f32], real: &[bool]) {
        let width = values.len().checked_div(real.len()).filter(|&width| width > 0 && self.is_per_token);
        for (values, &is_real) in width.map(|width| values.chunks_mut(width)).into_iter().flatten().zip(real)
        {
            // The text's length is a secret, so no branch depends on it.
            let kept = u32::from(is_real).wrapping_neg();
            values.iter_mut().for_each(|x| *x = f32::from_bits(x.to_bits() & kept));
        }
    }

    /// Whether this is the one index of a class.
    pub fn holds_class(&self) -> bool {
        self.tail.is_index() && self.dims.iter().all(|&dim| dim == 1)
    }

    /// The class that the finished `values` name, or score highest.
    pub fn class(&self, values: &[f32]) -> usize {
        if self.holds_class() { values[0] as usize } else { top_class(values) }
    }

    /// Whether this is one score per class.
    pub fn holds_scores(&self) -> bool {
        !self.tail.is_discrete()
            && !self.is_per_token
            && self.dims.iter().filter(|&&dim| dim > 1).count() == 1
    }
}

/// A last step that the client takes in the clear. A softmax views the output as
/// `[outer, size, inner]` and normalizes along the middle axis.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Tail {
    None,
    Sigmoid,
    Softmax {
        size: usize,
        inner: usize,
    },
    LogSoftmax {
        size: usize,
        inner: usize,
    },
    /// The place of the first largest in each run of `size`, which may stand `reversed`. This one
    /// the parties take together, so that the client learns only its result.
    ArgMax {
        size: usize,
        reversed: bool,
    },
    /// The same for the places of the `count` largest, the best first.
    TopK {
        size: usize,
        count: usize,
    },
    /// The network gives 0 or 1, at some scale.
    Boolean,
}

/// The indices from the largest score to the least, and of equal ones the first first.
pub fn ranking(scores: &[f32]) -> Vec<usize> {
    let mut order = Vec::from_iter(0..scores.len());
    order.sort_by(|&a, &b| scores[b].total_cmp(&scores[a]));
    order
}

/// The index of the first largest score.
pub fn top_class(scores: &[f32]) -> usize {
    (0..scores.len()).fold(0, |best, at| if scores[at] > scores[best] { at } else { best })
}

impl Tail {
    pub fn is_index(self) -> bool {
        matches!(self, Self::ArgMax { .. } | Self::TopK { .. })
    }

    /// Whether an element is either right or wrong.
    pub fn is_discrete(self) -> bool {
        self.is_index() || self == Self::Boolean
    }

    /// The model's index for a `place` among the scores.
    pub fn index(self, place: usize) -> usize {
        if let Self::ArgMax { size, reversed: true } = self {
            size.wrapping_sub(place.wrapping_add(1))
        } else {
            place
        }
    }

    /// The steps that keep the number of elements, in a time that does not depend on their values.
    pub fn apply(self, values: &mut [f32]) {
        let (size, inner) = match self {
            Self::None | Self::ArgMax { .. } | Self::TopK { .. } => return,
            Self::Boolean => return values.iter_mut().for_each(|x| *x = u8::from(*x > 0.5).into()),
            Self::Sigmoid => return values.iter_mut().for_each(|x| *x = float::sigmoid(*x)),
            Self::Softmax { size, inner } | Self::LogSoftmax { size, inner } => (size, inner),
        };
        for slab in values.chunks_exact_mut(size * inner) {
            for start in 0..inner {
                let lane = || slab[start..].iter().step_by(inner);
                let top = lane().copied().fold(f32::NEG_INFINITY, f32::max);
                let log_sum = float::ln(lane().map(|&x| float::normal_exp(float::difference(x, top))).sum());
                for x in slab[start..].iter_mut().step_by(inner) {
                    let log = float::difference(float::difference(*x, top), log_sum);
                    *x = if matches!(self, Self::Softmax { .. }) { float::exp(log) } else { log };
                }
            }
        }
    }
}
