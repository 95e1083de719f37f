//! SoftSpokenOT (Roy, CRYPTO 2022) with `k = 8`, with the paper's two checks against a receiver that
//! cheats. AES is taken as an ideal cipher, and BLAKE3 as a random oracle.
//!
//! The OT receiver owns 16 trees; the sender lacks one leaf of each, and those 128 index bits are
//! its `Δ`. The stream of the missing leaf hides the receiver's choices, whatever the sender does. An OT
//! costs 15 bits.
//!
//! OTs are made in lots, and none is handed out before its lot has passed the check. A receiver
//! that cheats passes only by guessing bits of `Δ`, and learns no more than that it guessed right.

mod rows;
#[cfg(test)]
mod tests;
mod trees;

use super::base::{self, BaseOts};
use super::{Delta, Digest, PER_LINE, in_units};
use crate::channel::Stream;
use crate::kernel::{Cipher, Line, transpose_rows};
use crate::random::Domain;
use anyhow::Result;
use bytemuck::cast;
use rows::Rows;
use trees::Trees;
use ufo_ir::ot::{Demand, LANES, OtSource};
use ufo_ir::role::Role;
use ufo_ir::threads::Threads;
use zeroize::Zeroizing;

const DEPTH: usize = OtSource::SOFTSPOKEN_DEPTH;
const TREES: usize = base::COUNT / DEPTH;

pub struct SoftSpoken {
    trees: Trees,
    /// It follows from all the trees, so their owner cannot steer the streams of one.
    domain: Domain,
    streams: Cipher,
    /// Stream vectors used so far; each gives a unit of 512 OTs.
    position: u64,
    demand: Demand,
    /// The OTs that set-up, or the current inference, has yet to make.
    due: u64,
    /// The units of the last lot, of which `used` are handed out.
    lot: Zeroizing<Vec<Rows>>,
    used: usize,
    peer: Role,
    threads: Threads,
}

impl SoftSpoken {
    pub async fn connect(
        stream: &mut Stream<'_>,
        threads: Threads,
        domain: Domain,
        base: BaseOts,
        demand: Demand,
    ) -> Result<Self> {
        let (trees, commitment) = Trees::grow(stream, threads, domain, &base).await?;
        let domain = domain.with(&commitment);
        Ok(Self {
            trees,
            domain,
            streams: domain.cipher("SoftSpoken streams"),
            position: 0,
            demand,
            due: demand.setup,
            lot: Zeroizing::default(),
            used: 0,
            peer: base.peer,
            threads,
        })
    }

    pub fn delta(&self) -> Delta {
        self.trees.paths.map(|paths| paths | 1).into()
    }

    pub async fn draw<R: Send>(
        &mut self,
        stream: &mut Stream<'_>,
        count: u64,
        digest: Digest<'_, R>,
    ) -> Result<Vec<R>> {
        let (wanted, mut done, mut drawn) = (count / LANES as u64, 0, Vec::new());
        while done < wanted {
            if self.used == self.lot.len() {
                (self.lot, self.used) = (self.make_lot(stream).await?, 0);
            }
            let units = &self.lot[self.used..];
            let taken = (wanted - done).min(units.len() as u64) as usize;
            let parts = self.threads.map(taken, |unit| {
                let mut blocks = [Line::default(); LANES / PER_LINE];
                transpose_rows(cast(units[unit]), &mut blocks);
                digest((done + unit as u64) * blocks.len() as u64, &blocks)
            });
            parts.into_iter().for_each(|part| drawn.extend(part));
            (self.used, done) = (self.used + taken, done + taken as u64);
        }
        Ok(drawn)
    }

    /// No lot spans two inferences, so its cost does not depend on how they are batched.
    async fn make_lot(&mut self, stream: &mut Stream<'_>) -> Result<Zeroizing<Vec<Rows>>> {
        let due = if self.due == 0 { self.demand.each } else { self.due };
        let count = due.min(OtSource::SOFTSPOKEN_LOT);
        assert!(count > 0, "the cost model counts every OT that is drawn");
        // One more unit masks the check, and is used for nothing else.
        let (first, units) = (self.position, count as usize / LANES + 1);
        (self.due, self.position) = (due - count, first + units as u64);

        let (mut lot, mut corrections) = (Zeroizing::new(Vec::with_capacity(units)), Vec::new());
        let work = |unit: usize, corrections: &mut [Line]| {
            (self.extend(first + unit as u64, corrections), corrections.to_vec())
        };
        let keep = |(rows, sent): (Rows, Vec<Line>)| {
            lot.push(rows);
            corrections.extend(sent);
        };
        in_units(stream, self.threads, self.trees.paths.is_none(), (units, TREES - 1), work, keep).await?;
        let domain = self.domain.child("lot", first).with(bytemuck::cast_slice(&corrections));
        rows::check(stream, self.threads, domain, &lot, (*self.delta(), self.peer)).await?;
        lot.pop();
        Ok(lot)
    }

    /// 512 OTs. The first tree's sum is the choice bits, and `corrections` bring the others to it.
    fn extend(&self, position: u64, corrections: &mut [Line]) -> Rows {
        let (mut rows, mut choices) = ([Line::default(); base::COUNT], Line::default());
        for (tree, rows) in rows.as_chunks_mut::<DEPTH>().0.iter_mut().enumerate() {
            let total;
            (total, *rows) = self.streams.fold_bits(&self.trees.seeds[tree / 4], tree, position);
            match (*self.trees.paths, tree) {
                (None, 0) => choices = total,
                (None, _) => corrections[tree - 1] = total ^ choices,
                (Some(_), 0) => (),
                (Some(paths), _) => {
                    for (bit, row) in rows.iter_mut().enumerate() {
                        *row ^= corrections[tree - 1]
                            & Line::splat((paths >> (DEPTH * tree + bit) & 1).wrapping_neg());
                    }
                }
            }
        }
        rows[0] = choices;
        rows
    }
}
