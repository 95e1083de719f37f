//! Random OTs of a few bits, as shares of products: the receiver's one random bit times each of the sender's.

use super::{Ots, PER_LINE};
use crate::channel::Channel;
use crate::kernel::{HASHED_PLANES, Line, line_planes};
use anyhow::Result;
use ufo_ir::ot::LANES;

/// What one party has of runs of 512 OTs. Each run is its planes of shares, and then its planes of factors.
#[derive(Clone, Copy)]
pub struct BitProducts<'a> {
    lines: &'a [Line],
    /// The products of each OT.
    length: usize,
    sends: bool,
}

/// One product of 512 OTs. The two parties' shares XOR to the product of their factors.
#[derive(Clone, Copy)]
pub struct BitProduct {
    pub factor: Line,
    pub share: Line,
}

impl<'a> BitProducts<'a> {
    /// `lines` are from [`Ots::bit_products`].
    pub fn new(lines: &'a [Line], length: usize, sends: bool) -> Self {
        Self { lines, length, sends }
    }

    pub fn lines_per_run(length: usize, sends: bool) -> usize {
        length + if sends { length } else { 1 }
    }

    /// Product number `nth` of each run, but for the first `skipped` runs.
    pub fn plane(self, nth: usize, skipped: usize) -> impl Iterator<Item = BitProduct> {
        let factor = self.length + if self.sends { nth } else { 0 };
        let runs = self.lines.chunks_exact(Self::lines_per_run(self.length, self.sends)).skip(skipped);
        runs.map(move |run| BitProduct { factor: run[factor], share: run[nth] })
    }
}

impl Ots {
    /// That many `runs` of [`BitProducts`]. Their `length` is at most 32.
    pub async fn bit_products(
        &mut self,
        channel: &mut Channel,
        runs: usize,
        length: usize,
    ) -> Result<Vec<Line>> {
        let delta = self.delta();
        let push = |lines: &mut Vec<Line>, shares: &[Line], others: &[Line]| {
            lines.extend_from_slice(&shares[..length]);
            match *delta {
                Some(_) => lines.extend(shares.iter().zip(&others[..length]).map(|(&zero, &one)| zero ^ one)),
                None => lines.push(others[0]),
            }
        };
        if length > HASHED_PLANES {
            return self
                .digested_pads(channel, runs * LANES, |pads, lines| {
                    let planes =
                        line_planes(&pads.map(|[pad, other]| pad & u64::from(u32::MAX) | other << 32));
                    push(lines, &planes[..32], &planes[32..]);
                })
                .await;
        }
        self.draw(channel, runs as u64 * LANES as u64, |hash, first, ots| {
            let runs = ots.as_chunks().0;
            let mut lines =
                Vec::with_capacity(runs.len() * BitProducts::lines_per_run(length, delta.is_some()));
            for (first, run) in (first..).step_by(LANES / PER_LINE).zip(runs) {
                let [shares, others] = hash.hashed_bits(first, *delta, run);
                push(&mut lines, &shares, &others);
            }
            lines
        })
        .await
    }
}
