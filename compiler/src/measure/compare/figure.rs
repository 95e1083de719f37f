//! A measured number with its uncertainty.

use serde::Serialize;

/// The half-width of a 90% interval, in standard errors.
const Z_SCORE: f64 = 1.645;

/// A value, and an interval that holds the value on all such inputs with 90% confidence.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
pub struct Figure {
    pub value: f64,
    pub low: f64,
    pub high: f64,
}

impl Figure {
    /// For an extreme, which says nothing of the inputs that were not seen.
    pub fn observed(value: f64) -> Self {
        Self { value, low: value, high: value }
    }

    /// For a `value` with this standard `error`.
    pub fn around(value: f64, error: f64) -> Self {
        Self { value, low: value - Z_SCORE * error, high: value + Z_SCORE * error }
    }

    /// For a positive `value` whose standard error is this share of it.
    pub fn with_relative_error(value: f64, error: f64) -> Self {
        let factor = (Z_SCORE * error).exp();
        Self { value, low: value / factor, high: value * factor }
    }

    /// `hits` among `count`, by Wilson's interval, which also holds for none and for all.
    pub fn share(hits: f64, count: f64) -> Self {
        if count == 0.0 {
            return Self { value: 0.0, low: 0.0, high: 1.0 };
        }
        let squared = Z_SCORE * Z_SCORE;
        let middle = (hits + squared / 2.0) / (count + squared);
        let reach = Z_SCORE * (hits * (count - hits) / count + squared / 4.0).sqrt() / (count + squared);
        Self { value: hits / count, low: (middle - reach).max(0.0), high: (middle + reach).min(1.0) }
    }

    /// The sum of the inputs' first numbers over the sum of their second. None may be negative.
    pub fn ratio(inputs: &[[f64; 2]]) -> Self {
        let [above, below] =
            [0, 1].map(|side| inputs.iter().map(|pair| pair[side]).sum::<f64>().max(f64::MIN_POSITIVE));
        let variance: f64 = inputs.iter().map(|[a, b]| (a / above - b / below).powi(2)).sum();
        let value = if above > f64::MIN_POSITIVE { (above / below).min(1e30) } else { 0.0 };
        Self::with_relative_error(value, variance.sqrt())
    }

    /// Through a function that only rises, or only falls.
    pub fn map(self, function: impl Fn(f64) -> f64) -> Self {
        let (low, high) = (function(self.low), function(self.high));
        Self { value: function(self.value), low: low.min(high), high: low.max(high) }
    }

    pub fn percent(self) -> Self {
        self.map(|share| 100.0 * share)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use rand::{RngExt, SeedableRng, rngs::StdRng};

    #[test]
    fn intervals_hold_the_truth_about_nine_times_in_ten() {
        let rng = &mut StdRng::seed_from_u64(0);
        let mut held = [0; 2];
        for _ in 0..1000 {
            let hits = (0..200).filter(|_| rng.random_bool(0.04)).count();
            let pairs = Vec::from_iter((0..100).map(|_| [rng.random::<f64>().powi(2), rng.random()]));
            let figures = [(Figure::share(hits as f64, 200.0), 0.04), (Figure::ratio(&pairs), 2.0 / 3.0)];
            for (held, (figure, truth)) in held.iter_mut().zip(figures) {
                *held += usize::from((figure.low..=figure.high).contains(&truth));
            }
        }
        assert!(held.iter().all(|held| (860..950).contains(held)), "{held:?}");
    }

    #[test]
    fn a_sample_without_a_miss_is_not_certain() {
        assert!((0.11..0.13).contains(&Figure::share(0.0, 20.0).high));
        assert_eq!(Figure::share(0.0, 0.0).high, 1.0);
    }
}
