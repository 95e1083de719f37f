//! The parts that a tokenizer may have, and their limits. Each takes a time nearly linear in its text.

use crate::tokens::MAX_TOKEN_BYTES;
use anyhow::{Context, Result, bail, ensure};
use base64::Engine;
use serde_json::Value;
use tokenizers::AddedToken;

const MAX_STEPS: usize = 12;
/// For what is searched for, put in or put before.
const MAX_LITERAL_BYTES: usize = 16;
/// Those that converted SentencePiece models have. A pattern of the plan's own could backtrack.
const PATTERNS: [&str; 3] = [" {2,}", r"\s+", r"\s{2,}|[\n\r\t]"];
/// For what a character map puts in place of one character, and for a model's settings.
const MAX_SHORT_BYTES: usize = 64;
/// WordPiece tries every part of a word.
const MAX_WORD_CHARACTERS: u64 = 200;
/// Unigram keeps a node of a tree for each.
const MAX_UNIGRAM_BYTES: usize = 4 << 20;
const MAX_ADDED_TOKENS: usize = 8192;
const MAX_ADDED_BYTES: usize = 256;

pub fn normalizer(normalizer: &Value) -> Result<()> {
    for (kind, step) in steps(normalizer, "normalizers")? {
        match kind {
            "BertNormalizer" | "Lowercase" | "NFC" | "NFD" | "NFKC" | "NFKD" | "Nmt" | "Strip"
            | "StripAccents" => (),
            "Prepend" => literal(&step["prepend"])?,
            "Replace" => pattern(&step["pattern"]).and_then(|()| literal(&step["content"]))?,
            "Precompiled" => character_map(&step["precompiled_charsmap"])?,
            _ => bail!("the normalizer {kind:?} is not supported"),
        }
    }
    Ok(())
}

/// Returns the kinds of its steps.
pub fn pre_tokenizer(pre_tokenizer: &Value) -> Result<Vec<&str>> {
    let steps = steps(pre_tokenizer, "pretokenizers")?;
    for &(kind, step) in &steps {
        match kind {
            "BertPreTokenizer" | "ByteLevel" | "CharDelimiterSplit" | "Digits" | "Metaspace"
            | "Punctuation" | "Whitespace" | "WhitespaceSplit" => (),
            "Split" => pattern(&step["pattern"])?,
            _ => bail!("the pre-tokenizer {kind:?} is not supported"),
        }
    }
    let kinds = Vec::from_iter(steps.into_iter().map(|(kind, _)| kind));
    let growing = kinds.iter().filter(|kind| ["ByteLevel", "Metaspace"].contains(kind));
    ensure!(growing.count() <= 1, "it may have only one ByteLevel or Metaspace step");
    Ok(kinds)
}

pub fn model(model: &Value) -> Result<()> {
    for (key, value) in model.as_object().context("it has no model")? {
        let limit = if key == "vocab" || key == "merges" { MAX_TOKEN_BYTES } else { MAX_SHORT_BYTES };
        ensure!(text_bytes(value).longest <= limit, "its model's {key:?} has a text of over {limit} bytes");
    }
    match model["type"].as_str().unwrap_or_default() {
        "BPE" => ensure!(
            model["dropout"].as_f64().is_none_or(|share| share == 0.0),
            "its dropout makes the ids random; set it to null"
        ),
        "WordPiece" => ensure!(
            model["max_input_chars_per_word"].as_u64().is_some_and(|most| most <= MAX_WORD_CHARACTERS),
            "its max_input_chars_per_word must be at most {MAX_WORD_CHARACTERS}"
        ),
        "Unigram" => ensure!(
            text_bytes(&model["vocab"]).total <= MAX_UNIGRAM_BYTES,
            "its pieces are above the limit of {MAX_UNIGRAM_BYTES} bytes"
        ),
        "WordLevel" => (),
        kind => bail!("the model {kind:?} is not supported"),
    }
    Ok(())
}

pub fn added_tokens(tokens: Value) -> Result<Vec<AddedToken>> {
    let tokens: Option<Vec<AddedToken>> =
        serde_json::from_value(tokens).ok().context("its added_tokens are malformed")?;
    let tokens = tokens.unwrap_or_default();
    ensure!(
        tokens.len() <= MAX_ADDED_TOKENS && tokens.iter().all(|token| token.content.len() <= MAX_ADDED_BYTES),
        "it may add at most {MAX_ADDED_TOKENS} tokens, of at most {MAX_ADDED_BYTES} bytes each"
    );
    Ok(tokens)
}

/// Each step with its kind. A `Sequence` holds further ones under `key`.
fn steps<'a>(part: &'a Value, key: &str) -> Result<Vec<(&'a str, &'a Value)>> {
    let (mut found, mut waiting) = (Vec::new(), Vec::from_iter(Some(part).filter(|part| !part.is_null())));
    for _ in 0..MAX_STEPS {
        let Some(step) = waiting.pop() else { break };
        match step["type"].as_str().with_context(|| format!("one of its {key} has no type"))? {
            "Sequence" => waiting.extend(step[key].as_array().context("a Sequence has no steps")?),
            kind => found.push((kind, step)),
        }
    }
    ensure!(waiting.is_empty(), "it has over {MAX_STEPS} {key}");
    Ok(found)
}

fn literal(text: &Value) -> Result<()> {
    ensure!(
        text.as_str().is_some_and(|text| text.len() <= MAX_LITERAL_BYTES),
        "a step may search for or insert at most {MAX_LITERAL_BYTES} bytes"
    );
    Ok(())
}

fn pattern(pattern: &Value) -> Result<()> {
    if let Some(expression) = pattern.get("Regex") {
        ensure!(
            expression.as_str().is_some_and(|expression| PATTERNS.contains(&expression)),
            "it has a regular expression of its own, which a client cannot run safely"
        );
        return Ok(());
    }
    ensure!(pattern["String"] != "", "a step searches for an empty text");
    literal(&pattern["String"])
}

/// SentencePiece's map: the size of a tree, the tree, and then the replacements, each ending in a zero byte.
fn character_map(encoded: &Value) -> Result<()> {
    let decoded = encoded.as_str().and_then(|text| base64::prelude::BASE64_STANDARD.decode(text).ok());
    let parts = decoded.as_ref().and_then(|bytes| {
        let (size, rest) = bytes.split_first_chunk()?;
        let (tree, replacements) = rest.split_at_checked(u32::from_le_bytes(*size) as usize / 4 * 4)?;
        Some((tree.as_chunks().0, str::from_utf8(replacements).ok()?))
    });
    let (tree, replacements) = parts.context("its character map is corrupt")?;
    ensure!(
        replacements.split('\0').all(|text| text.len() <= MAX_SHORT_BYTES),
        "its character map has a replacement of over {MAX_SHORT_BYTES} bytes"
    );
    ensure!(stays_in_bounds(tree, replacements), "its character map is corrupt");
    Ok(())
}

/// The library follows the `tree`, a double array, without checks, so a bad one would fail on some characters only.
fn stays_in_bounds(tree: &[[u8; 4]], replacements: &str) -> bool {
    const IS_VALUE: u32 = 1 << 31;
    const HAS_LEAF: u32 = 1 << 8;
    let unit = |at: usize| u32::from_le_bytes(tree[at]);
    let is_sound = |at: usize| {
        let children = at ^ ((unit(at) as usize >> 10) << (8 * (unit(at) >> 9 & 1)));
        (children | 0xff) < tree.len()
            && (unit(at) & HAS_LEAF == 0
                || replacements.is_char_boundary((unit(children) & !IS_VALUE) as usize))
    };
    !tree.is_empty() && (0..tree.len()).filter(|&at| at == 0 || unit(at) & IS_VALUE == 0).all(is_sound)
}

#[derive(Clone, Copy, Default)]
struct TextBytes {
    longest: usize,
    total: usize,
}

/// Over all strings and keys within `value`.
fn text_bytes(value: &Value) -> TextBytes {
    let of = |text: &str| TextBytes { longest: text.len(), total: text.len() };
    let join = |a: TextBytes, b: TextBytes| TextBytes {
        longest: a.longest.max(b.longest),
        total: a.total + b.total,
    };
    match value {
        Value::String(text) => of(text),
        Value::Array(items) => items.iter().map(text_bytes).fold(TextBytes::default(), join),
        Value::Object(entries) => entries
            .iter()
            .map(|(key, value)| join(of(key), text_bytes(value)))
            .fold(TextBytes::default(), join),
        Value::Null | Value::Bool(_) | Value::Number(_) => TextBytes::default(),
    }
}
