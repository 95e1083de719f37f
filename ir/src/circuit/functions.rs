//! The circuits around a table: a logarithmic index before it, and a place on a line after it.

use super::adder::Sum;
use super::bits::Bit;
use super::builder::Builder;
use super::words::Word;
use crate::program::Adder;
use crate::range::Range;
use crate::table::Segments;

/// Operand 0 is the entry, and operand 1 the index, both as XOR shares. Unless it is to be
/// `direct`, the sum is made in a ring just wide enough, and then extended.
pub(super) fn interpolate(
    builder: &mut Builder,
    lines: Segments,
    range: Range,
    ring: u32,
    direct: bool,
) -> Word {
    let width = if direct { ring } else { ring.min(range.level_bits() + 1) };
    let entry = builder.shared_bits(0, lines.height_bits + lines.slope_bits);
    let (height, slope) = entry.split_at(lines.height_bits as usize);
    let height = builder.number(height, false, width.saturating_sub(lines.height_shift), true);
    let slope = builder.number(slope, false, width, true);
    let slope = builder.offset(slope, lines.least_slope.into());
    let mut sum = builder.add_times(Word::default(), height, 1 << lines.height_shift);
    for (position, bit) in (0..width).zip(builder.shared_bits(1, lines.run_bits)) {
        // Places count from the middle of the run.
        let (bit, sign) = if position + 1 == lines.run_bits { (bit.not(), -1) } else { (bit, 1) };
        let term = builder.multiplex(bit, slope, width - position);
        sum = builder.add_times(sum, term, sign << position);
    }
    let wide = builder.extend(sum, width, ring);
    builder.offset(wide, range.low)
}

/// [`crate::table::logarithm`], with a sign bit. The magnitude moves up by half its width, a quarter
/// and so on, wherever that loses only zeros; the moves that are not made spell its length.
pub(super) fn logarithm(
    builder: &mut Builder,
    adder: Adder,
    mut bits: Vec<Bit>,
    signed: bool,
    mantissa: usize,
) -> Vec<Bit> {
    let sign = bits.pop_if(|_| signed).unwrap_or(Bit::ZERO);
    let mut magnitude: Vec<Bit> = bits.into_iter().map(|bit| builder.xor(bit, sign)).collect();
    let width = (magnitude.len() + 1).next_power_of_two() - 1;
    magnitude.resize(width, Bit::ZERO);
    let mut length = Vec::new();
    for step in (0..(width + 1).ilog2()).rev().map(|level| 1 << level) {
        let zeros = magnitude[width - step..].iter().map(|bit| bit.not()).collect();
        let moves = Sum::of(adder, Vec::new()).conjunction(builder, zeros);
        let moved = [&vec![Bit::ZERO; step], &magnitude[..width - step]].concat();
        magnitude = builder.select_bits(moves, &moved, &magnitude);
        length.insert(0, moves.not());
    }
    let below = |at: usize| (at + width).checked_sub(mantissa + 1).map_or(Bit::ZERO, |at| magnitude[at]);
    (0..mantissa).map(below).chain(length).map(|bit| builder.xor(bit, sign)).chain([sign]).collect()
}
