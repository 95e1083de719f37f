//! Products with the server's weights (Delphi: Mishra et al., USENIX Security 2020).
//!
//! Offline, a back end gives the parties shares of `W·r` for a fresh mask `r` of the client's.
//! Online, the client sends its share of `x` less `r`, which the mask hides completely, and the
//! server multiplies `x - r` in the clear. The client learns nothing online.

mod digit_product;
mod digit_trees;
mod lattice;
pub mod matmul;

use crate::protocol::{Link, Offline};
use crate::random::Domain;
use anyhow::Result;
use digit_trees::DigitTrees;
use lattice::Keys;
use ufo_ir::Weights;
use ufo_ir::cost::Digits;
use ufo_ir::geometry::Shape;
use ufo_ir::linear::{Kernel, Lattice, Linear, Method};
use ufo_ir::role::Role;
use ufo_ir::threads::Threads;

/// A linear op, with the server's codes on the server's side.
#[derive(Clone, Copy)]
pub struct Layer<'a> {
    linear: &'a Linear,
    input: Shape,
    output: Shape,
    ring: u32,
    codes: Option<&'a [u16]>,
}

impl<'a> Layer<'a> {
    pub fn new(
        linear: &'a Linear,
        (input, output): (Shape, Shape),
        ring: u32,
        weights: Option<&'a Weights>,
    ) -> Self {
        Self { linear, input, output, ring, codes: weights.map(|weights| weights.codes(linear.weights)) }
    }

    fn digits(&self) -> Digits<'a> {
        let Method::Ot { digit_bits } = self.linear.method else {
            unreachable!("only OT layers have digits")
        };
        Digits::new(self.linear, (self.input, self.output), digit_bits, self.ring)
    }
}

/// This party's share of the result, from its share of `W·r` and of the operand under that mask.
/// Only the server has a `kernel`.
pub fn finish(threads: Threads, kernel: Option<&Kernel>, mut product: Vec<u64>, masked: &[u64]) -> Vec<u64> {
    if let Some(kernel) = kernel {
        kernel.accumulate(threads, &mut product, masked);
    }
    product
}

/// What a back end keeps of one layer for the whole connection.
pub enum Backend {
    Ot(Box<DigitTrees>),
    Lattice(Lattice, Keys),
}

/// A share of `W·r`, and for a lattice layer the bit below each element's.
pub type Shares = (Vec<u64>, Vec<u8>);

/// A batch's offline phases, between the messages from the client and those that flow back.
#[derive(Default)]
pub struct Pending {
    /// Per inference, where they are known.
    shares: Vec<Shares>,
    replies: Vec<Vec<u8>>,
    count: usize,
}

impl Backend {
    /// The part of set-up that flows from the client.
    pub async fn new(offline: &mut Offline<'_>, layer: Layer<'_>) -> Result<Self> {
        match layer.linear.method {
            Method::Ot { .. } => DigitTrees::grow(offline, layer).await.map(Box::new).map(Self::Ot),
            Method::Lattice(lattice) => {
                Ok(Self::Lattice(lattice, Keys::share(offline, lattice.keys(layer.ring)).await?))
            }
        }
    }

    /// The part of set-up that flows back. All layers start before any aligns, which saves round trips.
    pub async fn align(&mut self, offline: &mut Offline<'_>, layer: Layer<'_>) -> Result<()> {
        match self {
            Self::Ot(trees) => trees.align(offline, layer).await,
            Self::Lattice(..) => Ok(()),
        }
    }

    /// The part of the offline phases that flows from the client. Each inference has a domain and
    /// a mask, which a lattice layer may replace by one that follows from its queries.
    pub async fn start(
        &self,
        offline: &mut Offline<'_>,
        layer: Layer<'_>,
        domains: &[Domain],
        masks: &mut [&mut Vec<u64>],
    ) -> Result<Pending> {
        let mut pending = Pending { count: domains.len(), ..Pending::default() };
        match self {
            Self::Ot(trees) => {
                for (&domain, mask) in domains.iter().zip(masks) {
                    offline.domain = domain;
                    pending
                        .shares
                        .push((digit_product::shares(offline, layer, trees, mask).await?, Vec::new()));
                }
            }
            Self::Lattice(lattice, keys) => {
                let product = lattice::LatticeProduct::new(layer, *lattice, offline.threads);
                match keys {
                    Keys::Server(keys) => {
                        (pending.shares, pending.replies) = product.answer(offline, keys, domains).await?
                    }
                    Keys::Client(keys) => {
                        for (&domain, mask) in domains.iter().zip(masks) {
                            product.ask(offline, keys, domain, mask).await?;
                        }
                    }
                }
            }
        }
        Ok(pending)
    }

    /// The part that flows back. Returns this party's shares for each inference.
    pub async fn finish(
        &self,
        offline: &mut Offline<'_>,
        layer: Layer<'_>,
        pending: Pending,
    ) -> Result<Vec<Shares>> {
        if let Self::Lattice(lattice, Keys::Client(keys)) = self {
            let product = lattice::LatticeProduct::new(layer, *lattice, offline.threads);
            let mut shares = Vec::new();
            for _ in 0..pending.count {
                shares.push(product.decrypt(offline, keys).await?);
            }
            return Ok(shares);
        }
        for replies in &pending.replies {
            offline.stream().send(replies).await?;
        }
        Ok(pending.shares)
    }
}

/// The same value with new shares: the client's `mask`, and the rest for the server.
pub async fn remask(link: &Link<'_>, mask: Vec<u64>, mut share: Vec<u64>, ring: u32) -> Vec<u64> {
    if link.role == Role::Client {
        subtract(link.threads, &mut share, &mask);
        link.exchange_words(&share, 0, ring).await;
        return mask;
    }
    link.exchange_and_add(&[], &mut share, ring).await;
    share
}

fn subtract(threads: Threads, words: &mut [u64], masks: &[u64]) {
    threads.for_runs(words, |first, run| {
        run.iter_mut().zip(&masks[first..]).for_each(|(word, mask)| *word = word.wrapping_sub(*mask))
    });
}
