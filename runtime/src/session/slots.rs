//! How many connections a server runs at once.

use anyhow::{Result, ensure};
use ufo_io::memory;

/// For connections, where the system does not say what is free.
const ASSUMED_BYTES: u64 = 4_000_000_000;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Slots {
    pub all: usize,
    pub per_account: usize,
    /// What must still be free for one more, since other programs may have grown.
    pub free_bytes: u64,
}

impl Slots {
    /// For connections that take `bytes` each, under `--max-clients`, `--max-per-client` and `--max-memory`.
    pub fn new(bytes: u64, most: usize, per_account: Option<usize>, max_memory: Option<u64>) -> Result<Self> {
        let free = memory::available();
        let budget = max_memory.unwrap_or(free.map_or(ASSUMED_BYTES.max(bytes), |free| free / 5 * 4));
        ensure!(
            bytes <= budget,
            "one client of this plan may take {} MB of the server's memory, but there are only {} MB for clients; use a \
             larger machine, or raise --max-memory",
            bytes.div_ceil(1_000_000),
            budget / 1_000_000
        );
        let all = most.min((budget / bytes.max(1)).try_into().unwrap_or(usize::MAX));
        let per_account = per_account.unwrap_or(share(all));
        Ok(Self { all, per_account, free_bytes: if max_memory.is_some() { 0 } else { bytes } })
    }

    pub fn has_room(self, running: usize) -> bool {
        running < self.all && (running == 0 || memory::available().is_none_or(|free| free >= self.free_bytes))
    }
}

/// What one account may hold of `places`: never all of several.
pub fn share(places: usize) -> usize {
    (places - places.div_ceil(4)).max(1)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn memory_bounds_the_slots_and_no_account_gets_them_all() {
        let slots =
            |budget| Slots::new(1000, 16, None, Some(budget)).map(|slots| (slots.all, slots.per_account));
        assert_eq!(
            [1000, 2999, 5000, 1 << 40].map(|budget| slots(budget).unwrap()),
            [(1, 1), (2, 1), (5, 3), (16, 12)]
        );
        assert!(slots(999).unwrap_err().to_string().contains("--max-memory"));
    }

    #[test]
    #[cfg(target_os = "linux")]
    fn by_default_the_free_memory_does() {
        let bytes = memory::available().unwrap() / 4;
        assert!((1..6).contains(&Slots::new(bytes, 16, None, None).unwrap().all));
        assert!(Slots::new(100 * bytes, 16, None, None).is_err());
        let crowded = Slots { all: 16, per_account: 16, free_bytes: 100 * bytes };
        assert!(crowded.has_room(0) && !crowded.has_room(1));
    }
}
