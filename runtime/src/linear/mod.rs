//! Products with the server's weights (Delphi: Mishra et al., USENIX Security 2020).
//!
//! Offline, a back end gives the parties shares of `W·r` for a fresh mask `r` of the client's.
//! Online, the client sends its share of `x` less `r`, which the mask hides completely, and the
//! server multiplies `x - r` in the clear. The client learns nothing online.

mod digit_product;
mod digit_trees;
mod lattice;

pub use lattice::Keys;

use crate::protocol::{Link, Offline};
use crate::random;
use anyhow::Result;
use digit_trees::DigitTrees;
use std::sync::Arc;
use ufo_ir::Weights;
use ufo_ir::cost::Digits;
use ufo_ir::geometry::Shape;
use ufo_ir::linear::{Lattice, Linear, Method};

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

/// What a back end keeps of one layer for the whole connection.
pub enum Backend {
    Ot(Box<DigitTrees>),
    Lattice(Lattice, Arc<Keys>),
}

impl Backend {
    /// The part of set-up that flows from the client.
    pub fn start(offline: &mut Offline, layer: Layer, keys: Option<&Arc<Keys>>) -> Result<Self> {
        match layer.linear.method {
            Method::Ot { .. } => DigitTrees::grow(offline, layer).map(Box::new).map(Self::Ot),
            Method::Lattice(lattice) => {
                Ok(Self::Lattice(lattice, Arc::clone(keys.expect("a plan with lattice layers has keys"))))
            }
        }
    }

    /// The part of set-up that flows back. All layers start before any finishes, which saves round trips.
    pub fn finish(&mut self, offline: &mut Offline, layer: Layer) -> Result<()> {
        match self {
            Self::Ot(trees) => trees.align(offline, layer),
            Self::Lattice(..) => Ok(()),
        }
    }

    /// The part of the offline phase that flows from the client.
    pub fn prepare(&self, offline: &mut Offline, layer: Layer) -> Result<Prepared> {
        let mask = if layer.codes.is_none() { random::words(layer.input.volume())? } else { Vec::new() };
        let (mut product, mut replies) = Default::default();
        match self {
            Self::Ot(trees) => product = digit_product::shares(offline, layer, trees, &mask)?,
            Self::Lattice(lattice, keys) => {
                replies = lattice::Product::new(layer, *lattice, offline.domain).start(
                    offline.channel,
                    keys,
                    &mask,
                )?;
            }
        }
        Ok(Prepared { mask, product, replies })
    }

    /// The part of the offline phase that flows back, once all layers are prepared.
    pub fn complete(&self, offline: &mut Offline, layer: Layer, prepared: &mut Prepared) -> Result<()> {
        if let Self::Lattice(lattice, keys) = self {
            let replies = std::mem::take(&mut prepared.replies);
            prepared.product =
                lattice::Product::new(layer, *lattice, offline.domain).finish(offline, keys, replies)?;
        }
        Ok(())
    }
}

pub struct Prepared {
    /// The client's `r`.
    mask: Vec<u64>,
    /// This party's share of `W·r`.
    product: Vec<u64>,
    replies: lattice::Replies,
}

impl Prepared {
    pub async fn run(mut self, link: &Link, layer: Layer<'_>, share: &[u64]) -> Vec<u64> {
        let Some(codes) = layer.codes else {
            self.mask.iter_mut().zip(share).for_each(|(mask, share)| *mask = share.wrapping_sub(*mask));
            link.exchange_words(&self.mask, 0, layer.ring).await;
            return self.product;
        };
        let mut masked = link.exchange_words(&[], share.len(), layer.ring).await;
        add_into(&mut masked, share);
        add_into(
            &mut self.product,
            &layer.linear.apply((layer.input, layer.output), layer.ring, codes, &masked),
        );
        self.product
    }
}

fn add_into(sums: &mut [u64], terms: &[u64]) {
    sums.iter_mut().zip(terms).for_each(|(sum, term)| *sum = sum.wrapping_add(*term));
}
