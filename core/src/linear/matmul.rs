//! The product of two shared matrices, from random matrix triples (SecureML: Mohassel and Zhang, S&P 2017).
//!
//! Offline, each party draws a mask for either factor, uniform over the ring. Two lattice layers, with the
//! server's masks in place of weights, give shares of each party's left mask times the other's right one.
//! As in any such layer, the server sees encryptions and the client pseudorandom replies. Online, each sends its
//! shares of both factors under its masks, which serve once. Neither learns anything.
//!
//! Each of the two layers has keys of its own. The client uses their replies only after both its masked
//! factors have gone out, so a false reply cannot cancel a mask.

use super::lattice::{Keys, LatticeProduct};
use super::{Shares, subtract};
use crate::protocol::{Link, Offline, multiply};
use crate::random::{self, Domain};
use anyhow::Result;
use ufo_ir::geometry::Shape;
use ufo_ir::linear::Lattice;
use ufo_ir::local::repeated;
use ufo_ir::matmul::{CrossTerm, Product, transposition};
use ufo_ir::role::Role;
use ufo_ir::threads::add_into;

/// What one `matmul` keeps for the whole connection.
pub struct TripleMaker {
    product: Product,
    ring: u32,
    layers: Vec<(CrossTerm, Lattice, Keys)>,
}

/// One inference's randomness.
pub struct Triple {
    /// Of the left factor and the right one.
    masks: [Vec<u64>; 2],
    /// Per cross term. The client's come with the server's `replies`.
    shares: Vec<Shares>,
    replies: Vec<Vec<u8>>,
}

impl TripleMaker {
    pub async fn new(
        offline: &mut Offline<'_>,
        product: Product,
        ring: u32,
        lattices: [Lattice; 2],
    ) -> Result<Self> {
        let (node, mut layers) = (offline.domain, Vec::new());
        for (number, (term, lattice)) in (0..).zip(product.cross_terms().into_iter().zip(lattices)) {
            offline.domain = node.child("cross term", number);
            layers.push((term, lattice, Keys::share(offline, lattice.keys(ring)).await?));
        }
        Ok(Self { product, ring, layers })
    }

    /// The part of one inference's offline phase that flows from the client.
    pub async fn start(&self, offline: &mut Offline<'_>, inference: Domain) -> Result<Triple> {
        let (mut matrices, mut shares, mut replies) = (Vec::new(), Vec::new(), Vec::new());
        for (number, &(term, lattice, ref keys)) in (0..).zip(&self.layers) {
            let (domain, (input, output)) = (inference.child("cross term", number), term.shapes);
            matrices.push(match keys {
                Keys::Client(keys) => {
                    let mut mask = random::words(input.volume())?;
                    let layer = LatticeProduct::of_words(term, self.ring, &[], lattice, offline.threads);
                    layer.ask(offline, keys, domain, &mut mask).await?;
                    mask
                }
                Keys::Server(keys) => {
                    let mask = random::words(term.algorithm.matrices(input, output).weights())?;
                    let layer = LatticeProduct::of_words(term, self.ring, &mask, lattice, offline.threads);
                    let (own, messages) = layer.answer(offline, keys, &[domain]).await?;
                    shares.extend(own);
                    replies.extend(messages);
                    mask
                }
            });
        }
        let (second, first) = (matrices.remove(1), matrices.remove(0));
        let masks = match offline.role {
            Role::Client => [transposed_back(self.product.left(), &second), first],
            Role::Server => [first, transposed_back(self.product.right(), &second)],
        };
        Ok(Triple { masks, shares, replies })
    }

    /// The part that flows back.
    pub async fn finish(&self, offline: &mut Offline<'_>, triple: &mut Triple) -> Result<()> {
        for replies in std::mem::take(&mut triple.replies) {
            offline.stream().send(&replies).await?;
        }
        for &(term, lattice, ref keys) in &self.layers {
            if let Keys::Client(keys) = keys {
                let layer = LatticeProduct::of_words(term, self.ring, &[], lattice, offline.threads);
                triple.shares.push(layer.decrypt(offline, keys).await?);
            }
        }
        let Product { groups, rows, columns, .. } = self.product;
        let (result, (shares, below)) = (Shape::new(groups, rows, columns), &triple.shares[1]);
        triple.shares[1] = (transposed_back(result, shares), transposed_back(result, below));
        Ok(())
    }
}

impl Triple {
    /// This party's share of the product, short of two carries; and the bits below each cross term, which give those.
    pub async fn run(
        self,
        link: &Link<'_>,
        product: Product,
        [x, y]: [&[u64]; 2],
        ring: u32,
    ) -> (Vec<u64>, [Vec<u8>; 2]) {
        let (Self { masks, mut shares, .. }, threads) = (self, link.threads);
        let mut masked = [x, y].concat();
        let (masked_x, masked_y) = masked.split_at_mut(x.len());
        subtract(threads, masked_x, &masks[0]);
        subtract(threads, masked_y, &masks[1]);
        let mut theirs = link.exchange_words(&masked, masked.len(), ring).await;
        let (their_x, all_y) = theirs.split_at_mut(x.len());

        let ((second, below_second), (mut sums, below_first)) = (shares.remove(1), shares.remove(0));
        add_into(threads, &mut sums, &second);
        // With A and B the two parties' masks: x·y' = x·(y' − B) + (x − A)·B + A·B.
        add_into(threads, all_y, y);
        product.accumulate(threads, &mut sums, x, all_y);
        product.accumulate(threads, &mut sums, their_x, &masks[1]);
        (sums, [below_first, below_second])
    }
}

/// Matrices of `shape`, from their transposes.
fn transposed_back<T: Copy + Default>(shape: Shape, data: &[T]) -> Vec<T> {
    transposition(Shape::new(shape.channels, shape.width, shape.height)).apply(data)
}

/// Without lattice encryption, each multiplication is an elementwise one.
pub async fn by_elements(
    prepared: multiply::Prepared,
    link: &Link<'_>,
    product: Product,
    [x, y]: [&[u64]; 2],
    ring: u32,
) -> Vec<u64> {
    let (volume, columns) = (x.len() * product.columns, transposition(product.right()).apply(y));
    let (x, y) =
        (repeated(x, product.inner, volume), repeated(&columns, product.columns * product.inner, volume));
    let terms = prepared.run(link, &x, &y, ring).await;
    terms
        .chunks_exact(product.inner)
        .map(|terms| terms.iter().fold(0u64, |sum, x| sum.wrapping_add(*x)))
        .collect()
}
