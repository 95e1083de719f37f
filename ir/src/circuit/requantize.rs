//! `clamp(x >> shift)`, as bits or as a word.

use super::adder::Sum;
use super::bits::Bit;
use super::builder::Builder;
use super::words::Word;
use crate::program::Saturation;

/// The operand as a sum of bits.
pub(super) struct Operand {
    pub sum: Sum,
    /// Whether its last bit is a sign.
    pub signed: bool,
    /// Positions below the operand's lowest bit, which only bring a carry.
    pub fraction: usize,
}

impl Operand {
    /// The sign, and whether the operand needs no clamping.
    fn tests(&mut self, builder: &mut Builder, shift: usize, to: Saturation) -> (Bit, Bit) {
        let low = self.fraction + shift;
        let (last, top) = (self.sum.len() - 1, low + to.bits as usize - usize::from(to.signed));
        self.sum.will_multiply_from(top);
        let sign = if self.signed { self.sum.bit(builder, last, &[low, top]) } else { Bit::ZERO };
        let inside = match self.signed {
            true if top >= last && !to.signed => sign.not(),
            signed => self.sum.is_flat_from(builder, top, signed && to.signed, &[low]),
        };
        (sign, inside)
    }

    pub fn bits(&mut self, builder: &mut Builder, shift: usize, to: Saturation) -> Vec<Bit> {
        let (sign, inside) = self.tests(builder, shift, to);
        let low = self.fraction + shift;
        let saturated = |at: usize| {
            let bit = if at < self.sum.len() { self.sum.bit(builder, at, &[low]) } else { sign };
            builder.select(inside, bit, sign.not())
        };
        let magnitude = to.bits as usize - usize::from(to.signed);
        (low..low + magnitude).map(saturated).chain(to.signed.then_some(sign)).collect()
    }

    /// The result never becomes bits. Each party cuts it from its share, with one bit more, which is
    /// zero where nothing is clamped; they add the carry from below, and select that or a limit.
    /// The shares must have that bit. Unless it is to be `direct`, all this happens in that narrow
    /// ring, and the result is extended to `ring` bits afterwards.
    pub fn word(
        &mut self,
        builder: &mut Builder,
        shift: u32,
        to: Saturation,
        ring: u32,
        direct: bool,
    ) -> Word {
        let (sign, inside) = self.tests(builder, shift as usize, to);
        let carry = self.sum.carry(builder, self.fraction + shift as usize, &[]);
        let (narrow, least, most) = (to.bits + 1, to.range().low, (1 << to.bits) - 1);
        let width = if direct { ring } else { ring.min(narrow) };

        let shares = builder.input(0);
        let cut = builder.slices(shares, shift, narrow);
        let cut = builder.offset(cut, -least);
        let (cut, carry) = (builder.extend(cut, narrow, width), builder.lift(carry, width));
        let value = builder.add_times(cut, carry, 1);

        let result = if inside == Bit::ONE || inside == sign.not() && !to.signed {
            builder.multiplex(inside, value, width)
        } else {
            let positive = builder.lift(sign.not(), width);
            // An unsigned operand that is inside is positive, so the selection need not wait for that.
            let excess = if to.signed {
                builder.add_times(value, positive, -most)
            } else {
                builder.offset(value, -most)
            };
            let selected = builder.multiplex(inside, excess, width);
            builder.add_times(selected, positive, most)
        };
        let result = builder.extend(result, width, ring);
        builder.offset(result, least)
    }
}
