//! The online phase's lockstep. Protocols are futures that know no transport: each round, all
//! that are running post their messages here, and one exchange carries them together.

use super::{Role, pack_words, unpack_words};
use crate::net::Channel;
use anyhow::Result;
use std::cell::RefCell;
use std::task::Poll;
use ufo_ir::cost::Flow;
use ufo_ir::range::packed_bytes;

pub struct Link {
    pub role: Role,
    mail: RefCell<Mail>,
}

#[derive(Default)]
struct Mail {
    outgoing: Vec<u8>,
    expected: usize,
    incoming: Vec<u8>,
}

impl Link {
    pub fn new(role: Role) -> Self {
        Self { role, mail: RefCell::default() }
    }

    /// Takes one round to send `outgoing` and receive `expected` bytes, which `read` decodes.
    pub async fn exchange<R>(&self, outgoing: &[u8], expected: usize, read: impl FnOnce(&[u8]) -> R) -> R {
        let start = {
            let mut mail = self.mail.borrow_mut();
            mail.outgoing.extend_from_slice(outgoing);
            mail.expected += expected;
            mail.expected - expected
        };
        let mut delivered = false;
        std::future::poll_fn(|_| {
            if std::mem::replace(&mut delivered, true) { Poll::Ready(()) } else { Poll::Pending }
        })
        .await;
        read(&self.mail.borrow().incoming[start..][..expected])
    }

    /// As [`Self::exchange`], for words of `width` bits.
    pub async fn exchange_words(&self, words: &[u64], expected: usize, width: u32) -> Vec<u64> {
        let read = |bytes: &[u8]| unpack_words(bytes, expected, width);
        self.exchange(&pack_words(words, width), packed_bytes(expected, width), read).await
    }

    /// Bytes posted for the next round, in both directions.
    pub fn posted(&self) -> usize {
        let mail = self.mail.borrow();
        mail.outgoing.len() + mail.expected
    }

    /// Returns who sent.
    pub fn deliver(&self, channel: &mut Channel) -> Result<Flow> {
        let Mail { outgoing, expected, incoming } = &mut *self.mail.borrow_mut();
        incoming.resize(std::mem::take(expected), 0);
        channel.round(self.role, outgoing, incoming)?;
        let flow = Role::BOTH
            .map(|role| if role == self.role { !outgoing.is_empty() } else { !incoming.is_empty() });
        outgoing.clear();
        Ok(flow)
    }
}
