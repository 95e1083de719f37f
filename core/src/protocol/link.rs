//! The online phase's lockstep. Each round, all protocols that are running post their messages in one
//! mailbox, and one exchange carries them together.

use super::{Role, pack_words_into, unpack_words};
use crate::channel::Channel;
use anyhow::Result;
use std::cell::{Cell, RefCell};
use std::task::Poll;
use ufo_ir::cost::Flow;
use ufo_ir::range::packed_len;
use ufo_ir::threads::{Threads, add_into};

/// The messages of the next round, and those that the last one brought.
#[derive(Default)]
pub struct Mailbox(RefCell<Mail>);

/// The buffers only grow, so that no round clears them.
#[derive(Default)]
struct Mail {
    posted: usize,
    outgoing: Vec<u8>,
    expected: usize,
    incoming: Vec<u8>,
}

/// One node's stream in the online phase. It counts its own bytes.
pub struct Link<'a> {
    pub role: Role,
    pub threads: Threads,
    mailbox: &'a Mailbox,
    bytes: Cell<u64>,
}

impl Mailbox {
    /// Runs one round, and returns who sent in it.
    pub async fn deliver(&self, role: Role, channel: &mut Channel) -> Result<Flow> {
        let Mail { posted, outgoing, expected, mut incoming } = self.0.take();
        channel.round(role, &outgoing[..posted], room(&mut incoming, 0, expected)).await?;
        let flow = Role::BOTH.map(|sender| if sender == role { posted > 0 } else { expected > 0 });
        self.0.replace(Mail { posted: 0, outgoing, expected: 0, incoming });
        Ok(flow)
    }
}

impl<'a> Link<'a> {
    pub fn new(role: Role, threads: Threads, mailbox: &'a Mailbox) -> Self {
        Self { role, threads, mailbox, bytes: Cell::new(0) }
    }

    /// In both directions.
    pub fn bytes(&self) -> u64 {
        self.bytes.get()
    }

    /// Takes one round to send `posted` bytes, which `write` fills, and to receive `expected` ones. Both
    /// closures get the `state`.
    pub async fn exchange<S: ?Sized>(
        &self,
        state: &mut S,
        (posted, write): (usize, impl FnOnce(&mut S, &mut [u8])),
        (expected, read): (usize, impl FnOnce(&mut S, &[u8])),
    ) {
        self.bytes.set(self.bytes.get() + posted as u64 + expected as u64);
        let start = {
            let mail = &mut *self.mailbox.0.borrow_mut();
            write(state, room(&mut mail.outgoing, mail.posted, posted));
            mail.posted += posted;
            mail.expected += expected;
            mail.expected - expected
        };
        let mut delivered = false;
        std::future::poll_fn(|_| {
            if std::mem::replace(&mut delivered, true) { Poll::Ready(()) } else { Poll::Pending }
        })
        .await;
        read(state, &self.mailbox.0.borrow().incoming[start..][..expected])
    }

    /// Sends `words` of `width` bits, and receives as many as are `expected`.
    pub async fn exchange_words(&self, words: &[u64], expected: usize, width: u32) -> Vec<u64> {
        let mut theirs = vec![0; expected];
        self.exchange_and_add(words, &mut theirs, width).await;
        theirs
    }

    /// As [`Self::exchange_words`], but adds a word that it receives to each of the `sums`.
    pub async fn exchange_and_add(&self, words: &[u64], sums: &mut [u64], width: u32) {
        let (threads, run_bytes) = (self.threads, packed_len(Threads::RUN, width).max(1));
        let write = |_: &mut [u64], bytes: &mut [u8]| {
            let runs = words.chunks(Threads::RUN).zip(bytes.chunks_mut(run_bytes));
            threads.for_each(runs, 2, |(words, bytes)| pack_words_into(words, width, bytes));
        };
        let read = |sums: &mut [u64], bytes: &[u8]| {
            threads.for_each(
                sums.chunks_mut(Threads::RUN).zip(bytes.chunks(run_bytes)),
                2,
                |(sums, bytes)| add_into(Threads::ONE, sums, &unpack_words(bytes, sums.len(), width)),
            );
        };
        let lengths = [words.len(), sums.len()].map(|count| packed_len(count, width));
        self.exchange(sums, (lengths[0], write), (lengths[1], read)).await
    }
}

fn room(buffer: &mut Vec<u8>, start: usize, length: usize) -> &mut [u8] {
    buffer.resize(buffer.len().max(start + length), 0);
    &mut buffer[start..][..length]
}
