//! SoftSpokenOT (Roy, CRYPTO 2022) with `k = 8`, for semi-honest parties, on AES as a
//! correlation-robust hash.
//!
//! The OT receiver owns 16 trees; the sender lacks one leaf of each, and those 128 index bits are
//! its `Δ`. The stream of the missing leaf hides the receiver's choices. An OT costs 15 bits.

use super::{Delta, Digest, PER_LINE, base, in_units, mask_levels};
use crate::channel::Stream;
use crate::kernel::{Block, Cipher, Line, transpose_rows};
use crate::random::{Domain, fresh};
use anyhow::Result;
use bytemuck::cast;
use std::array::from_fn;
use ufo_ir::ot::{LANES, OtSource};
use ufo_ir::threads::Threads;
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
    position: u64,
    threads: Threads,
}

impl SoftSpoken {
    pub async fn connect(
        stream: &mut Stream<'_>,
        threads: Threads,
        domain: Domain,
        sender: bool,
    ) -> Result<Self> {
        let (trees, paths) = (domain.cipher("SoftSpoken trees"), sender.then(fresh).transpose()?);
        let leaves = match paths {
            Some(paths) => receive_trees(stream, threads, domain, &trees, paths).await?,
            None => send_trees(stream, threads, domain, &trees).await?,
        };
        Ok(Self {
            leaves: leaves.into(),
            paths: paths.into(),
            streams: domain.cipher("SoftSpoken streams"),
            position: 0,
            threads,
        })
    }

    pub fn delta(&self) -> Delta {
        self.paths.map(|paths| paths | 1).into()
    }

    pub async fn draw<R: Send>(
        &mut self,
        stream: &mut Stream<'_>,
        count: u64,
        digest: Digest<'_, R>,
    ) -> Result<Vec<R>> {
        let (first, mut drawn) = (self.position, Vec::new());
        let units = count / LANES as u64;
        self.position += units;
        let work = |unit: usize, corrections: &mut [Line]| {
            digest(unit as u64 * (LANES / PER_LINE) as u64, &self.extend(first + unit as u64, corrections))
        };
        in_units(stream, self.threads, self.paths.is_none(), (units.try_into()?, TREES - 1), work, |part| {
            drawn.extend(part)
        })
        .await?;
        Ok(drawn)
    }

    /// 512 OTs. The first tree's sum is the choice bits, and `corrections` bring the others to it.
    fn extend(&self, position: u64, corrections: &mut [Line]) -> [Line; LANES / PER_LINE] {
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

async fn send_trees(
    stream: &mut Stream<'_>,
    threads: Threads,
    domain: Domain,
    trees: &Cipher,
) -> Result<Vec<Vec<Line>>> {
    // Half-Tree needs OTs that all differ by one offset.
    let (pairs, offset) =
        (Zeroizing::new(base::send(stream, threads, domain).await?), Zeroizing::new(fresh::<Block>()?));
    stream.send(&pairs.iter().map(|[zero, one]| zero ^ one ^ *offset).collect::<Vec<_>>()).await?;
    let ots = Zeroizing::new(pairs.iter().map(|pair| pair[0]).collect::<Vec<Block>>());
    let mut quads = Vec::new();
    for quad in 0..TREES / 4 {
        let (ots, mut sums, mut leaves) =
            (levels(&ots, quad), [Line::default(); DEPTH - 1], vec![Line::default(); 1 << DEPTH]);
        trees.expand((quad, ots[0]), *offset, [0; 4], &mut sums, &mut leaves);
        mask_levels(&mut sums, &ots);
        stream.send(&sums).await?;
        quads.push(leaves);
    }
    Ok(quads)
}

async fn receive_trees(
    stream: &mut Stream<'_>,
    threads: Threads,
    domain: Domain,
    trees: &Cipher,
    paths: u128,
) -> Result<Vec<Vec<Line>>> {
    let mut ots = Zeroizing::new(base::receive(stream, threads, domain, !paths).await?);
    for (index, (ot, correction)) in
        ots.iter_mut().zip(stream.receive::<Block>(base::COUNT).await?).enumerate()
    {
        *ot ^= correction & (!paths >> index & 1).wrapping_neg();
    }
    let mut quads = Vec::new();
    for quad in 0..TREES / 4 {
        let (ots, mut leaves) = (levels(&ots, quad), vec![Line::default(); 1 << DEPTH]);
        let mut known = ots;
        known[1..].copy_from_slice(&stream.receive(DEPTH - 1).await?);
        mask_levels(&mut known[1..], &ots);
        trees.expand_punctured(
            quad,
            &known,
            from_fn(|tree| paths.to_le_bytes()[4 * quad + tree].into()),
            &mut leaves,
        );
        quads.push(leaves);
    }
    Ok(quads)
}
