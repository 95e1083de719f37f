//! Protocols on shares. Each has an offline half, which draws OTs and returns its randomness,
//! and an online half, which takes that randomness by value, so that it cannot be used twice.

pub mod circuit;
mod link;
pub mod lookup;

pub mod multiply;
mod transfer;
mod wires;

pub use link::{Link, Mailbox};

use crate::channel::{Channel, Stream};
use crate::kernel::{pack, pack_into, unpack};
use crate::ot::Ots;
use crate::random::Domain;
use anyhow::Result;
use bytemuck::{cast_slice, cast_slice_mut};
use std::num::Wrapping;
use ufo_ir::range::packed_len;
use ufo_ir::role::Role;
use ufo_ir::threads::Threads;

/// What one op works with during set-up or the offline phase.
pub struct Offline<'a> {
    pub role: Role,
    pub threads: Threads,
    pub channel: &'a mut Channel,
    /// Of the op's own stream.
    pub bytes: &'a mut u64,
    /// OTs that the client sends, then those that the server sends, where the plan draws any.
    pub ots: &'a mut [Option<Ots>; 2],
    /// Belongs to this op and this inference alone.
    pub domain: Domain,
}

impl Offline<'_> {
    pub fn stream(&mut self) -> Stream<'_> {
        Stream::new(self.channel, self.bytes)
    }

    pub fn client_sent(&mut self) -> (&mut Ots, &mut Channel) {
        self.sent_by(Role::Client)
    }

    pub fn sent_by(&mut self, sender: Role) -> (&mut Ots, &mut Channel) {
        (
            self.ots[sender as usize].as_mut().expect("the cost model counts every OT that is drawn"),
            self.channel,
        )
    }

    pub async fn send_words(&mut self, words: &[u64], width: u32) -> Result<()> {
        self.stream().send(&pack_words(words, width)).await
    }

    pub async fn receive_words(&mut self, count: usize, width: u32) -> Result<Vec<u64>> {
        Ok(unpack_words(&self.stream().receive(packed_len(count, width)).await?, count, width))
    }
}

pub fn pack_words(words: &[u64], width: u32) -> Vec<u8> {
    let mut bytes = Vec::new();
    pack::<Wrapping<u64>>(cast_slice(words), width, &mut bytes);
    bytes
}

fn pack_words_into(words: &[u64], width: u32, bytes: &mut [u8]) {
    pack_into::<Wrapping<u64>>(cast_slice(words), width, bytes);
}

fn unpack_words_into(bytes: &[u8], width: u32, words: &mut [u64]) {
    unpack::<Wrapping<u64>>(bytes, width, cast_slice_mut(words));
}

pub fn unpack_words(bytes: &[u8], count: usize, width: u32) -> Vec<u64> {
    let mut words = vec![0; count];
    unpack_words_into(bytes, width, &mut words);
    words
}

/// `word` if `bit` is 1, and zero if it is 0, without a branch.
#[inline(always)]
fn when(bit: u64, word: u64) -> u64 {
    word & bit.wrapping_neg()
}
