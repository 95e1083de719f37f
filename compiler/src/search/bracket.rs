//! Where the search for the cheapest passing plan looks next. All bytes here are the candidates' estimates.

use super::{CLOSE, MOST_TRIALS};

/// A bit more in every weight is a fifth more bytes and a third of the loss, so the loss falls
/// with about this power of the bytes.
const STEEPNESS: f64 = 6.0;
/// The share of the tolerance that a trial aims to use, since one that uses more than all is wasted.
const AIMED_EXCESS: f64 = 0.95;
/// While the answer is still this uncertain after the usual trials, a few more halve the gap.
const WIDE: f64 = 1.1;
const EXTRA_TRIALS: usize = 5;

pub struct Bracket {
    least: f64,
    most: f64,
    /// The bytes at which a plan is known to fail, and to pass.
    failed: f64,
    passed: Option<f64>,
    trials: usize,
    pub aim: f64,
}

impl Bracket {
    pub fn new((least, most): (f64, f64)) -> Self {
        let failed = least * 0.99;
        Self {
            least,
            most,
            failed,
            passed: None,
            trials: 0,
            aim: ((failed * most).sqrt() * 0.8).clamp(least, most),
        }
    }

    /// Takes the loss at `aim` as a multiple of the one allowed, and moves `aim`. False when the search is over.
    pub fn advance(&mut self, excess: f64) -> bool {
        self.trials += 1;
        if excess <= 1.0 {
            self.passed = Some(self.aim)
        } else {
            self.failed = self.aim
        }
        let guess = self.aim * (excess.clamp(0.2, 30.0) / AIMED_EXCESS).powf(STEEPNESS.recip());
        let guessing = self.trials < MOST_TRIALS;
        let aim = match self.passed.map(|passed| (passed, passed / self.failed)) {
            None if self.aim >= self.most => return false,
            // Each failure steps further, so that the widest plan is seldom needed.
            None if guessing => guess.max(self.aim * (1.0 + 3.0 * CLOSE * self.trials.pow(2) as f64)),
            None => self.most,
            Some((passed, gap)) if guessing && gap > 1.0 + 2.0 * CLOSE => {
                // A trial next to a known end teaches nothing.
                let margin = gap.powf(0.3).min(1.0 + 3.0 * CLOSE);
                guess.clamp(self.failed * margin, passed / margin)
            }
            Some((passed, gap)) if gap > WIDE && self.trials < MOST_TRIALS + EXTRA_TRIALS => {
                if self.failed < self.least { self.least } else { (self.failed * passed).sqrt() }
            }
            Some(_) => return false,
        };
        self.aim = aim.clamp(self.least, self.most);
        true
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The least bytes that passed, and the number of trials.
    fn search(span: (f64, f64), excess: impl Fn(f64) -> f64) -> (Option<f64>, usize) {
        let mut bracket = Bracket::new(span);
        while bracket.advance(excess(bracket.aim)) {
            assert!(bracket.trials < MOST_TRIALS + EXTRA_TRIALS);
        }
        (bracket.passed, bracket.trials)
    }

    #[test]
    fn it_ends_near_the_cheapest_plan_whatever_the_losses_look_like() {
        for edge in (11..100).map(|tenth| f64::from(tenth) / 10.0) {
            let smooth = search((1.0, 10.0), |bytes| (edge / bytes).powi(5)).0.unwrap();
            let sudden = search((1.0, 10.0), |bytes| if bytes < edge { 1.05 } else { 0.8 }).0.unwrap();
            assert!((1.0..=WIDE).contains(&(smooth / edge)), "{smooth} for {edge}");
            assert!((1.0..=WIDE).contains(&(sudden / edge)), "{sudden} for {edge}");
        }
    }

    #[test]
    fn it_reaches_both_ends_and_tries_a_lone_plan_once() {
        assert_eq!(search((1.0, 25.0), |_| 0.8).0, Some(1.0));
        assert_eq!(search((1.0, 25.0), |_| 1.1).0, None);
        assert_eq!(search((1.0, 25.0), |_| f64::NAN).0, None);
        for bytes in [0.0, 3.0] {
            assert_eq!(search((bytes, bytes), |_| 1.1), (None, 1));
            assert_eq!(search((bytes, bytes), |_| 0.5), (Some(bytes), 1));
        }
    }
}
