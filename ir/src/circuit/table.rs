//! Public tables. Each bit of an entry is a polynomial in the index's bits. The monomials take one AND each
//! and serve all bits, since the sums are local.

use super::bits::Bit;
use super::builder::Builder;
use crate::program::Adder;
use crate::range::Range;

/// The bits of the entry at `index`, as wide as [`Range::packed_bits`] of all `entries`.
pub(super) fn look_up(builder: &mut Builder, adder: Adder, index: &[Bit], entries: &[i64]) -> Vec<Bit> {
    let width = Range::holding(entries).packed_bits() as usize;
    // Beyond some length it is cheaper to evaluate several short tables, and select among them.
    let ands = |low: &usize| (1 << low) + width * ((1 << (index.len() - low)) - 1);
    let (low, high) = index.split_at((0..=index.len()).min_by_key(ands).unwrap_or(0));
    let monomials = monomials(builder, adder, low);
    let evaluate = |entries: &[i64]| {
        let coefficients = coefficients(entries);
        let bit = |position: usize| {
            let terms = monomials.iter().zip(&coefficients).filter(|term| term.1 >> position & 1 == 1);
            terms.fold(Bit::ZERO, |sum, (&monomial, _)| builder.xor(sum, monomial))
        };
        Vec::from_iter((0..width).map(bit))
    };
    let mut candidates = Vec::from_iter(entries.chunks_exact(monomials.len()).map(evaluate));
    for &bit in high {
        candidates =
            candidates.chunks_exact(2).map(|pair| builder.select_bits(bit, &pair[1], &pair[0])).collect();
    }
    candidates.remove(0)
}

/// The product of every subset of `bits`. Taking one bit at a time needs the fewest OTs, and taking half the fewest rounds.
fn monomials(builder: &mut Builder, adder: Adder, bits: &[Bit]) -> Vec<Bit> {
    if bits.len() < 2 {
        return [&[Bit::ONE], bits].concat();
    }
    let (low, high) =
        bits.split_at(if adder == Adder::Ripple { bits.len() - 1 } else { bits.len().div_ceil(2) });
    let [low, high] = [low, high].map(|part| monomials(builder, adder, part));
    let pairs = high.iter().flat_map(|&high| low.iter().map(move |&low| (high, low)));
    pairs.map(|(high, low)| builder.and(high, low)).collect()
}

/// Per monomial, the bits of an entry whose polynomials have it: the Möbius transform.
fn coefficients(entries: &[i64]) -> Vec<i64> {
    let mut coefficients = entries.to_vec();
    for bit in (0..entries.len().ilog2()).map(|position| 1 << position) {
        (0..entries.len())
            .filter(|at| at & bit != 0)
            .for_each(|at| coefficients[at] ^= coefficients[at ^ bit]);
    }
    coefficients
}
