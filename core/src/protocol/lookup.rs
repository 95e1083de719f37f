//! A lookup in the server's secret table at an XOR-shared index: the table protocol of Dessouky
//! et al. (NDSS 2017), on a 1-out-of-N OT made from `log N` OTs (Naor and Pinkas, STOC 1999).
//!
//! The server sees the client's share of the index under a random word. The client gets every
//! entry under its own pad and the server's fresh share, and can remove the pad of one.

use super::{Link, Offline, Role};
use crate::kernel::{Block, Cipher, Line};
use crate::random;
use anyhow::Result;
use bytemuck::{cast_slice, cast_slice_mut};
use ufo_ir::cost::lookup_chunk;

const ELEMENTS_PER_TASK: usize = 64;

#[derive(Clone, Copy)]
pub struct Size {
    pub count: usize,
    /// Elements that share one table.
    pub area: usize,
    pub index_bits: u32,
    pub entry_bits: u32,
}

/// An entry's pad is the hash of the XOR of one key per index bit.
pub enum Prepared {
    Client { choices: Vec<u64>, pads: Vec<u64> },
    Server { keys: [Vec<Line>; 2], shares: Vec<u64>, hash: Box<Cipher> },
}

pub async fn prepare(offline: &mut Offline<'_>, size: Size) -> Result<Prepared> {
    let bits = size.index_bits as usize;
    let (key_hash, hash) = (offline.domain.cipher("lookup keys"), offline.domain.cipher("lookup pads"));
    let (ots, channel) = offline.sent_by(Role::Server);
    let blocks = ots.blocks(channel, size.count * bits).await?;
    let keys = |offset| {
        let mut keys = blocks.clone();
        key_hash.hash(0, offset, &mut keys);
        keys
    };
    if let Some(delta) = *ots.delta() {
        return Ok(Prepared::Server {
            keys: [keys(0), keys(delta)],
            shares: random::words(size.count)?,
            hash: Box::new(hash),
        });
    }
    let choice = |ots: &[Block]| ots.iter().rev().fold(0, |word, &ot| word << 1 | ot as u64 & 1);
    let choices: Vec<u64> = cast_slice(&blocks).chunks_exact(bits).take(size.count).map(choice).collect();
    let mut pads = vec![Line::default(); size.count.div_ceil(4)];
    for (pad, keys) in
        cast_slice_mut::<_, Block>(&mut pads).iter_mut().zip(cast_slice(&keys(0)).chunks_exact(bits))
    {
        *pad = keys.iter().fold(0, |sum, key: &Block| sum ^ key);
    }
    for (quad, (line, choices)) in pads.iter_mut().zip(choices.chunks(4)).enumerate() {
        let place = |nth: usize| 4 * first_line(4 * quad + nth, bits) + choices.get(nth).unwrap_or(&0);
        *line = hash.hash_at(std::array::from_fn(place), *line);
    }
    Ok(Prepared::Client {
        choices,
        pads: cast_slice::<_, Block>(&pads).iter().map(|&pad| pad as u64).collect(),
    })
}

impl Prepared {
    /// This party's XOR share of the entries. Only the server has `tables`.
    pub async fn run(self, link: &Link<'_>, size: Size, indices: &[u64], tables: &[i64]) -> Vec<u64> {
        let chunk = lookup_chunk(size.index_bits);
        let chunks = (0..size.count).step_by(chunk).map(|first| first..size.count.min(first + chunk));
        match self {
            Self::Client { choices, mut pads } => {
                let shifts: Vec<u64> =
                    indices.iter().zip(&choices).map(|(index, choice)| index ^ choice).collect();
                link.exchange_words(&shifts, 0, size.index_bits).await;
                for elements in chunks {
                    let entries =
                        link.exchange_words(&[], elements.len() << size.index_bits, size.entry_bits).await;
                    for (at, table) in elements.zip(entries.chunks_exact(1 << size.index_bits)) {
                        pads[at] ^= table[choices[at] as usize];
                    }
                }
                pads.truncate(size.count);
                pads
            }
            Self::Server { keys, shares, hash } => {
                let shifts = link.exchange_words(&[], size.count, size.index_bits).await;
                let seal = |at: usize, pads: &mut [Line], sealed: &mut Vec<u64>| {
                    let table = &tables[(at / size.area) << size.index_bits..][..1 << size.index_bits];
                    let shift = (shifts[at] ^ indices[at]) as usize % table.len();
                    let pads = all_pads(&keys, at, size.index_bits as usize, &hash, pads);
                    sealed.extend(
                        pads.iter()
                            .enumerate()
                            .map(|(row, &pad)| pad as u64 ^ table[row ^ shift] as u64 ^ shares[at]),
                    );
                };
                for elements in chunks {
                    let sealed = link.threads.map(elements.len().div_ceil(ELEMENTS_PER_TASK), |task| {
                        let (mut pads, mut sealed) =
                            (vec![Line::default(); table_lines(size.index_bits as usize)], Vec::new());
                        let part = elements.clone().skip(task * ELEMENTS_PER_TASK).take(ELEMENTS_PER_TASK);
                        part.for_each(|at| seal(at, &mut pads, &mut sealed));
                        sealed
                    });
                    link.exchange_words(&sealed.concat(), 0, size.entry_bits).await;
                }
                shares
            }
        }
    }
}

fn table_lines(index_bits: usize) -> usize {
    (1usize << index_bits).div_ceil(4)
}

/// The number under which the first line of an element's pads is hashed.
fn first_line(element: usize, index_bits: usize) -> u64 {
    element as u64 * table_lines(index_bits) as u64
}

/// The pad of every choice that the client may have made for element `at`.
fn all_pads<'a>(
    keys: &[Vec<Line>; 2],
    at: usize,
    bits: usize,
    hash: &Cipher,
    lines: &'a mut [Line],
) -> &'a [Block] {
    let [zeros, ones] = [0, 1].map(|side| &cast_slice::<_, Block>(&keys[side])[at * bits..][..bits]);
    let pads = cast_slice_mut::<_, Block>(lines);
    pads[0] = zeros.iter().fold(0, |sum, key| sum ^ key);
    for bit in 0..bits {
        let (lower, upper) = pads.split_at_mut(1 << bit);
        upper.iter_mut().zip(lower).for_each(|(upper, lower)| *upper = *lower ^ zeros[bit] ^ ones[bit]);
    }
    hash.hash(first_line(at, bits), 0, lines);
    &cast_slice(lines)[..1 << bits]
}
