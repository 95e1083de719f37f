//! One party's bit times the other's bits or word, in one exchange, from a random OT (Beaver,
//! CRYPTO 1991 and 1995).
//!
//! The OT gives the chooser a random bit `α`, the other party a random factor `β`, and both a share
//! of `α·β`. The chooser sends its bit under `α`, and the other its factor under `β`. That is all
//! that either sees, and no `α` or `β` serves twice.

use super::{Offline, pack_words, unpack_words, when};
use crate::kernel::Line;
use crate::ot::BitProducts;
use anyhow::Result;
use bytemuck::{cast_slice, pod_read_unaligned};
use multiversion::multiversion;
use ufo_ir::circuit::Transfer;
use ufo_ir::ot::LANES;
use ufo_ir::role::Role;

/// The randomness of one transfer, for all elements.
pub enum Random {
    /// Per product, a plane.
    Bits(Vec<Vec<BitProducts>>),
    /// The factors and the shares, packed.
    Word([Vec<u8>; 2]),
}

/// Draws the randomness of `transfers`, which all have the same chooser.
pub async fn draw(offline: &mut Offline<'_>, transfers: &[&Transfer], count: usize) -> Result<Vec<Random>> {
    let Some(chooser) = transfers.first().map(|transfer| transfer.chooser) else { return Ok(Vec::new()) };
    let (chooses, lines) = (chooser == offline.role, count.div_ceil(LANES));
    let (ots, channel) = offline.sent_by(chooser.other());
    let lengths = || {
        transfers.iter().filter(|transfer| transfer.width.is_none()).map(|transfer| transfer.products.len())
    };
    let (single, longest) = (lengths().filter(|&length| length == 1).count(), lengths().max().unwrap_or(1));
    let singles = ots.bit_products(channel, single * lines).await?;
    let strings = ots.string_products(channel, (lengths().count() - single) * lines, longest).await?;
    let (mut singles, mut strings) = (singles.chunks(lines), strings.chunks(lines * longest));
    let mut randomness = Vec::with_capacity(transfers.len());
    for transfer in transfers {
        let Some(width) = transfer.width else {
            let (drawn, stride) =
                if transfer.products.len() == 1 { (singles.next(), 1) } else { (strings.next(), longest) };
            let plane =
                |bit: usize| drawn.unwrap_or_default().iter().skip(bit).step_by(stride).copied().collect();
            randomness.push(Random::Bits((0..transfer.products.len()).map(plane).collect()));
            continue;
        };
        let split = |[pad, other]: [u64; 2]| {
            if chooses { (other, pad) } else { (other.wrapping_sub(pad), pad.wrapping_neg()) }
        };
        let (factors, shares): (Vec<u64>, Vec<u64>) =
            ots.pads(channel, count).await?.into_iter().map(split).unzip();
        randomness.push(Random::Word([
            pack_words(&factors, if chooses { 1 } else { width }),
            pack_words(&shares, width),
        ]));
    }
    Ok(randomness)
}

/// Appends `plane` under the factors of `random`.
pub fn mask_plane(plane: &[Line], random: &[BitProducts], message: &mut Vec<u8>) {
    plane.iter().zip(random).for_each(|(&line, random)| message.extend(cast_slice(&[line ^ random.factor])));
}

/// `a·b = a·(b ⊕ β) ⊕ (a ⊕ α)·β ⊕ α·β`. Only the chooser has its `choice`.
pub fn plane_share(choice: Option<&[Line]>, random: &[BitProducts], theirs: &[u8]) -> Vec<Line> {
    let share = |(at, (random, theirs)): (usize, (&BitProducts, &[u8]))| {
        (choice.map_or(random.factor, |choice| choice[at]) & pod_read_unaligned(theirs)) ^ random.share
    };
    random.iter().zip(theirs.chunks_exact(size_of::<Line>())).enumerate().map(share).collect()
}

/// One party's side of a bit times a word.
pub struct WordProduct<'a> {
    pub chooses: bool,
    pub width: u32,
    /// The choices, or the factors.
    pub own: &'a [u64],
    pub random: &'a [Vec<u8>; 2],
}

impl<'a> WordProduct<'a> {
    pub fn new(role: Role, transfer: &Transfer, own: &'a [u64], random: &'a [Vec<u8>; 2]) -> Self {
        Self { chooses: role == transfer.chooser, width: transfer.width.unwrap_or(1), own, random }
    }

    /// The width of what this party sends, and of what it gets.
    fn widths(&self) -> (u32, u32) {
        if self.chooses { (1, self.width) } else { (self.width, 1) }
    }

    pub fn mask(&self, message: &mut Vec<u8>) {
        let mut masked = unpack_words(&self.random[0], self.own.len(), self.widths().0);
        masked.iter_mut().zip(self.own).for_each(|(mask, own)| *mask = own.wrapping_sub(*mask));
        message.extend(pack_words(&masked, self.widths().0));
    }

    pub fn share(&self, theirs: &[u8]) -> Vec<u64> {
        let (count, theirs) = (self.own.len(), unpack_words(theirs, self.own.len(), self.widths().1));
        let mut shares = unpack_words(&self.random[1], count, self.width);
        if self.chooses {
            chooser_shares(&mut shares, self.own, &unpack_words(&self.random[0], count, 1), &theirs);
        } else {
            sender_shares(&mut shares, self.own, &theirs);
        }
        shares
    }
}

/// With `δ = a ⊕ α`: `a·w = δ·w + (1 − 2δ)·(α·(w − β) + α·β)`.
#[multiversion(targets("x86_64+avx512f+avx512bw+avx512dq+avx512vl", "x86_64+avx2"))]
fn chooser_shares(shares: &mut [u64], choices: &[u64], random: &[u64], masked: &[u64]) {
    for (((share, choice), &random), &masked) in shares.iter_mut().zip(choices).zip(random).zip(masked) {
        let sum = share.wrapping_add(when(random, masked));
        *share = sum.wrapping_sub(when(choice ^ random, sum << 1));
    }
}

#[multiversion(targets("x86_64+avx512f+avx512bw+avx512dq+avx512vl", "x86_64+avx2"))]
fn sender_shares(shares: &mut [u64], factors: &[u64], flips: &[u64]) {
    for ((share, factor), &flip) in shares.iter_mut().zip(factors).zip(flips) {
        *share = share.wrapping_add(when(flip, factor.wrapping_sub(*share << 1)));
    }
}
