//! SoftSpokenOT (Roy, CRYPTO 2022) with `k = 8`, for semi-honest parties, on AES as a
//! correlation-robust hash.
//!
//! The OT receiver owns 16 trees; the sender lacks one leaf of each, and those 128 index bits are
//! its `Δ`. The stream of the missing leaf hides the receiver's choices. An OT costs 15 bits.

use super::{Delta, Digest, PER_LINE, base, mask_levels, stream};
use crate::kernel::{Block, Cipher, Line, transpose_rows};
use crate::net::Channel;
use crate::random::{Domain, fresh};
use anyhow::Result;
use bytemuck::{cast, cast_slice_mut};
use std::array::from_fn;
use ufo_ir::ot::{LANES, OtSource};
use zeroize::Zeroizing;

const DEPTH: usize = OtSource::SOFTSPOKEN_DEPTH;
const TREES: usize = base::COUNT / DEPTH;

pub struct SoftSpoken {
    /// Four quads of trees.
    leaves: Zeroizing<Vec<Vec<Line>>>,
    /// The sender's missing leaves, a byte per tree.
    paths: Zeroizing<Option<u128>>,
    streams: Cipher,
    /// Stream vectors used so far; each gives 512 OTs.
    position: usize,
}

impl SoftSpoken {
    pub fn connect(channel: &mut Channel, domain: Domain, sender: bool) -> Result<Self> {
        let (trees, paths) = (domain.cipher("SoftSpoken trees"), sender.then(fresh).transpose()?);
        let leaves = match paths {
            Some(paths) => receive_trees(channel, domain, &trees, paths)?,
            None => send_trees(channel, domain, &trees)?,
        };
        Ok(Self {
            leaves: leaves.into(),
            paths: paths.into(),
            streams: domain.cipher("SoftSpoken streams"),
            position: 0,
        })
    }

    pub fn delta(&self) -> Delta {
        self.paths.map(|paths| paths | 1).into()
    }

    pub fn draw<R: Send>(
        &mut self,
        channel: &mut Channel,
        count: usize,
        digest: Digest<R>,
    ) -> Result<Vec<R>> {
        let (first, mut drawn) = (self.position, Vec::new());
        self.position += count / LANES;
        let work = |unit: usize, corrections: &mut [Line]| {
            digest(unit * LANES / PER_LINE, &self.extend(first + unit, corrections))
        };
        stream(channel, self.paths.is_none(), (count / LANES, TREES - 1), work, |part| drawn.extend(part))?;
        Ok(drawn)
    }

    /// 512 OTs. The first tree's sum is the choice bits, and `corrections` bring the others to it.
    fn extend(&self, position: usize, corrections: &mut [Line]) -> [Line; LANES / PER_LINE] {
        let (mut rows, mut choices) = ([Line::default(); base::COUNT], Line::default());
        for (tree, rows) in rows.as_chunks_mut::<DEPTH>().0.iter_mut().enumerate() {
            let total;
            (total, *rows) = self.streams.fold_bits(&self.leaves[tree / 4], tree, position);
            match (*self.paths, tree) {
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
        let mut blocks = [Line::default(); LANES / PER_LINE];
        transpose_rows(cast(rows), &mut blocks);
        blocks
    }
}

/// The base OTs of one quad of trees, a line per level.
fn levels(ots: &[Block], quad: usize) -> [Line; DEPTH] {
    from_fn(|level| cast::<[Block; 4], Line>(from_fn(|tree| ots[DEPTH * (4 * quad + tree) + level])))
}

fn send_trees(channel: &mut Channel, domain: Domain, trees: &Cipher) -> Result<Vec<Vec<Line>>> {
    // Half-Tree needs OTs that all differ by one offset.
    let (pairs, offset) = (Zeroizing::new(base::send(channel, domain)?), Zeroizing::new(fresh::<Block>()?));
    channel.send(&pairs.iter().map(|[zero, one]| zero ^ one ^ *offset).collect::<Vec<_>>())?;
    let ots = Zeroizing::new(pairs.iter().map(|pair| pair[0]).collect::<Vec<Block>>());
    let quad = |quad| {
        let (ots, mut sums, mut leaves) =
            (levels(&ots, quad), [Line::default(); DEPTH - 1], vec![Line::default(); 1 << DEPTH]);
        trees.expand((quad, ots[0]), *offset, [0; 4], &mut sums, &mut leaves);
        mask_levels(&mut sums, &ots);
        channel.send(&sums).map(|()| leaves)
    };
    (0..TREES / 4).map(quad).collect()
}

fn receive_trees(
    channel: &mut Channel,
    domain: Domain,
    trees: &Cipher,
    paths: u128,
) -> Result<Vec<Vec<Line>>> {
    let mut ots = Zeroizing::new(base::receive(channel, domain, !paths)?);
    for (index, (ot, correction)) in ots.iter_mut().zip(channel.receive::<Block>(base::COUNT)?).enumerate() {
        *ot ^= correction & (!paths >> index & 1).wrapping_neg();
    }
    let quad = |quad: usize| {
        let (ots, mut leaves) = (levels(&ots, quad), vec![Line::default(); 1 << DEPTH]);
        let mut known = ots;
        channel.receive_into::<u8>(cast_slice_mut(&mut known[1..]))?;
        mask_levels(&mut known[1..], &ots);
        trees.expand_punctured(
            quad,
            &known,
            from_fn(|tree| paths.to_le_bytes()[4 * quad + tree].into()),
            &mut leaves,
        );
        Ok(leaves)
    };
    (0..TREES / 4).map(quad).collect()
}
