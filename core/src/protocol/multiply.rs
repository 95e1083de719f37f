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
        let Self { masks: mut masked, shares: mut sums } = self;
        let (role, threads, count) = (link.role, link.threads, x.len());
        let factors = if role == Role::Server { [x, y] } else { [y, x] };
        for (masked, factor) in masked.chunks_mut(count).zip(factors) {
            threads.for_runs(masked, |first, run| {
                run.iter_mut()
                    .zip(&factor[first..])
                    .for_each(|(mask, factor)| *mask = factor.wrapping_sub(*mask))
            });
        }
        let theirs = link.exchange_words(&masked, masked.len(), ring).await;
        let (first_terms, second_terms) = sums.split_at_mut(count);
        threads.for_runs(first_terms, |first, run| {
            // a·b = a·(b - β) + (a - α)·β + α·β, with a and α the server's.
            let cross = |term: usize, at: usize| {
                let (factor, place) = (factors[term][at], term * count + at);
                let mine = if role == Role::Server { factor } else { factor.wrapping_sub(masked[place]) };
                mine.wrapping_mul(theirs[place])
            };
            for (at, sum) in (first..).zip(run) {
                let one = sum.wrapping_add(cross(0, at));
                let other = second_terms.get(at).map_or(one, |share| share.wrapping_add(cross(1, at)));
                *sum = x[at].wrapping_mul(y[at]).wrapping_add(one).wrapping_add(other);
            }
        });
        sums.truncate(count);
        sums
    }
}
