//! All that a server's connections share: the count of those running, and of each client's queries.

use super::refusal::Refusal;
use super::seats::Seats;
use crate::net::Fingerprint;
use std::collections::HashMap;
use std::net::{IpAddr, Ipv6Addr};
use std::sync::{Condvar, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

/// A client that reconnects at once may arrive before its last connection has been cleared away.
const SEAT_WAIT: Duration = Duration::from_millis(500);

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
    pub seats: Seats,
    max_queries: Option<u64>,
    books: Mutex<Books>,
    vacancy: Condvar,
}

#[derive(Default)]
struct Books {
    /// Each running connection's account.
    running: Vec<Account>,
    /// Queries made or reserved, where they are capped.
    charged: HashMap<Account, u64>,
}

/// A running connection's place. Dropping it refunds the queries that the weights did no work for.
pub struct Seat<'a> {
    admission: &'a Admission,
    account: Account,
    reserved: u64,
    used: u64,
}

impl Seat<'_> {
    /// Call it before the weights do any work for that many queries in all.
    pub fn charge(&mut self, queries: u64) -> Result<(), Refusal> {
        let more = queries.saturating_sub(self.reserved);
        self.admission.reserve(&mut self.admission.books(), self.account, more)?;
        (self.reserved, self.used) = (self.reserved + more, self.used.max(queries));
        Ok(())
    }

    /// The queries that it could make in all, if its account had no other connection from now on.
    pub fn allowance(&self) -> u64 {
        self.admission.left(&self.admission.books(), self.account).saturating_add(self.reserved)
    }
}

impl Admission {
    pub fn new(seats: Seats, max_queries: Option<u64>) -> Self {
        Self { seats, max_queries, books: Mutex::default(), vacancy: Condvar::new() }
    }

    /// Reserves the queries at once, so that parallel connections cannot pass the cap together.
    pub fn admit(&self, account: Account, queries: u64) -> Result<Seat<'_>, Refusal> {
        let refusal = |books: &Books| {
            let (left, limit) = (self.left(books, account), self.seats.per_account);
            let held = books.running.iter().filter(|&&other| other == account).count();
            match () {
                () if left < queries => Some(Refusal::Quota { left }),
                () if !self.seats.has_room(books.running.len()) => Some(Refusal::Busy),
                () => (held >= limit).then_some(Refusal::Share { limit: limit as u64 }),
            }
        };
        let waited =
            self.vacancy.wait_timeout_while(self.books(), SEAT_WAIT, |books| refusal(books).is_some());
        let (mut books, _) = waited.unwrap_or_else(PoisonError::into_inner);
        refusal(&books).map_or_else(|| self.reserve(&mut books, account, queries), Err)?;
        books.running.push(account);
        Ok(Seat { admission: self, account, reserved: queries, used: 0 })
    }

    fn reserve(&self, books: &mut Books, account: Account, queries: u64) -> Result<(), Refusal> {
        let left = self.left(books, account);
        if left < queries {
            return Err(Refusal::Quota { left });
        }
        if self.max_queries.is_some() {
            *books.charged.entry(account).or_default() += queries;
        }
        Ok(())
    }

    fn left(&self, books: &Books, account: Account) -> u64 {
        self.max_queries.map_or(u64::MAX, |cap| cap - books.charged.get(&account).unwrap_or(&0))
    }

    fn books(&self) -> MutexGuard<'_, Books> {
        self.books.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Drop for Seat<'_> {
    fn drop(&mut self) {
        let mut books = self.admission.books();
        if let Some(place) = books.running.iter().position(|&account| account == self.account) {
            books.running.swap_remove(place);
        }
        let unused = self.reserved - self.used;
        if let Some(charged) = books.charged.remove(&self.account).filter(|&charged| charged > unused) {
            books.charged.insert(self.account, charged - unused);
        }
        self.admission.vacancy.notify_all();
    }
}
