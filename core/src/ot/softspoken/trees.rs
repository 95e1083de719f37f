//! SoftSpokenOT's 16 trees, and the check that their owner has one set of leaves whatever the paths.
//!
//! Each leaf is hashed, with its place, to a seed and a tag. The owner sends each tree's XOR of tags, and
//! a commitment to all tags. The other party recovers the tags that it lacks, and compares.
//!
//! The check alone would pass trees with equal leaves, as an offset of zero gives, and the OTs would
//! then repeat. The place in the hash keeps the seeds apart whatever the leaves are.

use super::{DEPTH, TREES};
use crate::channel::Stream;
use crate::deviation::deviated;
use crate::kernel::{Block, Cipher, Line};
use crate::ot::base::{self, BaseOts, Keys};
use crate::ot::mask_levels;
use crate::random::{Domain, fresh};
use anyhow::{Result, ensure};
use bytemuck::{cast, cast_slice, cast_slice_mut};
use std::array::from_fn;
use ufo_ir::threads::Threads;
use zeroize::Zeroizing;

const LEAVES: usize = 1 << DEPTH;

type Tag = [Block; 2];
/// Four quads of trees.
type Quads = Zeroizing<Vec<Vec<Line>>>;

pub struct Trees {
    /// Seed `i` of a tree is that of the owner's leaf `i ⊕ path`.
    pub seeds: Quads,
    /// The leaves that this party lacks, a byte per tree; none for the owner.
    pub paths: Zeroizing<Option<u128>>,
}

impl Trees {
    /// With the owner's commitment to them.
    pub async fn grow(
        stream: &mut Stream<'_>,
        threads: Threads,
        domain: Domain,
        base: &BaseOts,
    ) -> Result<(Self, [u8; 32])> {
        let cipher = domain.cipher("SoftSpoken trees");
        let (leaves, paths) = match &base.keys {
            Keys::Both(pairs) => (send(stream, &cipher, pairs).await?, None),
            Keys::Chosen { keys, lacking } => {
                (receive(stream, &cipher, keys, **lacking).await?, Some(**lacking))
            }
        };
        let mut trees = Self { seeds: leaves, paths: paths.into() };
        let mut tags = trees.hash_leaves(threads, domain.child("leaves", 0));
        let commit =
            |tags: &[[Tag; LEAVES]]| domain.child("tags", 0).hash::<Tag>(&[cast_slice(tags.as_flattened())]);
        let Some(paths) = paths else {
            let commitment = commit(&tags);
            stream.send(&Vec::from_iter(tags.iter().map(|tags| sum(tags)).chain([commitment]))).await?;
            return Ok((trees, cast(commitment)));
        };
        let claims: Vec<Tag> = stream.receive(TREES + 1).await?;
        for ((tags, &claim), path) in tags.iter_mut().zip(&claims).zip(paths.to_le_bytes()) {
            tags[0] = claim;
            tags[0] = sum(tags);
            restore_order(tags, path);
        }
        ensure!(commit(&tags) == claims[TREES], deviated(base.peer, "its trees of OTs are inconsistent"));
        Ok((trees, cast(claims[TREES])))
    }

    /// Replaces each leaf by its seed, and returns the tags.
    fn hash_leaves(&mut self, threads: Threads, domain: Domain) -> Vec<[Tag; LEAVES]> {
        let paths = self.paths.unwrap_or(0).to_le_bytes();
        let hashes: Zeroizing<Vec<[[Block; 3]; LEAVES]>> = Zeroizing::new(threads.map(TREES, |tree| {
            from_fn(|at| {
                let leaf = self.seeds[tree / 4][at].blocks()[tree % 4];
                domain.hash(&[&[tree as u8, at as u8 ^ paths[tree]], &leaf.to_le_bytes()])
            })
        }));
        for (tree, hashes) in hashes.iter().enumerate() {
            let seeds =
                cast_slice_mut::<Line, Block>(&mut self.seeds[tree / 4])[tree % 4..].iter_mut().step_by(4);
            seeds.zip(hashes).for_each(|(seed, hash)| *seed = hash[0]);
        }
        hashes.iter().map(|hashes| hashes.map(|[_, tag @ ..]| tag)).collect()
    }
}

fn sum(tags: &[Tag]) -> Tag {
    tags.iter().fold([0; 2], |sum, tag| [sum[0] ^ tag[0], sum[1] ^ tag[1]])
}

/// Moves tag `i` to `i ⊕ path`, at addresses that do not depend on `path`.
fn restore_order(tags: &mut [Tag; LEAVES], path: u8) {
    for bit in 0..DEPTH {
        let swaps = Block::from(path >> bit & 1).wrapping_neg();
        for pair in tags.chunks_exact_mut(2 << bit) {
            let (lower, upper) = pair.as_flattened_mut().split_at_mut(2 << bit);
            for (lower, upper) in lower.iter_mut().zip(upper) {
                let difference = (*lower ^ *upper) & swaps;
                (*lower, *upper) = (*lower ^ difference, *upper ^ difference);
            }
        }
    }
}

/// The base OTs of one quad of trees, a line per level.
fn levels(ots: &[Block], quad: usize) -> [Line; DEPTH] {
    from_fn(|level| cast::<[Block; 4], Line>(from_fn(|tree| ots[DEPTH * (4 * quad + tree) + level])))
}

async fn send(stream: &mut Stream<'_>, cipher: &Cipher, pairs: &[[Block; 2]]) -> Result<Quads> {
    // Half-Tree needs OTs that all differ by one offset.
    let offset = Zeroizing::new(fresh::<Block>()?);
    stream.send(&pairs.iter().map(|[zero, one]| zero ^ one ^ *offset).collect::<Vec<_>>()).await?;
    let ots = Zeroizing::new(pairs.iter().map(|pair| pair[0]).collect::<Vec<Block>>());
    let mut quads = Quads::default();
    for quad in 0..TREES / 4 {
        let (ots, mut sums, mut leaves) =
            (levels(&ots, quad), [Line::default(); DEPTH - 1], vec![Line::default(); LEAVES]);
        cipher.expand((quad, ots[0]), *offset, [0; 4], &mut sums, &mut leaves);
        mask_levels(&mut sums, &ots);
        stream.send(&sums).await?;
        quads.push(leaves);
    }
    stream.flush().await.map(|()| quads)
}

async fn receive(stream: &mut Stream<'_>, cipher: &Cipher, keys: &[Block], paths: u128) -> Result<Quads> {
    let mut ots = Zeroizing::new(stream.receive::<Block>(base::COUNT).await?);
    for (index, (correction, key)) in ots.iter_mut().zip(keys).enumerate() {
        *correction = key ^ *correction & (!paths >> index & 1).wrapping_neg();
    }
    let mut quads = Quads::default();
    for quad in 0..TREES / 4 {
        let (ots, mut leaves) = (levels(&ots, quad), vec![Line::default(); LEAVES]);
        let mut known = ots;
        known[1..].copy_from_slice(&stream.receive(DEPTH - 1).await?);
        mask_levels(&mut known[1..], &ots);
        let paths = from_fn(|tree| paths.to_le_bytes()[4 * quad + tree].into());
        cipher.expand_punctured(quad, &known, paths, &mut leaves);
        quads.push(leaves);
    }
    Ok(quads)
}
