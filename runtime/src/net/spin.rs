//! Polling for a round's answer, for a moment, before sleeping.
//!
//! On the fastest links, waking a sleeper takes as long as the round. And after an idle spell the scheduler
//! may put two parties of one machine on one core, and it parts them only while both want to run.

use std::time::{Duration, Instant};

/// The longest poll, and how many of them an online phase may make in vain.
const LONGEST: Duration = Duration::from_micros(100);
const CREDIT: u32 = 150;
/// To be kept off the core for so long means that other work wants it.
const TIME_SLICE: Duration = Duration::from_millis(1);

/// By default it never polls.
#[derive(Default)]
pub struct Spin {
    credit: u32,
}

impl Spin {
    pub fn for_online_phase() -> Self {
        Self { credit: CREDIT }
    }

    /// Whether a party that has waited `since` then should look again at once.
    pub fn turn(&mut self, since: Instant) -> bool {
        if self.credit == 0 || since.elapsed() >= LONGEST {
            self.credit = self.credit.saturating_sub(1);
            return false;
        }
        // The peer may be waiting for this very core.
        let start = Instant::now();
        std::thread::yield_now();
        if start.elapsed() > TIME_SLICE {
            self.credit = self.credit.saturating_sub(CREDIT / 3);
        }
        true
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_slow_link_ends_the_polling() {
        let (long_ago, not_yet) = (Instant::now() - LONGEST, Instant::now() + Duration::from_secs(3600));
        assert!(!Spin::default().turn(not_yet));
        assert!(Spin::for_online_phase().turn(not_yet));
        let mut spin = Spin::for_online_phase();
        assert!((0..CREDIT).all(|_| !spin.turn(long_ago)));
        assert!(!spin.turn(not_yet));
    }
}
