//! The product of two additively shared values, with random products made from OTs (Gilboa,
//! CRYPTO 1999) and spent as in Beaver (CRYPTO 1991).
//!
//! Offline, the server sees differences of two pads of which it knows one. Online, each party
//! sees the other's shares under fresh masks.

use super::{Link, Offline, Role, when};
use crate::random;
use anyhow::Result;

/// Two cross terms per element: the server's `x` times the client's `y`, then the other way round.
/// For a square they are the same, and one serves.
pub struct Prepared {
    masks: Vec<u64>,
    /// This party's share of the product of the two parties' masks.
    shares: Vec<u64>,
}

pub async fn prepare(offline: &mut Offline<'_>, terms: usize, ring: u32) -> Result<Prepared> {
    let mut masks = if offline.role == Role::Client { random::words(terms)? } else { vec![0; terms] };
    let mut shares = vec![0u64; terms];
    for bit in 0..ring {
        let (ots, channel) = offline.client_sent();
        let pads = ots.pads(channel, terms).await?;
        if offline.role == Role::Client {
            let corrections = pads
                .iter()
                .zip(&masks)
                .map(|([zero, one], mask)| zero.wrapping_sub(*one).wrapping_add(*mask));
            offline.send_words(&corrections.collect::<Vec<_>>(), ring - bit).await?;
            shares
                .iter_mut()
                .zip(&pads)
                .for_each(|(share, [zero, _])| *share = share.wrapping_sub(zero << bit));
        } else {
            for (at, correction) in offline.receive_words(terms, ring - bit).await?.into_iter().enumerate() {
                let [pad, choice] = pads[at];
                masks[at] |= choice << bit;
                shares[at] = shares[at].wrapping_add(pad.wrapping_add(when(choice, correction)) << bit);
            }
        }
    }
    Ok(Prepared { masks, shares })
}

impl Prepared {
    pub async fn run(self, link: &Link<'_>, x: &[u64], y: &[u64], ring: u32) -> Vec<u64> {
        let mut factors = if link.role == Role::Server { [x, y].concat() } else { [y, x].concat() };
        factors.truncate(self.masks.len());
        let second = factors.len() - x.len();
        let masked: Vec<u64> =
            factors.iter().zip(&self.masks).map(|(factor, mask)| factor.wrapping_sub(*mask)).collect();
        let theirs = link.exchange_words(&masked, masked.len(), ring).await;
        // a·b = a·(b - β) + (a - α)·β + α·β, with a and α the server's.
        let mine = if link.role == Role::Server { &factors } else { &self.masks };
        let cross = |at: usize| mine[at].wrapping_mul(theirs[at]).wrapping_add(self.shares[at]);
        (0..x.len())
            .map(|at| x[at].wrapping_mul(y[at]).wrapping_add(cross(at)).wrapping_add(cross(second + at)))
            .collect()
    }
}
