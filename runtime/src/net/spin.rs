//! Polling for a round's answer before sleeping, between two parties on one machine.
//!
//! There, waking a sleeper takes as long as the round. And a virtual machine's scheduler tends to wake
//! it on its peer's core, after which the two take turns while another core idles.

use std::time::{Duration, Instant};

const LONGEST: Duration = Duration::from_millis(2);
/// So many longer waits in one phase mean a slow link behind a proxy, or other work that wants the core.
const MISSES: u32 = 4;

/// By default it never polls.
#[derive(Default)]
pub struct Spin {
    misses_left: u32,
}

impl Spin {
    pub fn fresh() -> Self {
        Self { misses_left: MISSES }
    }

    /// Whether a party that has waited `since` then should look again at once.
    pub fn turn(&mut self, since: Instant) -> bool {
        if self.misses_left == 0 {
            return false;
        }
        // The peer may be waiting for this very core.
        std::thread::yield_now();
        let is_in_time = since.elapsed() < LONGEST;
        self.misses_left -= u32::from(!is_in_time);
        is_in_time
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn long_waits_end_the_polling() {
        let (long_ago, not_yet) = (Instant::now() - LONGEST, Instant::now() + Duration::from_secs(3600));
        assert!(!Spin::default().turn(not_yet));
        let mut spin = Spin::fresh();
        assert!((0..MISSES).all(|_| spin.turn(not_yet) && !spin.turn(long_ago)));
        assert!(!spin.turn(not_yet));
    }
}
