//! All that a server's connections share: the count of those running, and of each client's queries.

use super::slots::Slots;
use crate::net::Fingerprint;
use std::collections::HashMap;
use std::net::{IpAddr, Ipv6Addr};
use std::sync::{Condvar, Mutex, MutexGuard, PoisonError};
use std::time::Duration;
use ufo_core::endpoint::Refusal;

/// A client that reconnects at once may arrive before its last connection has been cleared away.
const SLOT_WAIT: Duration = Duration::from_millis(500);

/// Whom queries are charged to.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Account {
    Token(usize),
    PublicKey(Fingerprint),
    Address(IpAddr),
}

impl Account {
    /// One IPv6 host has a whole /64 to choose from.
    pub fn of_address(address: IpAddr) -> Self {
        Self::Address(match address.to_canonical() {
            IpAddr::V6(address) => (address & Ipv6Addr::from_bits(u128::MAX << 64)).into(),
            address => address,
        })
    }
}

pub struct Admission {
    pub slots: Slots,
    max_queries: Option<u64>,
    ledger: Mutex<Ledger>,
    vacancy: Condvar,
}

#[derive(Default)]
struct Ledger {
    /// Each running connection's account.
    running: Vec<Account>,
    /// Queries made or reserved, where they are capped.
    charged: HashMap<Account, u64>,
}

/// A running connection's place. Dropping it refunds the queries that the weights did no work for.
pub struct Slot<'a> {
    admission: &'a Admission,
    account: Account,
    reserved: u64,
    used: u64,
}

impl Slot<'_> {
    /// Call it before the weights do any work for that many queries in all.
    pub fn charge(&mut self, queries: u64) -> Result<(), Refusal> {
        let more = queries.saturating_sub(self.reserved);
        self.admission.reserve(&mut self.admission.ledger(), self.account, more)?;
        (self.reserved, self.used) = (self.reserved + more, self.used.max(queries));
        Ok(())
    }

    /// The queries that it could make in all, if its account had no other connection from now on.
    pub fn allowance(&self) -> u64 {
        self.admission.left(&self.admission.ledger(), self.account).saturating_add(self.reserved)
    }
}

impl Admission {
    pub fn new(slots: Slots, max_queries: Option<u64>) -> Self {
        Self { slots, max_queries, ledger: Mutex::default(), vacancy: Condvar::new() }
    }

    /// Reserves the queries at once, so that parallel connections cannot pass the cap together.
    pub fn admit(&self, account: Account, queries: u64) -> Result<Slot<'_>, Refusal> {
        let refusal = |ledger: &Ledger| {
            let (left, limit) = (self.left(ledger, account), self.slots.per_account);
            let held = ledger.running.iter().filter(|&&other| other == account).count();
            match () {
                () if left < queries => Some(Refusal::Quota { left }),
                () if !self.slots.has_room(ledger.running.len()) => Some(Refusal::Busy),
                () => (held >= limit).then_some(Refusal::Share { limit: limit as u64 }),
            }
        };
        let waited =
            self.vacancy.wait_timeout_while(self.ledger(), SLOT_WAIT, |ledger| refusal(ledger).is_some());
        let (mut ledger, _) = waited.unwrap_or_else(PoisonError::into_inner);
        refusal(&ledger).map_or_else(|| self.reserve(&mut ledger, account, queries), Err)?;
        ledger.running.push(account);
        Ok(Slot { admission: self, account, reserved: queries, used: 0 })
    }

    fn reserve(&self, ledger: &mut Ledger, account: Account, queries: u64) -> Result<(), Refusal> {
        let left = self.left(ledger, account);
        if left < queries {
            return Err(Refusal::Quota { left });
        }
        if self.max_queries.is_some() {
            *ledger.charged.entry(account).or_default() += queries;
        }
        Ok(())
    }

    fn left(&self, ledger: &Ledger, account: Account) -> u64 {
        self.max_queries.map_or(u64::MAX, |cap| cap - ledger.charged.get(&account).unwrap_or(&0))
    }

    fn ledger(&self) -> MutexGuard<'_, Ledger> {
        self.ledger.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Drop for Slot<'_> {
    fn drop(&mut self) {
        let mut ledger = self.admission.ledger();
        if let Some(place) = ledger.running.iter().position(|&account| account == self.account) {
            ledger.running.swap_remove(place);
        }
        let unused = self.reserved - self.used;
        if let Some(charged) = ledger.charged.remove(&self.account).filter(|&charged| charged > unused) {
            ledger.charged.insert(self.account, charged - unused);
        }
        self.admission.vacancy.notify_all();
    }
}
