//! Many clients on one port, each on a thread of its own.

use super::TICK;
use super::acceptor::Acceptor;
use super::attend::Outcome;
use super::event::{Event, Peer};
use super::server::Server;
use super::slots::share;
use crate::quota::Account;
use anyhow::{Result, anyhow};
use std::net::{SocketAddr, TcpListener};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, PoisonError};
use std::thread;
use std::time::{Duration, Instant};

/// Connections beyond the running ones that may be in their handshake. More wait in the system's queue.
const MAX_NEWCOMERS: usize = 256;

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
        let (acceptor, has_ended) = (Acceptor::new(listener)?, &AtomicBool::new(false));
        let monitor = self.monitor.lock().unwrap_or_else(PoisonError::into_inner).take();
        let report = |event: Event| {
            event
                .peer()
                .into_iter()
                .for_each(|peer| self.metrics.connection(peer.model.as_deref(), event.outcome()));
            report(event)
        };
        thread::scope(|scope| {
            if let Some(port) = monitor.map(Acceptor::new).transpose()? {
                thread::Builder::new().spawn_scoped(scope, || self.answer_monitors(port, stop, has_ended))?;
            }
            self.accept_until(acceptor, stop, &report);
            has_ended.store(true, Ordering::Relaxed);
            Ok(())
        })
    }

    fn accept_until(&self, mut acceptor: Acceptor, stop: &AtomicBool, report: &(impl Fn(Event) + Sync)) {
        // Each connection holds a clone of its mark until it ends.
        let (mut marks, mut tidied, slots) = (Vec::<Arc<Account>>::new(), Instant::now(), self.slots.most);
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
        Ok(Outcome::Names) => Some(Event::Listed { peer }),
        Ok(Outcome::Plan) => Some(Event::Served { peer, inferences: 0 }),
        Ok(Outcome::Inferences(0)) => Some(Event::Unused { peer }),
        Ok(Outcome::Inferences(inferences)) => Some(Event::Served { peer, inferences }),
        Err(error) => Some(Event::Failed { peer, error }),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::quota::{Period, Quota};
    use crate::session::slots::Slots;

    #[test]
    fn a_panic_is_one_failed_connection_and_frees_its_slot() {
        let (slots, quota) =
            (Slots::new(1, None, Some(1)), Quota::new(None, Some(5), Period::Never, Box::new(|_, _| ())));
        let admit = || anyhow::Ok((slots.admit(Account::Token(0), 1)?, quota.reserve(Account::Token(0), 5)?));
        let event = isolated("127.0.0.1:1".parse().unwrap(), |_| {
            let _held = admit()?;
            panic!("a bug")
        });
        assert!(event.unwrap().to_string().starts_with("127.0.0.1:1: the server hit a bug"));
        assert!(admit().is_ok());
    }
}
