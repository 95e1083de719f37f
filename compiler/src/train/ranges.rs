//! Proves the ranges of a trained network again. None has grown, but some may have shrunk.

use crate::backend::rings;
use crate::quantize::Quantized;
use anyhow::Result;
use ufo_ir::bounds;
use ufo_ir::program::Program;
use ufo_ir::range::{Range, low_bits};
use ufo_ir::table::Table;

pub fn prove(mut network: Quantized) -> Result<Quantized> {
    let before = network.program.clone();
    bounds::infer(&mut network.program, &network.weights);
    for node in &network.program.nodes[1..] {
        let table = |program: &Program| node.table(program.operand(node));
        if let Some((old, new)) = table(&before).zip(table(&network.program)) {
            let tables = &mut network.weights.constants[old.secret.0 as usize];
            *tables = reindex(tables, old.rows, new.rows);
        }
    }
    rings::assign(&mut network.program)?;
    Ok(network)
}

/// A table's length follows its operand's range, so a narrower operand needs it cut.
fn reindex(tables: &[i64], before: Range, after: Range) -> Vec<i64> {
    let bits = before.packed_bits();
    let places = Table::indices(after).map(|row| low_bits(row as u64, bits) as usize);
    tables.chunks_exact(1 << bits).flat_map(|table| places.clone().map(|place| table[place])).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_narrower_operand_keeps_its_entries() {
        let tables = [0, 1, 2, 3, -4, -3, -2, -1, 0, 10, 20, 30, -40, -30, -20, -10];
        assert_eq!(reindex(&tables, Range::signed(3), Range::signed(3)), tables);
        assert_eq!(reindex(&tables, Range::signed(3), Range::signed(2)), [0, 1, -2, -1, 0, 10, -20, -10]);
        assert_eq!(reindex(&tables, Range::signed(3), Range::unsigned(2)), [0, 1, 2, 3, 0, 10, 20, 30]);
    }
}
