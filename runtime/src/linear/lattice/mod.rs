//! Shares of `W·r` from RLWE encryption with coefficient packing (Cheetah: Huang et al., USENIX
//! Security 2022), at 128-bit computational and 40-bit statistical security.
//!
//! The client sends `r` encrypted under its own key, so the server learns nothing of it. The server
//! multiplies by its weights, re-randomizes and floods. It keeps the plaintext bits of the result's
//! `b` as its share, which masks the product at no cost, and sends `a` with a few bits from below
//! them, the hint. The client decrypts these to its share, and learns nothing of the weights.

mod client;
mod keys;
mod merge;
mod ring;
mod sample;
mod scheme;
mod server;

pub use keys::Keys;

use super::Layer;
use crate::kernel::Cipher;
use crate::net::Channel;
use crate::parallel;
use crate::protocol::Offline;
use crate::random::Domain;
use anyhow::Result;
use bytemuck::cast_vec;
use std::num::Wrapping;
use ufo_ir::lattice::Packing;
use ufo_ir::linear::{Lattice, Widths};

/// Polynomials per thread that are in hand at a time.
const BATCH: usize = 8;

/// What the server has computed and not yet sent; empty on the client's side.
#[derive(Default)]
pub struct Replies {
    /// Each reply's `a`, as it travels.
    messages: Vec<u8>,
    /// Per product, the server's share above the hint.
    tops: Vec<u64>,
}

/// One layer in one inference.
pub struct Product<'a> {
    layer: Layer<'a>,
    packing: Packing,
    widths: Widths,
    /// Gives every query's `a`, which therefore need not be sent.
    stream: Cipher,
}

impl<'a> Product<'a> {
    pub fn new(layer: Layer<'a>, lattice: Lattice, domain: Domain) -> Self {
        let packing = Packing::new(layer.linear.algorithm, (layer.input, layer.output), lattice.blocks);
        Self { layer, packing, widths: lattice.widths, stream: domain.cipher("lattice queries") }
    }

    /// The messages that flow from the client, which the server works on as they come.
    pub fn start(&self, channel: &mut Channel, keys: &Keys, mask: &[u64]) -> Result<Replies> {
        match keys {
            Keys::Client(keys) => self.send_queries(channel, keys, mask).map(|()| Replies::default()),
            Keys::Server(keys) => self.answer_queries(channel, keys),
        }
    }

    /// The messages that flow back. Returns this party's share.
    pub fn finish(&self, offline: &mut Offline, keys: &Keys, replies: Replies) -> Result<Vec<u64>> {
        let shares: Vec<u64> = match keys {
            Keys::Client(keys) => self.decrypt_replies(offline, keys)?,
            Keys::Server(_) => {
                offline.send_words(&replies.tops, self.widths.hint)?;
                offline.channel.send(&replies.messages)?;
                replies.tops.into_iter().map(|top| top >> self.widths.hint).collect()
            }
        };
        Ok(cast_vec(
            self.layer.linear.algorithm.collect::<Wrapping<u64>>(self.layer.output, cast_vec(shares)),
        ))
    }
}

/// The start and length of each batch of `0..count`. Batches start at multiples of `unit`.
fn batches(count: usize, unit: usize) -> impl Iterator<Item = (usize, usize)> {
    let length = BATCH.next_multiple_of(unit) * parallel::threads();
    (0..count).step_by(length).map(move |first| (first, length.min(count - first)))
}

#[cfg(test)]
mod tests;
