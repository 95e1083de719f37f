//! Estimates the points of top-1 that a plan loses.
//!
//! Only the few inputs near a boundary between classes change their answer, and which of them do is
//! chance. So where scores are known, each input counts by how far its margin moved towards or
//! away from that boundary. That halves the standard error, as four times the inputs would.

use std::f64::consts::SQRT_2;

/// A normal distribution's deviation, per median magnitude.
const DEVIATION_PER_MEDIAN: f64 = 1.4826;

pub struct Estimate {
    pub points: f64,
    /// The standard error.
    pub error: f64,
}

impl Estimate {
    /// From what each input loses, between -1 and 1.
    fn mean(losses: impl Iterator<Item = f64>) -> Self {
        // One imagined loss keeps a sample without any from looking certain.
        let (count, sum, squares) =
            losses.fold((0.0, 0.0, 1.0), |(count, sum, squares), x| (count + 1.0, sum + x, squares + x * x));
        Self { points: 100.0 * sum / count, error: 100.0 * f64::sqrt(squares) / count }
    }
}

/// Counts the answers that the float model has right, less those that the plan has.
pub fn from_classes(floats: &[usize], classes: &[usize], truth: &[usize]) -> Estimate {
    let loss = |at: usize| f64::from(floats[at] == truth[at]) - f64::from(classes[at] == truth[at]);
    Estimate::mean((0..classes.len()).map(loss))
}

/// From each input's margin in the float model and in the plan. The step from wrong to right is
/// softened by as much as the plan typically moves a margin.
pub fn from_margins(margins: &[[f64; 2]]) -> Estimate {
    let mut moves: Vec<f64> = margins.iter().map(|[float, plan]| (plan - float).abs()).collect();
    let median = *moves.select_nth_unstable_by(margins.len() / 2, f64::total_cmp).1;
    let softness = (DEVIATION_PER_MEDIAN * median).max(f64::MIN_POSITIVE);
    let right = |margin: f64| libm::erfc(-margin / softness / SQRT_2) / 2.0;
    Estimate::mean(margins.iter().map(|&[float, plan]| right(float) - right(plan)))
}

#[cfg(test)]
mod tests {
    use super::*;
    use rand::{RngExt, SeedableRng, rngs::StdRng};

    #[test]
    fn margins_give_the_counted_drop_with_less_noise_and_an_honest_error() {
        let rng = &mut StdRng::seed_from_u64(0);
        let mut normal = || (0..12).map(|_| rng.random_range(-0.5..0.5)).sum::<f64>();
        let sample = |_| {
            let input = |_| {
                let float = 4.0 + 3.0 * normal();
                [float, float - 0.05 + 0.4 * normal()]
            };
            let margins: Vec<[f64; 2]> = (0..2000).map(input).collect();
            let classes =
                |side: usize| Vec::from_iter(margins.iter().map(|pair| usize::from(pair[side] > 0.0)));
            [from_classes(&classes(0), &classes(1), &[1; 2000]), from_margins(&margins)]
        };
        let samples: Vec<[Estimate; 2]> = (0..400).map(sample).collect();
        let mean = |of: &dyn Fn(&[Estimate; 2]) -> f64| samples.iter().map(of).sum::<f64>() / 400.0;
        // The normal distribution's mass below zero, after the plan's errors and before them.
        let truth = 50.0 * (libm::erfc(3.95 / 9.16f64.sqrt() / SQRT_2) - libm::erfc(4.0 / 3.0 / SQRT_2));
        let noise = [0, 1].map(|kind| {
            assert!((mean(&|pair| pair[kind].points) / truth - 1.0).abs() < 0.1);
            let noise = mean(&|pair| (pair[kind].points - truth).powi(2)).sqrt();
            assert!((0.9..1.3).contains(&(mean(&|pair| pair[kind].error) / noise)));
            noise
        });
        assert!(noise[1] < 0.65 * noise[0], "{noise:?}");
    }

    #[test]
    fn an_exact_plan_loses_nothing_and_a_lone_miss_counts_whole() {
        assert_eq!(from_margins(&[[0.0, 0.0], [2.0, 2.0], [-1.0, -1.0]]).points, 0.0);
        assert_eq!(from_margins(&[[1.0, 1.0], [2.0, 2.0], [3.0, 3.0], [0.1, -0.1]]).points, 25.0);
    }
}
