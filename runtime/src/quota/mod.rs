//! How many queries each client has made, and whether it may make more.
//!
//! Queries are reserved before the weights work for them, and given back only if they were certainly not used.
//! So a crash or a lost answer can cost a client queries, but never gives it any.

mod account;
mod count;
mod file;
mod memory;
mod redis;
mod store;

pub use account::Account;
pub use count::Period;
pub use store::{QuotaStore, Usage};

use anyhow::{Context, Result};
use count::{Change, Count};
use std::time::{Duration, Instant};
use ufo_core::endpoint::Refusal;

/// A client that reconnects at once may arrive before its last connection has given back what it did not use.
const REFUND_WAITS: [Duration; 4] = [Duration::from_millis(125); 4];

/// Is told the time of each use of the store, and whether it answered.
type Observer = Box<dyn Fn(Duration, bool) + Send + Sync>;

pub struct Quota {
    /// There is none if nothing is counted.
    store: Option<QuotaStore>,
    cap: Option<u64>,
    period: Period,
    observe: Observer,
}

impl Quota {
    pub fn new(store: Option<QuotaStore>, cap: Option<u64>, period: Period, observe: Observer) -> Self {
        Self { store: store.or(cap.map(|_| QuotaStore::in_memory())), cap, period, observe }
    }

    /// Reserves the `queries` at once, so that parallel connections cannot pass the cap together.
    pub fn reserve(&self, account: Account, queries: u64) -> Result<Reservation<'_>> {
        let mut waits = REFUND_WAITS.into_iter();
        loop {
            match (self.take(account, queries)?, waits.next()) {
                (Ok(first), _) => {
                    return Ok(Reservation { quota: self, account, first, reserved: queries, used: 0 });
                }
                (Err(_), Some(wait)) => std::thread::sleep(wait),
                (Err(refusal), None) => return Err(refusal.into()),
            }
        }
    }

    pub fn usage(&self) -> Result<Vec<Usage>> {
        self.store.as_ref().map_or(Ok(Vec::new()), QuotaStore::usage)
    }

    /// The outer error is the store's.
    fn take(&self, account: Account, queries: u64) -> Result<Result<Count, Refusal>> {
        let change =
            Change::Reserve { window: self.period.window(), queries, cap: self.cap.unwrap_or(u64::MAX) };
        let (count, is_granted) = self.change(account, change).context(StoreFailed)?;
        let left = self.left(count);
        Ok(if is_granted {
            Ok(count)
        } else if let Some(seconds) = self.period.seconds_left() {
            Err(Refusal::Renewing { left: left.try_into().unwrap_or(u32::MAX), seconds: seconds as u32 })
        } else {
            Err(Refusal::Quota { left })
        })
    }

    fn change(&self, account: Account, change: Change) -> Result<(Count, bool)> {
        let Some(store) = &self.store else { return Ok((Count::default(), true)) };
        let start = Instant::now();
        let outcome = store.change(self.period, account, change);
        (self.observe)(start.elapsed(), outcome.is_ok());
        outcome
    }

    fn left(&self, count: Count) -> u64 {
        self.cap.map_or(u64::MAX, |cap| cap.saturating_sub(count.used))
    }
}

/// Marks an error of the store.
#[derive(Debug)]
pub struct StoreFailed;

impl std::fmt::Display for StoreFailed {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        f.write_str("cannot count the query")
    }
}

/// One connection's queries. Dropping it gives back those that the weights did no work for.
pub struct Reservation<'a> {
    quota: &'a Quota,
    account: Account,
    /// The account's count after the first reservation. Later ones are used at once.
    first: Count,
    reserved: u64,
    used: u64,
}

impl Reservation<'_> {
    /// Call it before the weights do any work for that many queries in all. The outer error is the store's.
    pub fn charge(&mut self, queries: u64) -> Result<Result<(), Refusal>> {
        if queries > self.reserved
            && let Err(refusal) = self.quota.take(self.account, queries - self.reserved)?
        {
            return Ok(Err(refusal));
        }
        (self.reserved, self.used) = (self.reserved.max(queries), self.used.max(queries));
        Ok(Ok(()))
    }

    /// Right after it is made: the queries that it could make in all, if its account had no other connection.
    pub fn allowance(&self) -> u64 {
        self.quota.left(self.first).saturating_add(self.reserved)
    }

    /// Whether the quota has renewed since, so that the allowance is out of date.
    pub fn is_outdated(&self) -> bool {
        self.quota.cap.is_some() && self.quota.period.window() > self.first.window
    }
}

impl Drop for Reservation<'_> {
    fn drop(&mut self) {
        if let queries @ 1.. = self.reserved - self.used {
            self.quota.change(self.account, Change::Refund { window: self.first.window, queries }).ok();
        }
    }
}
