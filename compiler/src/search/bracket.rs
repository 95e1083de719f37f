//! Where the search for the cheapest passing plan looks next. All bytes here are the candidates' estimates.

use super::{CLOSE, MOST_TRIALS};

/// While the answer is still this uncertain after the usual trials, a few more halve the gap.
const WIDE: f64 = 1.1;
const EXTRA_TRIALS: usize = 5;

pub struct Bracket {
    least: f64,
    most: f64,
    /// The bytes at which a plan is known to fail, and to pass.
    failed: Option<f64>,
    passed: Option<f64>,
    trials: usize,
    pub aim: f64,
}

impl Bracket {
    /// After the baseline's trial, with its bytes if it `passed`. If it failed, the same bytes may
    /// still do when they are spent better. `guess` is where the estimates expect the answer.
    pub fn new((least, most): (f64, f64), passed: Option<f64>, guess: f64) -> Self {
        let passed = passed.filter(|&passed| passed > least);
        let aim = guess.min(passed.map_or(most, |passed| passed * (1.0 - 2.0 * CLOSE))).clamp(least, most);
        Self { least, most, failed: None, passed, trials: 1, aim }
    }

    /// Takes the verdict at `aim` and a new `guess`, and moves `aim`. False when the search is over.
    pub fn advance(&mut self, passes: bool, guess: f64) -> bool {
        self.trials += 1;
        *(if passes { &mut self.passed } else { &mut self.failed }) = Some(self.aim);
        let (guessing, failed) = (self.trials < MOST_TRIALS, self.failed.unwrap_or(self.least));
        let aim = match self.passed.map(|passed| (passed, passed / failed)) {
            None if self.aim >= self.most => return false,
            // Each failure steps further, so that the widest plan is seldom needed.
            None if guessing => guess.max(self.aim * (1.0 + 2.0 * CLOSE * (self.trials - 1).pow(2) as f64)),
            None => self.most,
            // The plan uses nearly all of its tolerance.
            Some(_) if passes && guess > self.aim * (1.0 - CLOSE) => return false,
            Some((passed, gap)) if guessing && gap > 1.0 + 2.0 * CLOSE => {
                // A trial next to a known end teaches nothing.
                let margin = gap.powf(0.3).min(1.0 + 2.0 * CLOSE);
                guess.min(passed / margin).max(self.failed.map_or(0.0, |failed| failed * margin))
            }
            Some((passed, gap)) if gap > WIDE && self.trials < MOST_TRIALS + EXTRA_TRIALS => {
                // With no failure yet, the guesses were too timid, but they show how far there is to go.
                if self.failed.is_none() && guess * WIDE.sqrt() > passed {
                    return false;
                }
                self.failed.map_or(guess * guess / passed, |failed| (failed * passed).sqrt())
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

    /// The least bytes that passed, and the number of trials after the baseline's, for estimates by
    /// which the excess falls with the cube of the bytes.
    fn search(span: (f64, f64), excess: impl Fn(f64) -> f64) -> (Option<f64>, usize) {
        let guess = |bytes: f64| bytes * (excess(bytes).clamp(0.1, 10.0) / 0.95).cbrt();
        let baseline = (span.0 + span.1) / 2.0;
        let mut bracket = Bracket::new(span, (excess(baseline) <= 1.0).then_some(baseline), guess(baseline));
        while bracket.advance(excess(bracket.aim) <= 1.0, guess(bracket.aim)) {
            assert!(bracket.trials < MOST_TRIALS + EXTRA_TRIALS);
        }
        (bracket.passed, bracket.trials - 1)
    }

    #[test]
    fn it_ends_near_the_cheapest_plan_even_if_the_estimates_mislead() {
        for edge in (11..100).map(|tenth| f64::from(tenth) / 10.0) {
            let smooth = [2, 3, 6].map(|power| search((1.0, 10.0), |bytes| (edge / bytes).powi(power)));
            let sudden = search((1.0, 10.0), |bytes| if bytes < edge { 1.05 } else { 0.4 });
            for (found, _) in smooth.into_iter().chain([sudden]) {
                assert!((1.0..=WIDE).contains(&(found.unwrap() / edge)), "{found:?} for {edge}");
            }
            assert!(smooth[1].1 <= 3, "good estimates took {} trials for {edge}", smooth[1].1);
        }
    }

    #[test]
    fn it_reaches_both_ends_and_tries_a_lone_plan_once() {
        assert_eq!(search((1.0, 25.0), |_| 0.2).0, Some(1.0));
        assert_eq!(search((1.0, 25.0), |bytes| if bytes < 25.0 { 1.1 } else { 0.99 }).0, Some(25.0));
        assert_eq!(search((1.0, 25.0), |_| f64::INFINITY).0, None);
        for bytes in [0.0, 3.0] {
            assert_eq!(search((bytes, bytes), |_| 1.1), (None, 1));
            assert_eq!(search((bytes, bytes), |_| 0.5), (Some(bytes), 1));
        }
    }
}
