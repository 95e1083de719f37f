//! One party's bit times the other's bits or word, in one exchange, from a random OT (Beaver,
//! CRYPTO 1991 and 1995).
//!
//! The OT gives the chooser a random bit `α`, the other party a random factor `β`, and both a share
//! of `α·β`. The chooser sends its bit under `α`, and the other its factor under `β`. That is all
//! that either sees. An OT of several bits has a `β` and a share for each, which may serve in different rounds; the
//! chooser still sends its bit only once. So no `α` or `β` masks two things.

use super::{Offline, pack_words_into, unpack_words_into, when};
use crate::kernel::Line;
use crate::ot::{BitProduct, Pads};
use anyhow::Result;
use bytemuck::{cast, cast_slice, cast_slice_mut};
use multiversion::multiversion;
use std::collections::BTreeMap;
use std::ops::Range;
use ufo_ir::circuit::{Factors, Ot, Transfer};
use ufo_ir::ot::LANES;
use ufo_ir::range::packed_len;
use ufo_ir::role::Role;

/// The randomness of a circuit's OTs, for all elements. That of a word has, for each [`LANES`] elements, the packed
/// factors and then the packed shares.
#[derive(Default)]
pub struct Randomness {
    batches: Vec<Vec<Line>>,
    /// By the OT's number: its batch, and its lines in that.
    places: BTreeMap<usize, (usize, Range<usize>)>,
}

impl Randomness {
    /// Draws those of the `ots` that `sender` sends, for `count` elements.
    pub async fn draw(
        &mut self,
        offline: &mut Offline<'_>,
        ots: &[Ot],
        sender: Role,
        count: usize,
    ) -> Result<()> {
        let (sends, mut by_length) = (sender == offline.role, BTreeMap::<usize, Vec<usize>>::new());
        for (number, ot) in ots.iter().enumerate().filter(|(_, ot)| ot.chooser != sender) {
            match ot.factors {
                Factors::Bits(length) => by_length.entry(length).or_default().push(number),
                Factors::Word(width) => {
                    let (source, channel) = offline.sent_by(sender);
                    let pack =
                        |pads: &[Pads; LANES], lines: &mut Vec<Line>| pack_pads(pads, !sends, width, lines);
                    self.keep(&[number], source.digested_pads(channel, count, pack).await?);
                }
            }
        }
        for (length, numbers) in by_length {
            let (source, channel) = offline.sent_by(sender);
            self.keep(
                &numbers,
                source.bit_products(channel, numbers.len() * count.div_ceil(LANES), length).await?,
            );
        }
        Ok(())
    }

    pub fn len(&self) -> usize {
        self.places.len()
    }

    pub fn of(&self, transfer: &Transfer) -> &[Line] {
        let (batch, lines) = &self.places[&transfer.number];
        &self.batches[*batch][lines.clone()]
    }

    /// The OTs with these `numbers` have equal parts of `batch`.
    fn keep(&mut self, numbers: &[usize], batch: Vec<Line>) {
        let (index, size) = (self.batches.len(), batch.len() / numbers.len());
        let place = |(nth, &number): (usize, &usize)| (number, (index, nth * size..(nth + 1) * size));
        self.places.extend(numbers.iter().enumerate().map(place));
        self.batches.push(batch);
    }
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
pub type Sent = [u8; size_of::<Line>()];

/// Writes `plane` under the factors of `random`.
pub fn mask_plane<'a>(
    plane: &[Line],
    random: impl Iterator<Item = BitProduct>,
    message: impl Iterator<Item = &'a mut Sent>,
) {
    message.zip(plane).zip(random).for_each(|((sent, &line), random)| *sent = cast(line ^ random.factor));
}

/// `a·b = a·(b ⊕ β) ⊕ (a ⊕ α)·β ⊕ α·β`, of which the chooser has the first term.
pub fn chooser_plane<'a>(
    choice: &[Line],
    random: impl Iterator<Item = BitProduct>,
    masked: impl Iterator<Item = &'a Sent>,
) -> Vec<Line> {
    choice
        .iter()
        .zip(random)
        .zip(masked)
        .map(|((&a, random), &masked)| (a & cast(masked)) ^ random.share)
        .collect()
}

/// And the other party the second.
pub fn sender_plane(masked_choice: &[Sent], random: impl Iterator<Item = BitProduct>) -> Vec<Line> {
    masked_choice
        .iter()
        .zip(random)
        .map(|(&masked, random)| (random.factor & cast(masked)) ^ random.share)
        .collect()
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
    pub fn new(role: Role, ot: Ot, own: &'a [u64], (random, skipped): (&'a [Line], usize)) -> Self {
        let whole = Self { chooses: role == ot.chooser, width: ot.factors.bits() as u32, own, random };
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
