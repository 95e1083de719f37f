//! All that a server's connections share: the count of those running, and of each client's queries.

use super::refusal::Refusal;
use crate::net::Fingerprint;
use std::collections::HashMap;
use std::net::{IpAddr, Ipv6Addr};
use std::sync::{Condvar, Mutex, PoisonError};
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
    max_clients: usize,
    max_queries: Option<u64>,
    books: Mutex<Books>,
    vacancy: Condvar,
}

#[derive(Default)]
struct Books {
    running: usize,
    /// Queries made or reserved, where they are capped.
    charged: HashMap<Account, u64>,
}

/// A running connection's place. Dropping it refunds the queries that the weights did no work for.
pub struct Seat<'a> {
    admission: &'a Admission,
    account: Account,
    pub reserved: u64,
    used: u64,
}

impl Seat<'_> {
    /// Call it before the weights do any work for that many queries.
    pub fn charge(&mut self, queries: u64) {
        self.used = self.used.max(queries);
    }
}

impl Admission {
    pub fn new(max_clients: usize, max_queries: Option<u64>) -> Self {
        Self { max_clients, max_queries, books: Mutex::default(), vacancy: Condvar::new() }
    }

    /// Reserves all the queries at once, so that parallel connections cannot pass the cap together.
    pub fn admit(&self, account: Account, queries: u64) -> Result<Seat<'_>, Refusal> {
        let books = self.books.lock().unwrap_or_else(PoisonError::into_inner);
        let left =
            |books: &Books| self.max_queries.map(|cap| cap - books.charged.get(&account).unwrap_or(&0));
        let refusal = |books: &Books| match left(books) {
            Some(left) if left < queries => Some(Refusal::Quota { left }),
            _ => (books.running >= self.max_clients).then_some(Refusal::Busy),
        };
        let waited = self.vacancy.wait_timeout_while(books, SEAT_WAIT, |books| refusal(books).is_some());
        let (mut books, _) = waited.unwrap_or_else(PoisonError::into_inner);
        if let Some(refusal) = refusal(&books) {
            return Err(refusal);
        }
        books.running += 1;
        if self.max_queries.is_some() {
            *books.charged.entry(account).or_default() += queries;
        }
        Ok(Seat { admission: self, account, reserved: queries, used: 0 })
    }
}

impl Drop for Seat<'_> {
    fn drop(&mut self) {
        let mut books = self.admission.books.lock().unwrap_or_else(PoisonError::into_inner);
        books.running -= 1;
        let unused = self.reserved - self.used;
        if let Some(charged) = books.charged.remove(&self.account).filter(|&charged| charged > unused) {
            books.charged.insert(self.account, charged - unused);
        }
        self.admission.vacancy.notify_all();
    }
}
