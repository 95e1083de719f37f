//! How many connections a server runs at once, for all its models together.

use crate::quota::Account;
use anyhow::{Result, ensure};
use std::sync::{Condvar, Mutex, MutexGuard, PoisonError};
use std::time::Duration;
use ufo_core::endpoint::Refusal;
use ufo_io::{ErrorKind, memory};

/// For connections, where the system does not say what is free.
const ASSUMED_BYTES: u64 = 4_000_000_000;
/// A client that reconnects at once may arrive before its last connection has been cleared away.
const SLOT_WAIT: Duration = Duration::from_millis(500);

pub struct Slots {
    pub most: usize,
    per_account: Option<usize>,
    /// The memory for all connections. `None` leaves room for one, whatever it takes.
    budget: Option<u64>,
    /// Whether each further connection must also fit into what is free, since other programs may have grown.
    watches_memory: bool,
    /// Each running connection's account, and the memory that it may take.
    running: Mutex<Vec<(Account, u64)>>,
    vacancy: Condvar,
}

/// A running connection's place.
pub struct Slot<'a> {
    slots: &'a Slots,
    holder: (Account, u64),
}

impl Slots {
    /// Under `--max-clients`, `--max-per-client` and `--max-memory`.
    pub fn new(most: usize, per_account: Option<usize>, max_memory: Option<u64>) -> Self {
        let budget = max_memory.or_else(|| memory::available().map(|free| free / 5 * 4));
        let (running, vacancy) = Default::default();
        Self { most, per_account, budget, watches_memory: max_memory.is_none(), running, vacancy }
    }

    /// Fails unless there is memory for one connection of `bytes`.
    pub fn check(&self, bytes: u64) -> Result<()> {
        ensure!(
            bytes <= self.budget(bytes),
            ErrorKind::Model.says(format!(
                "one client of this plan may take {} MB of the server's memory, but there are only {} MB for clients; \
                 use a larger machine, or raise --max-memory",
                bytes.div_ceil(1_000_000),
                self.budget(bytes) / 1_000_000
            ))
        );
        Ok(())
    }

    /// How many connections of `bytes` can run at once.
    pub fn count(&self, bytes: u64) -> usize {
        self.most.min((self.budget(bytes) / bytes.max(1)).try_into().unwrap_or(usize::MAX))
    }

    pub fn admit(&self, account: Account, bytes: u64) -> Result<Slot<'_>, Refusal> {
        let is_refused = |running: &mut Vec<_>| self.refusal(running, account, bytes).is_some();
        let waited = self.vacancy.wait_timeout_while(self.running(), SLOT_WAIT, is_refused);
        let (mut running, _) = waited.unwrap_or_else(PoisonError::into_inner);
        self.refusal(&running, account, bytes).map_or(Ok(()), Err)?;
        running.push((account, bytes));
        Ok(Slot { slots: self, holder: (account, bytes) })
    }

    fn refusal(&self, running: &[(Account, u64)], account: Account, bytes: u64) -> Option<Refusal> {
        let taken = running.iter().fold(bytes, |sum, (_, bytes)| sum.saturating_add(*bytes));
        let is_short = || self.watches_memory && memory::available().is_some_and(|free| free < bytes);
        if running.len() >= self.most || taken > self.budget(bytes) || !running.is_empty() && is_short() {
            return Some(Refusal::Busy);
        }
        // A connection to a larger model takes more of its account's share.
        let part = |bytes| (self.per_account.unwrap_or(share(self.count(bytes))) as f64).recip();
        let own = running.iter().filter(|(other, _)| *other == account);
        let held: f64 = own.clone().map(|&(_, bytes)| part(bytes)).sum();
        (held + part(bytes) > 1.0 + 1e-9).then(|| Refusal::Share { limit: own.count() as u64 })
    }

    fn budget(&self, bytes: u64) -> u64 {
        self.budget.unwrap_or(ASSUMED_BYTES.max(bytes))
    }

    fn running(&self) -> MutexGuard<'_, Vec<(Account, u64)>> {
        self.running.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Drop for Slot<'_> {
    fn drop(&mut self) {
        let mut running = self.slots.running();
        if let Some(place) = running.iter().position(|&holder| holder == self.holder) {
            running.swap_remove(place);
        }
        self.slots.vacancy.notify_all();
    }
}

/// What one account may hold of `places`: never all of several.
pub fn share(places: usize) -> usize {
    (places - places.div_ceil(4)).max(1)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// How many more connections of `bytes` get in, from one account or from all different ones.
    fn room(slots: &Slots, mut running: Vec<(Account, u64)>, bytes: u64, is_one_account: bool) -> usize {
        let accounts = (0..).map(|nth| Account::Token(if is_one_account { 0 } else { nth + 1 }));
        let is_admitted = |&account: &Account| {
            slots
                .refusal(&running, account, bytes)
                .is_none()
                .then(|| running.push((account, bytes)))
                .is_some()
        };
        accounts.take_while(is_admitted).count()
    }

    #[test]
    fn memory_bounds_the_slots_and_no_account_gets_them_all() {
        let slots = |budget| Slots::new(16, None, Some(budget));
        let counts = |budget| [false, true].map(|is_one| room(&slots(budget), Vec::new(), 1000, is_one));
        assert_eq!([1000, 2999, 5000, 1 << 40].map(counts), [[1, 1], [2, 1], [5, 3], [16, 12]]);
        assert!(slots(999).check(1000).unwrap_err().to_string().contains("--max-memory"));
    }

    #[test]
    fn models_share_one_budget() {
        let (slots, large) = (Slots::new(16, None, Some(4000)), vec![(Account::Token(0), 1000); 2]);
        assert_eq!([false, true].map(|is_one| room(&slots, large.clone(), 250, is_one)), [8, 4]);
    }

    #[test]
    #[cfg(target_os = "linux")]
    fn by_default_the_free_memory_does() {
        let (bytes, slots) = (memory::available().unwrap() / 4, Slots::new(16, None, None));
        assert!((1..6).contains(&slots.count(bytes)) && slots.check(100 * bytes).is_err());
        assert_eq!(room(&Slots { budget: Some(u64::MAX), ..slots }, Vec::new(), 100 * bytes, false), 1);
    }
}
