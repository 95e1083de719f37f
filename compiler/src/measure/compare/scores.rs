//! Measures of class scores. None of them changes if all scores share an offset.

use super::{Figure, Pair};
use ufo_ir::format::{Tail, top_class};

/// Beyond this logit, a probability in single precision no longer tells values apart.
const LARGEST_LOGIT: f64 = 15.0;
/// The share of the inputs, those with the smallest margins, that stands for the close calls.
const CLOSE_CALLS: f64 = 0.4;

/// A score before its `tail`, since probabilities crowd at the two ends.
fn logit(score: f32, tail: Tail) -> f64 {
    let log = |share: f32| f64::from(share.max(f32::MIN_POSITIVE)).ln();
    match tail {
        Tail::Softmax { .. } => log(score),
        Tail::Sigmoid => (log(score) - log(1.0 - score)).clamp(-LARGEST_LOGIT, LARGEST_LOGIT),
        // How far down a masked score lies means nothing.
        Tail::LogSoftmax { .. } => log(0.0).max(score.into()),
        Tail::ArgMax { .. } | Tail::TopK { .. } | Tail::Boolean | Tail::None => f64::from(score),
    }
}

/// By how much the class `label` leads the others; negative for a wrong answer.
pub fn margin(scores: &[f32], label: usize, tail: Tail) -> f64 {
    let others = scores.iter().enumerate().filter(|(class, _)| *class != label);
    logit(scores[label], tail) - logit(others.fold(f32::MIN, |rival, (_, &score)| rival.max(score)), tail)
}

/// The relative L2 error of the logits, in percent. Each input's mean is taken off first, except
/// before a sigmoid, where it matters.
pub fn error(rows: &[Pair], tail: Tail) -> Figure {
    let logits = |scores: &[f32]| {
        let logits = Vec::from_iter(scores.iter().map(|&score| logit(score, tail)));
        let mean = if tail == Tail::Sigmoid { 0.0 } else { logits.iter().sum::<f64>() / logits.len() as f64 };
        logits.into_iter().map(move |logit| logit - mean)
    };
    let squares = |row: &Pair| {
        let add = |[error, size]: [f64; 2], (x, float): (f64, f64)| {
            [error + (x - float).powi(2), size + float * float]
        };
        logits(row.plan).zip(logits(row.float)).fold([0.0; 2], add)
    };
    Figure::ratio(&Vec::from_iter(rows.iter().map(squares))).map(f64::sqrt).percent()
}

/// How often the plan can be expected to pick another class than the float model, in percent.
///
/// A few hundred inputs hold only a handful of such cases, so counting them says little. But a class
/// changes when the plan moves a margin by more than its size, and all the close calls show both how
/// far margins move and how densely they lie. On a model's training data, where none is near zero,
/// this also comes nearer to the rate on new inputs than a count does.
pub fn expected_disagreement(rows: &[Pair], tail: Tail) -> Figure {
    let margin_and_move = |row: &Pair| {
        let [float, plan] = [row.float, row.plan].map(|scores| margin(scores, top_class(row.float), tail));
        (float, (plan - float).abs())
    };
    let mut close = Vec::from_iter(rows.iter().map(margin_and_move));
    close.sort_by(|a, b| a.0.total_cmp(&b.0));
    close.truncate((CLOSE_CALLS * rows.len() as f64).ceil() as usize);
    let (count, widest) = (close.len() as f64, close[close.len() - 1].0.max(f64::MIN_POSITIVE));
    let moved: f64 = close.iter().map(|call| call.1).sum();
    // Half of the moves go towards the rival.
    let share = moved / 2.0 / widest / rows.len() as f64;
    let squares: f64 = close.iter().map(|call| (call.1 / moved.max(f64::MIN_POSITIVE)).powi(2)).sum();
    let error = (squares - CLOSE_CALLS / count).max(0.0).sqrt();
    Figure::with_relative_error(share, error).map(|share| share.min(1.0)).percent()
}

#[cfg(test)]
mod tests {
    use super::*;
    use rand::{RngExt, SeedableRng, rngs::StdRng};

    #[test]
    fn margins_undo_the_tail() {
        assert_eq!(margin(&[1.0, 4.0, 2.5], 2, Tail::None), -1.5);
        for tail in [Tail::Sigmoid, Tail::Softmax { size: 2, inner: 1 }] {
            let mut scores = [12.0, 10.0];
            tail.apply(&mut scores);
            assert!(
                (margin(&scores, 0, tail) - 2.0).abs() < 0.02 && margin(&[1.0, 0.0], 0, tail).is_finite()
            );
        }
    }

    #[test]
    fn an_offset_hides_no_error() {
        let error = |plan, float| error(&[Pair { plan, float }], Tail::None).value;
        assert_eq!(error(&[-100.5, -99.5], &[-101.0, -99.0]), 50.0);
        assert_eq!(error(&[4.0, 6.0], &[-101.0, -99.0]), 0.0);
    }

    #[test]
    fn expected_disagreement_matches_the_count_with_less_noise() {
        let rng = &mut StdRng::seed_from_u64(0);
        let mut normal = || (0..12).map(|_| rng.random_range(-0.5..0.5)).sum::<f32>();
        let sample = |_| {
            let floats = Vec::from_iter((0..200).map(|_| [0.0, 3.0 * normal()]));
            let plans = Vec::from_iter(floats.iter().map(|float| [0.0, float[1] + 0.25 * normal()]));
            let rows = Vec::from_iter(plans.iter().zip(&floats).map(|(plan, float)| Pair { plan, float }));
            let counted = rows.iter().filter(|row| top_class(row.plan) != top_class(row.float)).count();
            (counted as f64 / 2.0, expected_disagreement(&rows, Tail::None))
        };
        let samples = Vec::from_iter((0..400).map(sample));
        let truth = 100.0 * (0.25f64 / 3.0).atan() / std::f64::consts::PI;
        let counted: f64 = samples.iter().map(|sample| (sample.0 - truth).powi(2)).sum();
        let expected: f64 = samples.iter().map(|sample| (sample.1.value - truth).powi(2)).sum();
        assert!(expected < counted / 6.0, "{expected} against {counted}");
        let held = samples.iter().filter(|sample| (sample.1.low..sample.1.high).contains(&truth)).count();
        assert!((330..385).contains(&held), "{held}");
    }
}
