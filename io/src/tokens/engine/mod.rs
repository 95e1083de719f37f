//! Runs a tokenizer that may come from a hostile server, on texts that it must learn nothing of.
//!
//! Only listed parts are loaded, the work for a text is bounded, and a failure is a value like any other.

mod allowed;
mod normalizer;

use anyhow::{Context, Result, anyhow, ensure};
use normalizer::Bounded;
use serde_json::{Value, json};
use std::panic::{AssertUnwindSafe, catch_unwind};
use tokenizers::pre_tokenizers::byte_level::ByteLevel;
use tokenizers::{AddedToken, AddedVocabulary, Decoder, Model, OffsetReferential, OffsetType, PreTokenizer};

/// The rest of a text is ignored.
const MAX_TEXT_BYTES: usize = 32 << 10;

pub struct Engine {
    /// The normalizer, the pre-tokenizer and the model.
    parts: tokenizers::Tokenizer,
    /// Apart from them, so that only the bounded normalizer runs on these too.
    added: AddedVocabulary,
    is_byte_level: bool,
}

impl Engine {
    pub fn new(definition: &str) -> Result<Self> {
        let mut whole: Value = serde_json::from_str(definition).context("it is no JSON")?;
        ensure!(whole.is_object(), "it is no JSON object");
        let [normalizer, pre_tokenizer, model, added] =
            ["normalizer", "pre_tokenizer", "model", "added_tokens"].map(|key| whole[key].take());
        allowed::normalizer(&normalizer)?;
        let is_byte_level = allowed::pre_tokenizer(&pre_tokenizer)?.contains(&"ByteLevel");
        allowed::model(&model)?;
        let added = allowed::added_tokens(added)?;
        let parts = parse(json!({"normalizer": normalizer, "pre_tokenizer": pre_tokenizer, "model": model}))?;
        let mut engine = Self { parts, added: AddedVocabulary::new(), is_byte_level };
        caught(|| engine.add(added)).map(|()| engine)
    }

    fn add(&mut self, tokens: Vec<AddedToken>) -> Result<()> {
        let normalizer = Bounded::new(self.parts.get_normalizer());
        for token in &tokens {
            let content =
                if token.normalized { normalizer.apply(&token.content)? } else { token.content.clone() };
            // Such a token would match at every place in a run of spaces, and take the whole run each time.
            let matched = if token.lstrip || token.rstrip { content.trim() } else { &content };
            ensure!(!matched.is_empty(), "its added token {:?} is blank", token.content);
        }
        self.added.add_tokens(tokens, self.parts.get_model(), Some(&normalizer)).map(drop).map_err(plain)
    }

    /// The ids of a text, and whether it was too long to be read to its end. `None` if the tokenizer fails on it.
    pub fn ids(&self, text: &str) -> Option<(Vec<u32>, bool)> {
        let start = &text[..text.floor_char_boundary(MAX_TEXT_BYTES)];
        caught(|| self.tokenize(start)).ok().map(|ids| (ids, start.len() < text.len()))
    }

    fn tokenize(&self, text: &str) -> Result<Vec<u32>> {
        let normalizer = Bounded::new(self.parts.get_normalizer());
        let mut words = self.added.extract_and_normalize(Some(&normalizer), text);
        normalizer.check()?;
        if let Some(pre_tokenizer) = self.parts.get_pre_tokenizer() {
            pre_tokenizer.pre_tokenize(&mut words).map_err(plain)?;
        }
        words.tokenize(|word| self.parts.get_model().tokenize(word.get())).map_err(plain)?;
        let words = words.get_splits(OffsetReferential::Normalized, OffsetType::None);
        Ok(words
            .into_iter()
            .flat_map(|(_, _, tokens)| tokens.iter().flatten())
            .map(|token| token.id)
            .collect())
    }

    pub fn id_of(&self, token: &str) -> Option<u32> {
        self.added.token_to_id(token, self.parts.get_model())
    }

    /// One more than the largest id.
    pub fn vocabulary(&self) -> usize {
        let ids =
            self.parts.get_model().get_vocab().into_values().chain(self.added.get_vocab().values().copied());
        ids.max().map_or(0, |largest| largest as usize + 1)
    }

    /// A token as a reader would write it.
    pub fn spell(&self, id: u32) -> String {
        let token = self.added.simple_id_to_token(id).or_else(|| self.parts.get_model().id_to_token(id));
        let mut token = token.unwrap_or_default();
        if self.is_byte_level {
            token = ByteLevel::default().decode(vec![token]).unwrap_or_default();
        }
        token.trim_start_matches([' ', '▁']).into()
    }
}

/// A tokenizer from the keys of a `tokenizer.json`.
pub(super) fn parse(definition: Value) -> Result<tokenizers::Tokenizer> {
    caught(|| definition.to_string().parse().map_err(plain))
}

/// The library trusts its definitions, and some make it panic.
pub(super) fn caught<T>(work: impl FnOnce() -> Result<T>) -> Result<T> {
    catch_unwind(AssertUnwindSafe(work)).unwrap_or_else(|_| Err(anyhow!("its parts do not fit each other")))
}

/// Its messages may quote the definition, which must not steer a terminal.
pub(super) fn plain(error: tokenizers::Error) -> anyhow::Error {
    anyhow!("{}", String::from_iter(error.to_string().replace(char::is_control, " ").chars().take(200)))
}
