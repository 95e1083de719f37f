//! A model that takes tokens: what each of its inputs holds, and how a sequence is padded or cut to fill them.

#[cfg_attr(not(feature = "tokenizer"), path = "no_engine.rs")]
mod engine;
#[cfg(feature = "tokenizer")]
mod import;
mod template;
mod tokenizer;

pub use engine::Engine;
#[cfg(feature = "tokenizer")]
pub use import::Imported;
pub use template::{Piece, Template, Token};
pub use tokenizer::Tokenizer;

use anyhow::{Result, ensure};
use serde::{Deserialize, Serialize};

/// The most tokens of one inference.
pub const MAX_LENGTH: usize = 4096;
/// Of an entry in a tokenizer's vocabulary.
pub const MAX_TOKEN_BYTES: usize = 1024;

/// Every input has one element for each token.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct TokenFormat {
    /// For each of the model's inputs.
    pub fields: Vec<Field>,
    pub pad_id: u32,
    pub first_position: u32,
    /// Without one, the model takes only arrays of ids.
    pub tokenizer: Option<Tokenizer>,
}

/// What an input says of each token.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Field {
    Id,
    /// 1, and 0 for padding.
    Mask,
    /// Which text of a pair it belongs to.
    Type,
    Position,
}

impl Field {
    /// By the names that Hugging Face's and TensorFlow's exports have.
    pub fn named(input: &str) -> Option<Self> {
        Some(match input.trim_end_matches(":0") {
            "input_ids" | "input_word_ids" => Self::Id,
            "attention_mask" | "input_mask" => Self::Mask,
            "token_type_ids" | "segment_ids" | "input_type_ids" => Self::Type,
            "position_ids" => Self::Position,
            _ => return None,
        })
    }
}

/// One input, before it has a length.
#[derive(Clone)]
pub enum Sequence {
    /// The ids of a text or of a pair, without special tokens.
    Text {
        first: Vec<u32>,
        second: Option<Vec<u32>>,
        /// Whether a text was too long to be tokenized to its end.
        is_partial: bool,
    },
    /// The model's inputs one after another, as the user padded them.
    Arrays(Vec<f32>),
}

impl TokenFormat {
    /// Checks what the other methods rely on, for a model of this `length`.
    pub fn check(&self, length: usize) -> Result<()> {
        ensure!(
            (1..=MAX_LENGTH).contains(&length),
            "a length must be 1 to {MAX_LENGTH} tokens, not {length}"
        );
        ensure!(self.fields.contains(&Field::Id), "no input takes the tokens' ids");
        self.tokenizer.iter().try_for_each(|tokenizer| tokenizer.check(length))
    }

    pub fn has_mask(&self) -> bool {
        self.fields.contains(&Field::Mask)
    }

    /// The model's inputs, one after another.
    pub fn row(&self, sequence: &Sequence, length: usize) -> Vec<f32> {
        let tokens = self.tokens(sequence, length);
        let element = |(input, at): (usize, usize)| {
            let given = match sequence {
                Sequence::Arrays(row) => self.input(row, input).get(at).copied(),
                Sequence::Text { .. } => None,
            };
            given.unwrap_or(match (self.fields[input], tokens.get(at)) {
                (Field::Id, token) => token.map_or(self.pad_id, |token| token.id) as f32,
                (Field::Mask, token) => token.is_some().into(),
                (Field::Type, token) => token.map_or(0, |token| token.type_id) as f32,
                (Field::Position, _) => self.first_position as f32 + at as f32,
            })
        };
        (0..self.fields.len()).flat_map(|input| (0..length).map(move |at| (input, at))).map(element).collect()
    }

    /// A text's tokens, cut to `length` and not yet padded. Arrays have none.
    pub fn tokens(&self, sequence: &Sequence, length: usize) -> Vec<Token> {
        match (sequence, &self.tokenizer) {
            (Sequence::Text { first, second, .. }, Some(tokenizer)) => {
                tokenizer.template(second.is_some()).fill(first, second.as_deref().unwrap_or(&[]), length)
            }
            _ => Vec::new(),
        }
    }

    /// For each of `length` positions, whether it holds a token and not padding.
    pub fn real_tokens(&self, sequence: &Sequence, length: usize) -> Vec<bool> {
        let (count, mask) = match sequence {
            Sequence::Text { .. } => (self.tokens(sequence, length).len(), None),
            Sequence::Arrays(row) => {
                let mask = self.fields.iter().position(|&field| field == Field::Mask);
                (self.input(row, 0).len(), mask.map(|input| self.input(row, input)))
            }
        };
        (0..length).map(|at| at < count && mask.is_none_or(|mask| mask[at] != 0.0)).collect()
    }

    /// The least length at which nothing is cut.
    pub fn needed_length(&self, sequence: &Sequence) -> usize {
        let whole = match sequence {
            Sequence::Text { is_partial: true, .. } => return usize::MAX,
            Sequence::Text { .. } => return self.tokens(sequence, usize::MAX).len(),
            Sequence::Arrays(row) => self.input(row, 0).len(),
        };
        self.real_tokens(sequence, whole).iter().rposition(|&is_real| is_real).map_or(0, |last| last + 1)
    }

    fn input<'a>(&self, row: &'a [f32], input: usize) -> &'a [f32] {
        let width = row.len() / self.fields.len();
        &row[input * width..][..width]
    }
}
