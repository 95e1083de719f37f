//! Correlated OTs in one direction, drawn on demand.
//!
//! The sender holds a secret `Δ` for the whole connection and learns a random block `K` per OT.
//! The receiver learns a random bit `c` and `K ⊕ c·Δ`. Neither learns anything else. The low bit of
//! `Δ` is set and that of `K` is clear, so the receiver's block shows `c` in its low bit.
//!
//! For the client this holds even if the server cheats, in either role: then a check fails instead.

mod base;
mod bit_products;
mod ferret;
mod field;
mod softspoken;

pub use base::BaseOts;
pub use bit_products::{BitProduct, BitProducts};

use crate::channel::{Channel, Stream};
use crate::kernel::{Block, Cipher, Line};
use crate::random::Domain;
use crate::resources::Resources;
use anyhow::Result;
use ferret::{Check, Ferret, Seeds};
use softspoken::SoftSpoken;
use ufo_ir::ot::{Demand, LANES, OtSource};
use ufo_ir::role::Role;
use ufo_ir::threads::Threads;
use zeroize::Zeroizing;

/// OTs in one [`Line`].
const PER_LINE: usize = 4;

/// The offset of all OTs, which only their sender has. It is wiped when dropped.
pub type Delta = Zeroizing<Option<Block>>;

pub struct Ots {
    source: Source,
    delta: Delta,
    domain: Domain,
    draws: u64,
    bytes: u64,
    peer: Role,
    threads: Threads,
}

struct Source {
    softspoken: SoftSpoken,
    /// The last stage, if there are any.
    ferret: Option<Ferret>,
}

/// A random OT of words. The sender holds `[m0, m1]`; the receiver holds `[m_c, c]`.
pub type Pads = [u64; 2];

/// Turns a run of OTs, a multiple of 512, into what its user keeps of them. The number is that of
/// the run's first line within the draw.
type Digest<'a, R> = &'a (dyn Fn(u64, &[Line]) -> Vec<R> + Sync);

impl Source {
    async fn draw<R: Send>(
        &mut self,
        stream: &mut Stream<'_>,
        count: u64,
        digest: Digest<'_, R>,
    ) -> Result<Vec<R>> {
        match &mut self.ferret {
            Some(ferret) => ferret.draw(stream, count, digest).await,
            None => self.softspoken.draw(stream, count, digest).await,
        }
    }
}

impl Ots {
    pub async fn connect(
        channel: &mut Channel,
        domain: Domain,
        base: BaseOts,
        (kind, demand): (OtSource, Demand),
        resources: Resources,
    ) -> Result<Self> {
        let (domain, peer, mut bytes) = (domain.child("OTs", demand.sender as u64), base.peer, base.bytes);
        let (stream, threads) = (&mut Stream::new(channel, &mut bytes), resources.threads);
        let softspoken =
            SoftSpoken::connect(stream, threads, domain, base, kind.softspoken_demand(demand)).await?;
        let (delta, mut source) = (softspoken.delta(), Source { softspoken, ferret: None });
        for (stage, size) in (0..).zip(kind.stages()) {
            let draw = async |lines| {
                source.draw(stream, (lines * PER_LINE) as u64, &|_, lines| lines.to_vec()).await
            };
            let seeds = Seeds::blank(resources, size.seed_ots() / PER_LINE)?.fill(draw).await?;
            let unchecked =
                source.ferret.map_or(demand.has_ferret_checked().then(Vec::new), |earlier| earlier.unchecked);
            let domain = domain.child("stage", stage);
            source.ferret = Some(Ferret::new(size, resources, domain, delta.clone(), seeds, unchecked));
        }
        Ok(Self { source, delta, domain, draws: 0, bytes, peer, threads })
    }

    /// Ends the offline phases of `inferences`. The receiver must send nothing that depends on the OTs that it
    /// has drawn until this has passed.
    pub async fn check(&mut self, channel: &mut Channel, inferences: usize) -> Result<()> {
        let Some(unchecked) = self.source.ferret.as_mut().and_then(|ferret| ferret.unchecked.as_mut()) else {
            return Ok(());
        };
        let (groups, stream) = (&std::mem::take(unchecked), &mut Stream::new(channel, &mut self.bytes));
        let count = (inferences * LANES) as u64;
        let masks =
            &Zeroizing::new(self.source.softspoken.draw(stream, count, &|_, lines| lines.to_vec()).await?);
        let check = Check { groups, masks, domain: self.domain.child("check", 0), threads: self.threads };
        match *self.delta {
            Some(delta) => check.prove(stream, delta).await,
            None => check.verify(stream, self.peer).await,
        }
    }

    /// What making OTs has sent so far, in both directions.
    pub fn bytes(&self) -> u64 {
        self.bytes
    }

    pub fn delta(&self) -> Delta {
        self.delta.clone()
    }

    /// `count` OTs as they are, rounded up to a multiple of 512.
    pub async fn blocks(&mut self, channel: &mut Channel, count: usize) -> Result<Vec<Line>> {
        self.draw(channel, count as u64, |_, _, lines| lines.to_vec()).await
    }

    pub async fn pads(&mut self, channel: &mut Channel, count: usize) -> Result<Vec<Pads>> {
        let mut pads = self.digested_pads(channel, count, |run, all| all.extend_from_slice(run)).await?;
        pads.truncate(count);
        Ok(pads)
    }

    /// What `digest` appends for each run of pads, while they are still in the cache.
    pub async fn digested_pads<R: Send>(
        &mut self,
        channel: &mut Channel,
        count: usize,
        digest: impl Fn(&[Pads; LANES], &mut Vec<R>) + Sync,
    ) -> Result<Vec<R>> {
        let delta = self.delta();
        self.draw(channel, count as u64, |hash, first, lines| {
            let (mut digested, mut pads) = (Vec::new(), [Pads::default(); LANES]);
            for (index, run) in lines.chunks_exact(LANES / PER_LINE).enumerate() {
                hash.hashed_words(first + (index * run.len()) as u64, *delta, run, &mut pads);
                digest(&pads, &mut digested);
                if index == 0 {
                    digested.reserve_exact(digested.len() * (lines.len() / run.len() - 1));
                }
            }
            digested
        })
        .await
    }

    async fn draw<R: Send>(
        &mut self,
        channel: &mut Channel,
        count: u64,
        digest: impl Fn(&Cipher, u64, &[Line]) -> Vec<R> + Sync,
    ) -> Result<Vec<R>> {
        self.draws += 1;
        let hash = self.domain.child("draw", self.draws).cipher("random OTs");
        let digest = |first, lines: &[Line]| digest(&hash, first, lines);
        let stream = &mut Stream::new(channel, &mut self.bytes);
        self.source.draw(stream, count.next_multiple_of(LANES as u64), &digest).await
    }
}

/// Runs `units` independent pieces of a protocol in which one party, the `speaker`, sends
/// `message_lines` per piece. `work` fills its piece's message, or reads it.
async fn in_units<R: Send>(
    stream: &mut Stream<'_>,
    threads: Threads,
    speaker: bool,
    (units, message_lines): (usize, usize),
    work: impl Fn(usize, &mut [Line]) -> R + Sync,
    mut keep: impl FnMut(R),
) -> Result<()> {
    let batch = 16 * threads.count();
    for first in (0..units).step_by(batch) {
        let count = batch.min(units - first);
        let heard: Vec<Line> =
            if speaker { Vec::new() } else { stream.receive(count * message_lines).await? };
        let results = threads.map(count, |unit| {
            let heard = heard.chunks(message_lines).nth(unit);
            let mut message = heard.map_or_else(|| vec![Line::default(); message_lines], <[Line]>::to_vec);
            (work(first + unit, &mut message), message)
        });
        for (result, message) in results {
            if speaker {
                stream.send(&message).await?;
            }
            keep(result);
        }
    }
    Ok(())
}

/// Masks each tree level's sum with an OT, or removes the mask. The receiver is left with the sum
/// of the side that its choice bit names. The first level is the OT itself.
pub fn mask_levels(sums: &mut [Line], ots: &[Line]) {
    sums.iter_mut().zip(&ots[1..]).for_each(|(sum, &ot)| *sum ^= ot);
}

/// The leaves that the receiver of `ots`, one line per level, lacks in its four trees.
pub fn punctured_paths(ots: &[Line]) -> [u32; 4] {
    std::array::from_fn(|tree| {
        ots.iter().rev().fold(0, |path, line| path << 1 | !line.blocks()[tree] as u32 & 1)
    })
}

#[cfg(test)]
mod tests;
