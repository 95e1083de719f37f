//! One party's bit times the other's bits or word, in one exchange, from a random OT (Beaver,
//! CRYPTO 1991 and 1995).
//!
//! The OT gives the chooser a random bit `α`, the other party a random factor `β`, and both a share
//! of `α·β`. The chooser sends its bit under `α`, and the other its factor under `β`. That is all
//! that either sees, and no `α` or `β` serves twice.

use super::{Offline, pack_words_into, unpack_words_into, when};
use crate::kernel::Line;
use crate::ot::{BitProducts, Pads};
use anyhow::Result;
use bytemuck::{cast, cast_slice, cast_slice_mut};
use multiversion::multiversion;
use ufo_ir::circuit::Transfer;
use ufo_ir::ot::LANES;
use ufo_ir::range::packed_len;
use ufo_ir::role::Role;

/// The randomness of one transfer, for all elements.
pub enum Random {
    /// Per product, a plane.
    Bits(Vec<Vec<BitProducts>>),
    /// For each [`LANES`] elements, the packed factors and then the packed shares.
    Word(Vec<Line>),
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
        let pack = |pads: &[Pads; LANES], lines: &mut Vec<Line>| pack_pads(pads, chooses, width, lines);
        randomness.push(Random::Word(ots.digested_pads(channel, count, pack).await?));
    }
    Ok(randomness)
}

#[multiversion(targets("x86_64+avx512f+avx512bw+avx512dq+avx512vl", "x86_64+avx2"))]
fn pack_pads(pads: &[Pads; LANES], chooses: bool, width: u32, lines: &mut Vec<Line>) {
    let (mut factors, mut shares) = ([0; LANES], [0; LANES]);
    for ((factor, share), &[pad, other]) in factors.iter_mut().zip(&mut shares).zip(pads) {
        (*factor, *share) =
            if chooses { (other, pad) } else { (other.wrapping_sub(pad), pad.wrapping_neg()) };
    }
    for (words, width) in [(&factors, if chooses { 1 } else { width }), (&shares, width)] {
        let start = lines.len();
        lines.resize(start + width as usize, Line::default());
        pack_words_into(words, width, cast_slice_mut(&mut lines[start..]));
    }
}

/// A [`Line`] in a message, where it is not aligned.
type Sent = [u8; size_of::<Line>()];

/// Writes `plane` under the factors of `random`.
pub fn mask_plane<'a>(plane: &[Line], random: &[BitProducts], message: impl Iterator<Item = &'a mut Sent>) {
    message.zip(plane).zip(random).for_each(|((sent, &line), random)| *sent = cast(line ^ random.factor));
}

/// `a·b = a·(b ⊕ β) ⊕ (a ⊕ α)·β ⊕ α·β`. Only the chooser has its `choice`.
pub fn plane_share<'a>(
    choice: Option<&[Line]>,
    random: &[BitProducts],
    theirs: impl Iterator<Item = &'a Sent>,
) -> Vec<Line> {
    let share = |(at, (random, &theirs)): (usize, (&BitProducts, &Sent))| {
        (choice.map_or(random.factor, |choice| choice[at]) & cast(theirs)) ^ random.share
    };
    random.iter().zip(theirs).enumerate().map(share).collect()
}

/// One party's side of a bit times a word, for some of the elements.
pub struct WordProduct<'a> {
    chooses: bool,
    width: u32,
    /// The choices, or the factors.
    own: &'a [u64],
    random: &'a [Line],
}

impl<'a> WordProduct<'a> {
    /// `own` starts after `skipped` runs of [`LANES`] elements.
    pub fn new(
        role: Role,
        transfer: &Transfer,
        own: &'a [u64],
        (random, skipped): (&'a [Line], usize),
    ) -> Self {
        let whole =
            Self { chooses: role == transfer.chooser, width: transfer.width.unwrap_or(1), own, random };
        Self { random: &random[skipped * whole.lines_per_run()..], ..whole }
    }

    /// The width of what this party sends, and of what it gets.
    fn widths(&self) -> (u32, u32) {
        if self.chooses { (1, self.width) } else { (self.width, 1) }
    }

    fn lines_per_run(&self) -> usize {
        (self.widths().0 + self.width) as usize
    }

    /// For each [`LANES`] elements: this party's words, and its packed random factors and shares.
    fn runs(&self) -> impl Iterator<Item = (&[u64], (&[u8], &[u8]))> {
        let split = |lines| cast_slice::<Line, u8>(lines).split_at(packed_len(LANES, self.widths().0));
        self.own.chunks(LANES).zip(self.random.chunks(self.lines_per_run()).map(split))
    }

    pub fn mask(&self, message: &mut [u8]) {
        let (sent, mut masked) = (self.widths().0, [0; LANES]);
        for ((own, (factors, _)), message) in self.runs().zip(message.chunks_mut(packed_len(LANES, sent))) {
            unpack_words_into(factors, sent, &mut masked);
            subtract_from(own, &mut masked);
            pack_words_into(&masked[..own.len()], sent, message);
        }
    }

    pub fn share(&self, message: &[u8]) -> Vec<u64> {
        let (received, mut all) = (self.widths().1, Vec::with_capacity(self.own.len()));
        let [mut shares, mut choices, mut theirs] = [[0; LANES]; 3];
        for ((own, random), message) in self.runs().zip(message.chunks(packed_len(LANES, received))) {
            unpack_words_into(message, received, &mut theirs[..own.len()]);
            unpack_words_into(random.1, self.width, &mut shares);
            if self.chooses {
                unpack_words_into(random.0, 1, &mut choices);
                chooser_shares(&mut shares, own, &choices, &theirs);
            } else {
                sender_shares(&mut shares, own, &theirs);
            }
            all.extend_from_slice(&shares[..own.len()]);
        }
        all
    }
}

#[multiversion(targets("x86_64+avx512f+avx512bw+avx512dq+avx512vl", "x86_64+avx2"))]
fn subtract_from(words: &[u64], masks: &mut [u64]) {
    masks.iter_mut().zip(words).for_each(|(mask, word)| *mask = word.wrapping_sub(*mask));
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
