//! Many clients on one port, each on a thread of its own.

use super::admission::Account;
use super::server::Outcome;
use super::slots::share;
use super::{Server, TICK};
use crate::net::Fingerprint;
use anyhow::{Error, Result, anyhow};
use mio::{Events, Interest, Poll};
use std::collections::VecDeque;
use std::fmt;
use std::io::{self, ErrorKind};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::{Duration, Instant};

/// Connections beyond the running ones that may be in their handshake. More wait in the system's queue.
const MAX_NEWCOMERS: usize = 256;
/// Connections past their address's share wait here, since in the system's queue they would hold up all
/// others. Together with the rest, they stay below the usual limit of 1,024 open files.
const MAX_WAITING: usize = 400;

/// Who is at the other end, as far as the handshake got.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Peer {
    pub address: SocketAddr,
    /// The index of its token among the server's.
    pub token: Option<usize>,
    pub certificate: Option<Fingerprint>,
}

impl Peer {
    pub(super) fn new(address: SocketAddr) -> Self {
        Self { address, token: None, certificate: None }
    }
}

impl fmt::Display for Peer {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{}", self.address)?;
        self.token.iter().try_for_each(|index| write!(f, " (token {})", index + 1))?;
        self.certificate.iter().try_for_each(|certificate| write!(f, " (certificate {certificate})"))
    }
}

/// What a listening server reports. It holds no secret, and prints as a line for a log.
#[derive(Debug)]
#[non_exhaustive]
pub enum Event {
    /// A connection ended well. One without inferences fetched the plan.
    Served { peer: Peer, inferences: u64 },
    /// A connection that was meant to stay ended before its first input.
    Unused { peer: Peer },
    /// A connection was refused or broke.
    Failed { peer: Peer, error: Error },
    /// The system lacks something for a new connection; the server keeps trying.
    Overloaded(io::Error),
    /// The port is closed, and these connections remain.
    Stopping { connections: usize },
}

impl fmt::Display for Event {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Served { peer, inferences: 0 } => write!(f, "{peer}: sent the plan"),
            Self::Served { peer, inferences: 1 } => write!(f, "{peer}: served 1 inference"),
            Self::Served { peer, inferences } => write!(f, "{peer}: served {inferences} inferences"),
            Self::Unused { peer } => write!(f, "{peer}: left without an input"),
            Self::Failed { peer, error } => write!(f, "{peer}: {error:#}"),
            Self::Overloaded(error) => write!(f, "cannot take a new connection: {error}"),
            Self::Stopping { connections } => {
                write!(f, "stopping; connections left to finish: {connections}")
            }
        }
    }
}

impl Server {
    /// Serves clients until `stop` is set. It then closes the port, and returns once the running
    /// connections have finished their inferences. No client's fault makes it fail.
    pub fn listen(
        &self,
        listener: TcpListener,
        stop: &AtomicBool,
        report: impl Fn(Event) + Sync,
    ) -> Result<()> {
        self.options.check_protection(listener.local_addr()?)?;
        let mut acceptor = Acceptor::new(listener)?;
        // Each connection holds a clone of its mark until it ends.
        let (mut marks, report, mut tidied) = (Vec::<Arc<Account>>::new(), &report, Instant::now());
        let slots = self.admission.slots.all;
        thread::scope(|scope| {
            loop {
                marks.retain(|mark| Arc::strong_count(mark) > 1);
                if stop.load(Ordering::Relaxed) {
                    break;
                }
                return_memory(&mut tidied);
                if marks.len() >= slots.saturating_add(MAX_NEWCOMERS) {
                    thread::sleep(TICK);
                    continue;
                }
                let has_room = |address: &SocketAddr| {
                    let account = Account::of_address(address.ip());
                    marks.iter().filter(|mark| ***mark == account).count()
                        < slots.saturating_add(share(MAX_NEWCOMERS))
                };
                let started = acceptor.next(has_room, report).and_then(|arrival| {
                    let Some((socket, address)) = arrival else { return Ok(()) };
                    let mark = Arc::new(Account::of_address(address.ip()));
                    marks.push(Arc::clone(&mark));
                    let visit = move || {
                        let event = isolated(address, |peer| self.attend(socket, peer, stop));
                        drop(mark);
                        event.into_iter().for_each(report);
                    };
                    thread::Builder::new().spawn_scoped(scope, visit).map(drop)
                });
                if let Err(error) = started {
                    report(Event::Overloaded(error));
                    thread::sleep(10 * TICK);
                }
            }
            drop(acceptor);
            report(Event::Stopping { connections: marks.len() });
        });
        Ok(())
    }
}

/// mimalloc gives freed memory back only while it is in use, so an idle server uses it once a second.
fn return_memory(last: &mut Instant) {
    if last.elapsed() >= Duration::from_secs(1) {
        *last = Instant::now();
        drop(std::hint::black_box(Vec::<u8>::with_capacity(8 << 20)));
    }
}

/// Runs one connection, so that even a panic ends only that one.
fn isolated(address: SocketAddr, attend: impl FnOnce(&mut Peer) -> Result<Outcome>) -> Option<Event> {
    let mut peer = Peer::new(address);
    let outcome = catch_unwind(AssertUnwindSafe(|| attend(&mut peer)))
        .unwrap_or_else(|_| Err(anyhow!("the server hit a bug in UFO; please report it")));
    match outcome {
        Ok(Outcome::Silent) => None,
        Ok(Outcome::Plan) => Some(Event::Served { peer, inferences: 0 }),
        Ok(Outcome::Inferences(0)) => Some(Event::Unused { peer }),
        Ok(Outcome::Inferences(inferences)) => Some(Event::Served { peer, inferences }),
        Err(error) => Some(Event::Failed { peer, error }),
    }
}

/// A listener that never waits longer than a tick.
struct Acceptor {
    listener: mio::net::TcpListener,
    poll: Poll,
    waiting: VecDeque<(TcpStream, SocketAddr)>,
}

impl Acceptor {
    fn new(listener: TcpListener) -> io::Result<Self> {
        listener.set_nonblocking(true)?;
        let (mut listener, poll) = (mio::net::TcpListener::from_std(listener), Poll::new()?);
        poll.registry().register(&mut listener, mio::Token(0), Interest::READABLE)?;
        Ok(Self { listener, poll, waiting: VecDeque::new() })
    }

    /// The connection that has waited longest among those whose address has room.
    fn next(
        &mut self,
        has_room: impl Fn(&SocketAddr) -> bool,
        report: impl Fn(Event),
    ) -> io::Result<Option<(TcpStream, SocketAddr)>> {
        if let Some(place) = self.waiting.iter().position(|(_, address)| has_room(address)) {
            return Ok(self.waiting.remove(place));
        }
        // If open files have run out, those that only wait give way.
        match self.accept().inspect_err(|_| self.waiting.clear())? {
            Some((_, address)) if !has_room(&address) && self.waiting.len() == MAX_WAITING => {
                let error = anyhow!("refused: too many connections come from this address");
                report(Event::Failed { peer: Peer::new(address), error });
            }
            Some(arrival) if !has_room(&arrival.1) => self.waiting.push_back(arrival),
            arrival => return Ok(arrival),
        }
        Ok(None)
    }

    fn accept(&mut self) -> io::Result<Option<(TcpStream, SocketAddr)>> {
        let arrival = match self.listener.accept() {
            Ok((socket, address)) => Ok(Some((socket.into(), address))),
            Err(error) if error.kind() == ErrorKind::WouldBlock => {
                self.poll.poll(&mut Events::with_capacity(1), Some(TICK)).map(|()| None)
            }
            Err(error) => Err(error),
        };
        match arrival {
            Err(error) if matches!(error.kind(), ErrorKind::Interrupted | ErrorKind::ConnectionAborted) => {
                Ok(None)
            }
            other => other,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::session::admission::Admission;
    use crate::session::slots::Slots;

    #[test]
    fn a_panic_is_one_failed_connection_and_frees_its_slot() {
        let (admission, account) =
            (Admission::new(Slots { all: 1, per_account: 1, free_bytes: 0 }, Some(5)), Account::Token(0));
        let event = isolated("127.0.0.1:1".parse().unwrap(), |_| {
            let _slot = admission.admit(account, 5)?;
            panic!("a bug")
        });
        assert!(event.unwrap().to_string().starts_with("127.0.0.1:1: the server hit a bug"));
        assert!(admission.admit(account, 5).is_ok());
    }
}
