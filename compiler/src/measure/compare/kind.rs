//! What an output means to its user. ONNX does not say, so its last step, its shape and the float
//! model's values decide.

use super::scores;
use crate::calibrate::is_long_vector;
use serde::Serialize;
use ufo_ir::format::{OutputFormat, Tail};

/// A sigmoid's map with fewer elements is a list of probabilities.
const SMALLEST_MASK: usize = 16;
/// In a mask, at most this share of the probabilities lie between 0.1 and 0.9. A picture has more.
const UNDECIDED_SHARE: f64 = 0.25;
/// A classifier's best score typically leads by more than this many standard deviations of its
/// scores. Among 64 Gaussian numbers the lead is a quarter of one, and among more it is less.
const CLASS_LEAD: f64 = 0.4;
/// Features after a ReLU have a longer tail.
const CLASS_LEAD_IF_UNSIGNED: f64 = 1.5;
/// More values for a token are scores over a vocabulary.
const WIDEST_STATE: usize = 8192;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Kind {
    /// One score per class, or the class itself.
    Classes,
    /// Independent probabilities.
    Probabilities,
    /// A class for each of many places, such as pixels.
    Mask,
    /// A class for each step, as a recognizer of writing or speech gives them.
    Sequence,
    /// Booleans, or the indices of the best few.
    Decisions,
    /// A long vector whose direction matters.
    Embedding,
    /// A short vector, which may hold scores or unrelated quantities.
    Vector,
    Values,
}

impl Kind {
    /// `floats` holds the float model's output for each input. `classifies` is what labels or names showed.
    pub fn of(format: &OutputFormat, classifies: bool, floats: &[&[f32]]) -> Self {
        let volume: usize = format.dims.iter().product();
        let is_matrix = format.dims.iter().filter(|&&size| size > 1).count() == 2;
        match format.tail {
            _ if classifies || format.holds_class() => Self::Classes,
            Tail::Softmax { size, .. } | Tail::LogSoftmax { size, .. } if size == volume => Self::Classes,
            Tail::Softmax { inner: 1, .. } | Tail::LogSoftmax { inner: 1, .. } if is_matrix => Self::Sequence,
            Tail::Softmax { .. } | Tail::LogSoftmax { .. } | Tail::ArgMax { .. } => Self::Mask,
            Tail::Boolean if volume >= SMALLEST_MASK && format.dims.len() > 1 => Self::Mask,
            Tail::Boolean | Tail::TopK { .. } => Self::Decisions,
            Tail::Sigmoid if format.holds_scores() || volume < SMALLEST_MASK => Self::Probabilities,
            Tail::Sigmoid if is_decided(floats) => Self::Mask,
            Tail::None if is_long_vector(format) && format.units.is_empty() => {
                if has_a_winner(floats) {
                    Self::Classes
                } else {
                    Self::Embedding
                }
            }
            Tail::None if format.holds_scores() => Self::Vector,
            Tail::Sigmoid | Tail::None => Self::Values,
        }
    }

    /// The same for a per-token output, given `format` and `floats` for each real token.
    pub fn of_tokens(format: &OutputFormat, floats: &[&[f32]]) -> Self {
        if format.tail != Tail::None || !format.holds_scores() {
            return Self::of(format, false, floats);
        }
        // A hidden state has a few huge channels, so among many values a winner shows nothing.
        let has_winner =
            if is_long_vector(format) { floats[0].len() > WIDEST_STATE } else { has_a_winner(floats) };
        let is_named = format.classes.len() > 0 || format.name == "logits";
        if is_named || has_winner { Self::Classes } else { Self::Embedding }
    }
}

fn is_decided(floats: &[&[f32]]) -> bool {
    let undecided = floats.iter().flat_map(|row| *row).filter(|share| (0.1..0.9).contains(*share)).count();
    undecided as f64 <= UNDECIDED_SHARE * (floats.len() * floats[0].len()) as f64
}

fn has_a_winner(floats: &[&[f32]]) -> bool {
    let squares = |row: &[f32]| row.iter().map(|&x| f64::from(x).powi(2)).sum::<f64>();
    if floats.iter().all(|row| (squares(row) - 1.0).abs() < 1e-3) {
        return false;
    }
    let is_unsigned = floats.iter().flat_map(|row| *row).all(|&x| x >= 0.0);
    let least = if is_unsigned { CLASS_LEAD_IF_UNSIGNED } else { CLASS_LEAD };
    let leads = |row: &&&[f32]| {
        let mean = row.iter().map(|&x| f64::from(x)).sum::<f64>() / row.len() as f64;
        let deviation = (squares(row) / row.len() as f64 - mean * mean).sqrt();
        scores::margin(row, ufo_ir::format::top_class(row), Tail::None) > least * deviation
    };
    2 * floats.iter().filter(leads).count() >= floats.len()
}

#[cfg(test)]
mod tests {
    use super::*;
    use rand::{RngExt, SeedableRng, rngs::StdRng};

    #[test]
    fn the_values_tell_scores_from_embeddings_and_masks_from_pictures() {
        let rng = &mut StdRng::seed_from_u64(0);
        let mut normal = || (0..12).map(|_| rng.random_range(-0.5..0.5)).sum::<f32>();
        let noise = Vec::from_iter((0..40).map(|_| Vec::from_iter((0..64).map(|_| normal()))));
        let kind = |dims: &[usize], tail, shape: &dyn Fn(usize, f32) -> f32| {
            let shaped = |row: &Vec<f32>| Vec::from_iter(row.iter().enumerate().map(|(at, &x)| shape(at, x)));
            let rows = Vec::from_iter(noise.iter().map(shaped));
            let format = OutputFormat::new("", dims.to_vec(), tail);
            Kind::of(&format, false, &Vec::from_iter(rows.iter().map(Vec::as_slice)))
        };
        assert_eq!(kind(&[64], Tail::None, &|_, x| x), Kind::Embedding);
        assert_eq!(kind(&[64], Tail::None, &|_, x| x.max(0.0)), Kind::Embedding);
        assert_eq!(kind(&[64], Tail::None, &|at, x| x - if at == 3 { 2.0 } else { 7.0 }), Kind::Classes);
        assert_eq!(kind(&[1, 8, 8], Tail::Sigmoid, &|_, x| f32::from(x > 1.0)), Kind::Mask);
        assert_eq!(kind(&[1, 8, 8], Tail::Sigmoid, &|_, x| 0.5 + x / 10.0), Kind::Values);
        assert_eq!(kind(&[64], Tail::Sigmoid, &|_, x| f32::from(x > 1.0)), Kind::Probabilities);
        assert_eq!(kind(&[4, 4, 4], Tail::Softmax { size: 4, inner: 16 }, &|_, x| x), Kind::Mask);
        assert_eq!(kind(&[4, 4, 4], Tail::Softmax { size: 4, inner: 1 }, &|_, x| x), Kind::Mask);
        assert_eq!(kind(&[1, 16, 4], Tail::Softmax { size: 4, inner: 1 }, &|_, x| x), Kind::Sequence);
    }
}
