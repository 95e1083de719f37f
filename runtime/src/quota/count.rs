//! One account's count, and the two ways in which it changes.

use std::time::SystemTime;

/// How often a quota renews: at the start of each hour or day of UTC.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, serde::Serialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Period {
    #[default]
    Never,
    Hour,
    Day,
}

impl Period {
    pub(crate) const ALL: [Self; 3] = [Self::Never, Self::Hour, Self::Day];

    pub(crate) fn name(self) -> &'static str {
        ["never", "hour", "day"][self as usize]
    }

    pub(super) fn seconds(self) -> Option<u64> {
        [None, Some(3600), Some(86_400)][self as usize]
    }

    /// The number of the period that is running.
    pub(super) fn window(self) -> u64 {
        self.seconds().map_or(0, |seconds| now() / seconds)
    }

    pub(super) fn seconds_left(self) -> Option<u64> {
        self.seconds().map(|seconds| seconds - now() % seconds)
    }
}

fn now() -> u64 {
    SystemTime::UNIX_EPOCH.elapsed().map_or(0, |elapsed| elapsed.as_secs())
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Count {
    pub window: u64,
    pub used: u64,
}

#[derive(Clone, Copy)]
pub enum Change {
    Reserve { window: u64, queries: u64, cap: u64 },
    Refund { window: u64, queries: u64 },
}

impl Count {
    /// The new count, and whether the change was granted. A window never goes back, so a clock that does, or that
    /// differs between servers, renews nothing twice.
    pub fn after(self, change: Change) -> (Self, bool) {
        match change {
            Change::Reserve { window, queries, cap } => {
                let count = if window > self.window { Self { window, used: 0 } } else { self };
                let used = count.used.checked_add(queries).filter(|&used| used <= cap);
                used.map_or((count, false), |used| (Self { used, ..count }, true))
            }
            Change::Refund { window, queries } if window == self.window => {
                (Self { window, used: self.used.saturating_sub(queries) }, true)
            }
            Change::Refund { .. } => (self, false),
        }
    }
}

/// Where counts are kept.
pub trait Backend: Send + Sync {
    /// [`Count::after`] in one step, which lasts once it has returned. The count may be forgotten after
    /// `lifetime` seconds.
    fn change(&self, key: &str, change: Change, lifetime: Option<u64>) -> anyhow::Result<(Count, bool)>;

    fn counts(&self) -> anyhow::Result<Vec<(String, Count)>>;

    /// Why counts could be lost, if they could.
    fn weakness(&self) -> Option<String> {
        None
    }
}

/// What every back end must do.
#[cfg(test)]
pub fn keeps_the_rules(backend: &dyn Backend) {
    let reserve = |window, queries| Change::Reserve { window, queries, cap: 5 };
    let refund = |window, queries| Change::Refund { window, queries };
    for (change, window, used, is_granted) in [
        (reserve(7, 3), 7, 3, true),
        (reserve(7, 3), 7, 3, false),
        (refund(7, 1), 7, 2, true),
        (reserve(7, 3), 7, 5, true),
        (reserve(8, 4), 8, 4, true),
        // A slow clock, and a refund for the period before.
        (reserve(7, 2), 8, 4, false),
        (refund(7, 4), 8, 4, false),
        (refund(8, 9), 8, 0, true),
        (Change::Reserve { window: 8, queries: 1_000_000, cap: u64::MAX }, 8, 1_000_000, true),
    ] {
        assert_eq!(backend.change("hour:a", change, Some(60)).unwrap(), (Count { window, used }, is_granted));
    }
    std::thread::scope(|scope| {
        let tries =
            [(); 12].map(|()| scope.spawn(|| backend.change("never:b", reserve(0, 1), None).unwrap().1));
        assert_eq!(tries.into_iter().map(|thread| u64::from(thread.join().unwrap())).sum::<u64>(), 5);
    });
    let mut counts =
        Vec::from_iter(backend.counts().unwrap().into_iter().map(|(key, count)| (key, count.used)));
    counts.sort();
    assert_eq!(counts, [("hour:a".into(), 1_000_000), ("never:b".into(), 5)]);
}
