//! Set-up of the OT product: a tree per digit of the weights, punctured at that digit.
//!
//! The client owns the trees (Half-Tree: Guo et al., EUROCRYPT 2023). Random OTs leave the server
//! without one random leaf of each; it then sends that leaf's index XOR its digit, which is
//! uniform, and the client renumbers the leaves. So the server lacks exactly the leaf at its digit,
//! and the client learns nothing of it. Leaves are grown again when needed, never stored.

use super::Layer;
use crate::kernel::{Block, Cipher, Line, pack, unpack};
use crate::ot::{Delta, mask_levels, punctured_paths};
use crate::protocol::Offline;
use anyhow::Result;
use std::array::from_fn;
use std::num::Wrapping;
use ufo_ir::cost::{Band, Digits};
use ufo_ir::linear::Matrices;
use ufo_ir::range::packed_len;
use ufo_ir::threads::Threads;
use zeroize::Zeroizing;

/// Quads of trees per message. Their OTs are a multiple of 512.
const CHUNK: usize = 2048;
const QUADS_PER_TASK: usize = 128;

/// Trees are in the order `[group][band][place][row]`, four to a line.
pub struct DigitTrees {
    cipher: Cipher,
    depth: usize,
    /// The client's `Δ`.
    delta: Delta,
    /// Per quad: the client's roots, or what the server knows of each level.
    lines: Zeroizing<Vec<Line>>,
    /// Per tree: the client's renumbering, or the leaf that the server lacks.
    swaps: Vec<u8>,
    /// Per tree: the server's digit.
    pub digits: Vec<u8>,
}

impl DigitTrees {
    pub async fn grow(offline: &mut Offline<'_>, layer: Layer<'_>) -> Result<Self> {
        let digits = layer.digits();
        let (depth, quads) = (digits.digit_bits as usize, digits.count() / 4);
        let cipher = offline.domain.cipher("digit trees");
        let delta = offline.client_sent().0.delta();
        let lines = Vec::with_capacity(if delta.is_some() { quads } else { quads * depth });
        let cut = layer.codes.map_or(Vec::new(), |codes| cut_into_digits(&digits, codes));
        let mut trees = Self { cipher, depth, delta, lines: lines.into(), swaps: Vec::new(), digits: cut };
        for first in (0..quads).step_by(CHUNK) {
            let count = CHUNK.min(quads - first);
            let (ots, channel) = offline.client_sent();
            let ots = &ots.blocks(channel, 4 * count * depth).await?[..count * depth];
            match *trees.delta {
                Some(delta) => {
                    for sums in trees.plant(offline.threads, delta, ots) {
                        offline.stream().send(&sums).await?;
                    }
                }
                None => trees.puncture(ots, &offline.stream().receive(count * (depth - 1)).await?),
            }
        }
        Ok(trees)
    }

    /// Keeps the roots, and returns the masked sums of the later levels.
    fn plant(&mut self, threads: Threads, delta: Block, ots: &[Line]) -> Vec<Vec<Line>> {
        let first = self.lines.len();
        self.lines.extend(ots.iter().step_by(self.depth));
        let tasks: Vec<&[Line]> = ots.chunks(QUADS_PER_TASK * self.depth).collect();
        threads.map(tasks.len(), |task| {
            let (mut message, mut leaves) = (Vec::new(), self.leaves());
            for (quad, ots) in (first + task * QUADS_PER_TASK..).zip(tasks[task].chunks_exact(self.depth)) {
                let sums = &mut [Line::default(); 7][..self.depth - 1];
                self.cipher.expand((quad, ots[0]), delta, [0; 4], sums, &mut leaves);
                mask_levels(sums, ots);
                message.extend_from_slice(sums);
            }
            message
        })
    }

    fn puncture(&mut self, ots: &[Line], sums: &[Line]) {
        for (quad, ots) in ots.chunks_exact(self.depth).enumerate() {
            self.swaps.extend(punctured_paths(ots).map(|path| path as u8));
            self.lines.push(ots[0]);
            let start = self.lines.len();
            self.lines.extend_from_slice(&sums[quad * (self.depth - 1)..][..self.depth - 1]);
            mask_levels(&mut self.lines[start..], ots);
        }
    }

    /// Moves each tree's gap to the server's digit.
    pub async fn align(&mut self, offline: &mut Offline<'_>, layer: Layer<'_>) -> Result<()> {
        let (count, width) = (layer.digits().count(), self.depth as u32);
        if self.delta.is_some() {
            let mut swaps = vec![Wrapping(0u16); count];
            unpack(&offline.stream().receive(packed_len(count, width)).await?, width, &mut swaps);
            self.swaps = swaps.into_iter().map(|swap| swap.0 as u8).collect();
            return Ok(());
        }
        let swaps =
            self.swaps.iter().zip(&self.digits).map(|(path, digit)| Wrapping(u16::from(path ^ digit)));
        let mut message = Vec::new();
        pack(&swaps.collect::<Vec<_>>(), width, &mut message);
        offline.stream().send(&message).await
    }

    /// Room for the leaves of a quad.
    pub fn leaves(&self) -> Vec<Line> {
        vec![Line::default(); 1 << self.depth]
    }

    pub fn expand(&self, quad: usize, leaves: &mut [Line]) {
        let swaps = from_fn(|tree| self.swaps[4 * quad + tree].into());
        match *self.delta {
            Some(delta) => {
                self.cipher.expand(
                    (quad, self.lines[quad]),
                    delta,
                    swaps,
                    &mut [Line::default(); 7][..self.depth - 1],
                    leaves,
                );
            }
            None => self.cipher.expand_punctured(
                quad,
                &self.lines[quad * self.depth..][..self.depth],
                swaps,
                leaves,
            ),
        }
    }
}

/// The digits at one place of one band's rows, in one group. Their trees lie side by side.
#[derive(Clone, Copy)]
pub struct Run<'a> {
    pub group: usize,
    pub band: &'a Band,
    pub place: usize,
    pub first_tree: usize,
    /// Where the band starts in the operand, once its padding is left out.
    pub first_element: usize,
}

/// All runs, in the order of their trees.
pub fn runs<'a>(digits: &'a Digits) -> impl Iterator<Item = Run<'a>> {
    let bands = (0..digits.size.groups).flat_map(|group| digits.bands.iter().map(move |band| (group, band)));
    let (places, mut tree, mut element) = (digits.places(), 0, 0);
    bands.flat_map(move |(group, band)| {
        let (first_tree, first_element) = (tree, element);
        (tree, element) = (tree + places * band.rows, element + band.rows * band.columns());
        let run = move |place| Run {
            group,
            band,
            place,
            first_tree: first_tree + place * band.rows,
            first_element,
        };
        (0..places).map(run)
    })
}

fn cut_into_digits(digits: &Digits, codes: &[u16]) -> Vec<u8> {
    let Matrices { rows, inner, .. } = digits.size;
    let mut cut = vec![0; digits.count()];
    for run in runs(digits) {
        for (position, (row, bit)) in digits.bits(run.place).enumerate() {
            let codes = &codes[(run.group * rows + row) * inner..][..inner];
            for (digit, at) in cut[run.first_tree..].iter_mut().zip(run.band.inner()) {
                *digit |= (codes[at] >> bit & 1).to_le_bytes()[0] << position;
            }
        }
    }
    cut
}
