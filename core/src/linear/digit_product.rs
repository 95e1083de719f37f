//! Shares of `W·r` by OT: SoftSpokenOT's small-field VOLE (Roy, CRYPTO 2022), read over `Z_2^l`.
//!
//! For each digit, every leaf of its tree expands to a row, under keys of this inference alone.
//! The client sends its row of `r` less the sum of them all; the leaf that the server lacks hides
//! it. For each bit of the digit, the sums over the leaves on either side of that bit are then
//! shares of the bit times the row. The server sends nothing. With one-bit digits this is the
//! protocol of Zeng et al.

use super::Layer;
use super::digit_trees::{DigitTrees, Run, runs};
use crate::channel::Stream;
use crate::kernel::{Cipher, DigitRows, Line, Side, pack, unpack};
use crate::protocol::Offline;
use anyhow::Result;
use bytemuck::{cast_slice, cast_vec};
use multiversion::multiversion;
use std::num::Wrapping;
use std::ops::Range;
use ufo_ir::cost::Digits;
use ufo_ir::linear::{Lane, Matrices};
use ufo_ir::range::packed_len;
use ufo_ir::threads::Threads;

/// The size of a piece's rows, which then stay in the second-level cache.
const PIECE_VECTORS: usize = 1024;
/// Per thread, between two writes to the stream.
const BATCH_BYTES: usize = 128 << 10;

type Word = Wrapping<u64>;

pub async fn shares(
    offline: &mut Offline<'_>,
    layer: Layer<'_>,
    trees: &DigitTrees,
    mask: &[u64],
) -> Result<Vec<u64>> {
    let (digits, algorithm) = (&layer.digits(), layer.linear.algorithm);
    let mut products = vec![Word::default(); digits.size.groups * digits.size.rows * digits.size.columns];
    let operand = layer.codes.is_none().then(|| algorithm.spread::<Word>(layer.input, cast_slice(mask)));
    if let Some(operand) = &operand {
        add_offsets(digits, operand, &mut products);
    }
    let streams = offline.domain.cipher("digit streams");
    let product =
        DigitProduct { digits, trees, streams, threads: offline.threads, operand: operand.as_deref() };
    product.add_shares::<Wrapping<u64>>(&mut offline.stream(), &mut products).await?;
    product.add_shares::<Wrapping<u32>>(&mut offline.stream(), &mut products).await?;
    product.add_shares::<Wrapping<u16>>(&mut offline.stream(), &mut products).await?;
    Ok(cast_vec(algorithm.collect(layer.output, products)))
}

/// Some rows of a run, with the width of their messages.
struct Piece<'a> {
    run: Run<'a>,
    rows: Range<usize>,
    width: u32,
}

impl Piece<'_> {
    fn elements(&self) -> usize {
        self.rows.len() * self.run.band.columns()
    }
}

/// The pieces that are computed in lanes `L`. They start at multiples of eight rows, so that only
/// the last of a run ends within a byte.
fn pieces<'a, L: Lane>(digits: &'a Digits) -> impl Iterator<Item = Piece<'a>> {
    let widths = runs(digits).map(|run| (run, digits.width(run.place)));
    widths.filter(|(_, width)| Digits::lane_bits(*width) == L::BITS).flat_map(|(run, width)| {
        let step = PIECE_VECTORS.div_ceil(Digits::row_vectors(run.band, width)).next_multiple_of(8);
        let piece = move |first| Piece { run, rows: first..run.band.rows.min(first + step), width };
        (0..run.band.rows).step_by(step).map(piece)
    })
}

struct DigitProduct<'a> {
    digits: &'a Digits<'a>,
    trees: &'a DigitTrees,
    streams: Cipher,
    threads: Threads,
    /// The client's operand matrices.
    operand: Option<&'a [Word]>,
}

impl DigitProduct<'_> {
    /// Runs the digits whose messages fit lanes `L` and no narrower ones; those halve the AES work.
    async fn add_shares<L: Lane>(&self, stream: &mut Stream<'_>, products: &mut [Word]) -> Result<()> {
        let mut pieces = pieces::<L>(self.digits).peekable();
        let rows = pieces.peek().and(self.operand).map(|operand| without_padding::<L>(self.digits, operand));
        while pieces.peek().is_some() {
            let (mut batch, mut bytes) = (Vec::new(), 0);
            while let Some(piece) = pieces.next_if(|_| bytes < BATCH_BYTES * self.threads.count()) {
                let end = bytes + packed_len(piece.elements(), piece.width);
                batch.push((piece, std::mem::replace(&mut bytes, end)..end));
            }
            let heard = if rows.is_none() { stream.receive(bytes).await? } else { Vec::new() };
            let results = self.threads.map(batch.len(), |at| {
                let (piece, message) = &batch[at];
                self.run(piece, rows.as_deref(), heard.get(message.clone()))
            });
            for ((piece, _), (shares, message)) in batch.iter().zip(results) {
                stream.send(&message).await?;
                accumulate::<L>(self.digits, piece.run, &shares, products);
            }
        }
        Ok(())
    }

    /// This party's shares, by vector and digit bit, and the client's message.
    fn run<L: Lane>(&self, piece: &Piece, rows: Option<&[L]>, heard: Option<&[u8]>) -> (Vec<Line>, Vec<u8>) {
        let (columns, elements) = (piece.run.band.columns(), piece.elements());
        let mut masked = vec![L::default(); elements + L::PER_VECTOR];
        heard.inspect(|heard| unpack(heard, piece.width, &mut masked[..elements]));
        let vectors = Digits::row_vectors(piece.run.band, piece.width);
        let mut shares = vec![Line::default(); vectors * self.digits.digit_bits as usize];
        let mut leaves = self.trees.leaves();
        let [first, end] = [piece.rows.start, piece.rows.end].map(|row| piece.run.first_tree + row);
        for quad in first / 4..end.div_ceil(4) {
            self.trees.expand(quad, &mut leaves);
            let trees = first.max(4 * quad)..end.min(4 * quad + 4);
            let at = (trees.start - first) * columns;
            let side = match rows {
                Some(rows) => {
                    let rows = &rows[piece.run.first_element + piece.rows.start * columns + at..];
                    Side::Owner { rows, masked: &mut masked[at..] }
                }
                None => Side::Punctured { digits: &self.trees.digits[trees.clone()], masked: &masked[at..] },
            };
            let trees = trees.start - 4 * quad..trees.end - 4 * quad;
            self.streams.multiply_digits(DigitRows {
                quad,
                leaves: &leaves,
                trees,
                columns,
                side,
                shares: &mut shares,
            });
        }
        let mut message = Vec::new();
        if heard.is_none() {
            pack(&masked[..elements], piece.width, &mut message);
        }
        (shares, message)
    }
}

/// The operand in the order `[group][band][row][column]`, and the kernel's vector of slack.
#[multiversion(targets("x86_64+avx512f+avx512bw+avx512dq+avx512vl", "x86_64+avx2"))]
fn without_padding<L: Lane>(digits: &Digits, operand: &[Word]) -> Vec<L> {
    let Matrices { inner, columns, .. } = digits.size;
    let mut rows = Vec::with_capacity(operand.len() + L::PER_VECTOR);
    for group in operand.chunks_exact(inner * columns) {
        for band in &digits.bands {
            for row in band.inner().map(|row| &group[row * columns..][..columns]) {
                for run in band.runs() {
                    rows.extend(row[run].iter().map(|word| L::truncate(word.0)));
                }
            }
        }
    }
    rows.resize(rows.len() + L::PER_VECTOR, L::default());
    rows
}

/// Adds each bit's share, times its importance, to its weight's row.
#[multiversion(targets("x86_64+avx512f+avx512bw+avx512dq+avx512vl", "x86_64+avx2"))]
fn accumulate<L: Lane>(digits: &Digits, run: Run, shares: &[Line], products: &mut [Word]) {
    let (Matrices { rows, columns, .. }, mut lines) = (digits.size, Vec::new());
    for (position, (row, bit)) in digits.bits(run.place).enumerate() {
        let importance = Word::truncate(i64::from(digits.codebook.importances[bit]) as u64);
        let sums = &mut products[(run.group * rows + row) * columns..][..columns];
        lines.clear();
        lines.extend(shares[position..].iter().step_by(digits.digit_bits as usize));
        let terms = cast_slice::<Line, L>(&lines);
        for (index, cells) in run.band.runs().enumerate() {
            let terms = &terms[index * cells.len()..];
            for (sum, term) in sums[cells].iter_mut().zip(terms) {
                *sum += importance * Wrapping(term.widen());
            }
        }
    }
}

/// The codebook's offset is public, so the client multiplies by it alone.
fn add_offsets(digits: &Digits, operand: &[Word], products: &mut [Word]) {
    let (size, offset) = (digits.size, Word::truncate(i64::from(digits.codebook.offset) as u64));
    for (rows, products) in
        operand.chunks(size.inner * size.columns).zip(products.chunks_mut(size.rows * size.columns))
    {
        let mut sums = vec![Word::default(); size.columns];
        for row in rows.chunks_exact(size.columns) {
            sums.iter_mut().zip(row).for_each(|(sum, term)| *sum += term);
        }
        sums.iter_mut().for_each(|sum| *sum *= offset);
        products.chunks_exact_mut(size.columns).for_each(|row| row.copy_from_slice(&sums));
    }
}
