//! The online phase's lockstep. Each round, all protocols that are running post their messages in one
//! mailbox, and one exchange carries them together.

use super::{Role, pack_words, unpack_words};
use crate::channel::Channel;
use anyhow::Result;
use std::cell::{Cell, RefCell};
use std::task::Poll;
use ufo_ir::cost::Flow;
use ufo_ir::range::packed_len;
use ufo_ir::threads::Threads;

/// The messages of the next round, and those that the last one brought.
#[derive(Default)]
pub struct Mailbox(RefCell<Mail>);

#[derive(Default)]
struct Mail {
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
        let Mail { mut outgoing, expected, mut incoming } = self.0.take();
        incoming.resize(expected, 0);
        channel.round(role, &outgoing, &mut incoming).await?;
        let flow = Role::BOTH.map(|sender| if sender == role { !outgoing.is_empty() } else { expected > 0 });
        outgoing.clear();
        self.0.replace(Mail { outgoing, expected: 0, incoming });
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

    /// Takes one round to send `outgoing` and receive `expected` bytes, which `read` decodes.
    pub async fn exchange<R>(&self, outgoing: &[u8], expected: usize, read: impl FnOnce(&[u8]) -> R) -> R {
        self.bytes.set(self.bytes.get() + outgoing.len() as u64 + expected as u64);
        let start = {
            let mut mail = self.mailbox.0.borrow_mut();
            mail.outgoing.extend_from_slice(outgoing);
            mail.expected += expected;
            mail.expected - expected
        };
        let mut delivered = false;
        std::future::poll_fn(|_| {
            if std::mem::replace(&mut delivered, true) { Poll::Ready(()) } else { Poll::Pending }
        })
        .await;
        read(&self.mailbox.0.borrow().incoming[start..][..expected])
    }

    /// As [`Self::exchange`], for words of `width` bits.
    pub async fn exchange_words(&self, words: &[u64], expected: usize, width: u32) -> Vec<u64> {
        let read = |bytes: &[u8]| unpack_words(bytes, expected, width);
        self.exchange(&pack_words(words, width), packed_len(expected, width), read).await
    }
}
