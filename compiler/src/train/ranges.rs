//! Proves the ranges of a trained network again. None has grown, but some may have shrunk.

use crate::backend::rings;
use crate::quantize::Quantized;
use anyhow::Result;
use ufo_ir::bounds;
use ufo_ir::program::Op;
use ufo_ir::range::{Range, low_bits, sign_extend};

pub fn prove(mut network: Quantized) -> Result<Quantized> {
    let before = network.program.clone();
    bounds::infer(&mut network.program, &network.weights);
    for node in &network.program.nodes {
        if let Op::Lookup(secret) = node.op {
            let tables = &mut network.weights.constants[secret.0 as usize];
            *tables = reindex(tables, before.operand(node).range, network.program.operand(node).range);
        }
    }
    rings::assign(&mut network.program)?;
    Ok(network)
}

/// A table's length follows its operand's range, so a narrower operand needs it cut.
fn reindex(tables: &[i64], before: Range, after: Range) -> Vec<i64> {
    let (old, new) = (before.packed_bits(), after.packed_bits());
    let index =
        move |word: u64| if after.low < 0 { low_bits(sign_extend(word, new) as u64, old) } else { word };
    tables
        .chunks_exact(1 << old)
        .flat_map(|table| (0..1 << new).map(move |word| table[index(word) as usize]))
        .collect()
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
