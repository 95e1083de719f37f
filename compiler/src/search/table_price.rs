//! What the lookup tables before a layer cost, at each width that the layer may read them in.
//! Unlike all other costs, theirs grows exponentially with the width.

use ufo_ir::program::{Op, Program, Value};

/// A table of line segments grows by about this factor with each bit of its result: by the root of
/// two where the curve is smooth, and by two at a kink.
const GROWTH_PER_BIT: f64 = 1.8;
/// A table's index has this many more bits than its result.
const INDEX_EXTRA_BITS: u32 = 2;

/// The bytes that the tables would send for a result of no bits.
#[derive(Clone, Copy, Default)]
pub struct TablePrice(f64);

impl TablePrice {
    /// Of the tables that give `value` in `program`, directly or through rearrangements.
    pub fn of(program: &Program, value: Value) -> Self {
        let node = &program[value];
        let inherited = || Self::sum(node.operands.iter().map(|&operand| Self::of(program, operand)));
        if let Op::Lookup(_) | Op::Interpolate(_) = node.op {
            let (index, table) = (program.operand(node), node.table(program.operand(node)));
            // A steep curve's table has eight segments an octave at any width.
            let table = table.filter(|_| !matches!(index.op, Op::Logarithm { .. }));
            let bits = table
                .map_or(0, |table| (node.shape.volume() * table.entry_bits as usize) << table.index_bits());
            let width = index.range.packed_bits().saturating_sub(INDEX_EXTRA_BITS);
            return Self(bits as f64 / 8.0 / GROWTH_PER_BIT.powi(width as i32));
        }
        let passes_on = matches!(
            node.op,
            Op::Layout(_)
                | Op::Concat
                | Op::Offset(_)
                | Op::Blend(_)
                | Op::MaxPool(_)
                | Op::Requantize { .. }
        );
        if passes_on { inherited() } else { Self::default() }
    }

    pub fn sum(prices: impl Iterator<Item = Self>) -> Self {
        Self(prices.map(|price| price.0).sum())
    }

    pub fn bytes(self, bits: u32) -> f64 {
        self.0 * GROWTH_PER_BIT.powi(bits as i32)
    }
}
