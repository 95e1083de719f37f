//! Linear hashes over GF(2^128), for the checks of OTs: POLYVAL (RFC 8452) and its multiplication.

use crate::kernel::{Block, Line};
use bytemuck::cast;
use polyval::Polyval;
use polyval::hazmat::FieldElement;
use polyval::universal_hash::UniversalHash;

/// The neutral element of [`multiply`], which works in Montgomery form.
const ONE: Block = 0xc2 << 120 | 1;

pub fn multiply(a: Block, b: Block) -> Block {
    (FieldElement::from(a) * FieldElement::from(b)).into()
}

/// The sum of `n` blocks, of which number `i` is multiplied by `key^(n − i)`. Two different runs of blocks
/// have the same sum for at most `n` keys.
pub fn fold<'a>(key: Block, lines: impl IntoIterator<Item = &'a Line>) -> Block {
    let mut hash = Polyval::new(&key.to_le_bytes().into());
    for &line in lines {
        hash.update(&cast::<Line, [[u8; 16]; 4]>(line).map(polyval::Block::from));
    }
    Block::from_le_bytes(hash.finalize().into())
}

/// The same sum, for single blocks.
pub fn fold_blocks(key: Block, blocks: impl IntoIterator<Item = Block>) -> Block {
    blocks.into_iter().fold(0, |sum, block| multiply(sum ^ block, key))
}

/// Powers of one key, in a time that does not depend on the exponent.
pub struct Powers(Vec<Block>);

impl Powers {
    /// For exponents below `2^bits`.
    pub fn new(key: Block, bits: usize) -> Self {
        Self(std::iter::successors(Some(key), |&power| Some(multiply(power, power))).take(bits).collect())
    }

    pub fn at(&self, exponent: usize) -> Block {
        let factor = |(bit, square): (usize, &Block)| {
            ONE ^ (square ^ ONE) & ((exponent >> bit) as Block & 1).wrapping_neg()
        };
        self.0.iter().enumerate().map(factor).fold(ONE, multiply)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_fold_multiplies_each_block_by_its_power() {
        let (key, block) = (0x1234_5678_9abc_def0_u128.pow(2), u128::MAX / 7);
        for place in 0..12 {
            let mut blocks = [0; 12];
            blocks[place] = block;
            let expected = multiply(block, Powers::new(key, 4).at(12 - place));
            assert_eq!(fold(key, &cast::<_, [Line; 3]>(blocks)), expected);
            assert_eq!(fold_blocks(key, blocks), expected);
        }
    }
}
