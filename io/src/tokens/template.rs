//! Where special tokens go around a text or a pair, and how both are cut to a length.

use anyhow::{Result, ensure};
use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Template(pub Vec<Piece>);

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Piece {
    Special { id: u32, type_id: u32 },
    First { type_id: u32 },
    Second { type_id: u32 },
}

#[derive(Clone, Copy)]
pub struct Token {
    pub id: u32,
    pub type_id: u32,
    /// Whether the template added it.
    pub is_special: bool,
}

impl Template {
    /// It must hold each of its one or two `texts` once, and leave room for a token of them.
    pub(super) fn check(&self, texts: usize, length: usize) -> Result<()> {
        let firsts = self.0.iter().filter(|piece| matches!(piece, Piece::First { .. })).count();
        ensure!(
            firsts == 1 && self.0.len() - self.specials() == texts,
            "the tokenizer's post-processor repeats or drops a text"
        );
        ensure!(
            self.specials() < length,
            "the tokenizer adds up to {} special tokens, so a length of {length} leaves no room for text",
            self.specials()
        );
        Ok(())
    }

    /// At most `length` tokens.
    pub(super) fn fill(&self, first: &[u32], second: &[u32], length: usize) -> Vec<Token> {
        let kept = share([first.len(), second.len()], length - self.specials());
        let mut tokens = Vec::new();
        for piece in &self.0 {
            let (ids, type_id, is_special) = match piece {
                Piece::Special { id, type_id } => (std::slice::from_ref(id), *type_id, true),
                Piece::First { type_id } => (&first[..kept[0]], *type_id, false),
                Piece::Second { type_id } => (&second[..kept[1]], *type_id, false),
            };
            tokens.extend(ids.iter().map(|&id| Token { id, type_id, is_special }));
        }
        tokens
    }

    fn specials(&self) -> usize {
        self.0.iter().filter(|piece| matches!(piece, Piece::Special { .. })).count()
    }
}

/// How many tokens each text keeps of `room`. As in Hugging Face's `longest_first`, the shorter gets up to half.
fn share([first, second]: [usize; 2], room: usize) -> [usize; 2] {
    let shorter = first.min(second).min(room / 2);
    let longer = first.max(second).min(room - shorter);
    if first > second { [longer, shorter] } else { [shorter, longer] }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_longer_text_is_cut_first() {
        let counts = [[3, 4], [20, 0], [2, 20], [20, 2], [20, 20], [21, 20], [4, 5], [5, 5]];
        assert_eq!(
            counts.map(|counts| share(counts, 9)),
            [[3, 4], [9, 0], [2, 7], [7, 2], [4, 5], [5, 4], [4, 5], [4, 5]]
        );
    }
}
