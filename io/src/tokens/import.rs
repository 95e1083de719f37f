//! From Hugging Face's `tokenizer.json` to the tokenizer of a plan.

use super::engine::{self, caught, plain};
use super::template::{Piece, Template};
use super::tokenizer::Tokenizer;
use crate::Note;
use anyhow::{Context, Result, ensure};
use serde_json::{Value, json};
use tokenizers::{Encoding, Token};

const REMEDY: &str = "give the tokenizer.json that tokenizer.save_pretrained(folder) writes";
/// For a file that does not say how to pad. GPT-2 has no token for it, and by custom takes its last.
const PAD_TOKENS: [&str; 4] = ["[PAD]", "<pad>", "<|padding|>", "<|endoftext|>"];
/// Ids that stand for the two texts, to see where a post-processor puts them.
const FIRST: u32 = u32::MAX;
const SECOND: u32 = u32::MAX - 1;

pub struct Imported {
    pub tokenizer: Tokenizer,
    pub pad_id: u32,
    pub first_position: u32,
    pub notes: Vec<Note>,
}

impl Imported {
    pub fn from_json(text: &str) -> Result<Self> {
        let file: Value = serde_json::from_str(text.trim_start_matches('\u{feff}'))
            .map_err(|error| anyhow::anyhow!("it is no JSON ({error}); {REMEDY}"))?;
        ensure!(file["model"].is_object(), "it has no vocabulary; {REMEDY}");
        ensure!(
            file["version"].is_null() || file["version"] == "1.0",
            "it is of version {}, and UFO reads \"1.0\"; save it with tokenizers 0.x",
            file["version"]
        );
        let mut model = file["model"].clone();
        model["type"] = model_type(&model);
        let definition = json!({
            "added_tokens": file["added_tokens"],
            "normalizer": file["normalizer"],
            "pre_tokenizer": file["pre_tokenizer"],
            "model": model,
        });
        let [single, pair] = templates(&file["post_processor"]).context("its post-processor is malformed")?;
        let tokenizer = Tokenizer::new(definition.to_string(), single, pair);
        let engine = tokenizer.load()?;
        let given = file["padding"]["pad_id"].as_u64().and_then(|id| id.try_into().ok());
        let pad_id = given.or_else(|| PAD_TOKENS.iter().find_map(|token| engine.id_of(token))).unwrap_or(0);
        // RoBERTa and its kin count positions from after the id of their padding.
        let is_roberta = [engine.id_of("<s>"), engine.id_of("<pad>")] == [Some(0), Some(1)];
        let on_the_left =
            ["padding", "truncation"].into_iter().filter(|step| file[step]["direction"] == "Left");
        let notes = on_the_left.map(|step| {
            Note::warning(format!("the tokenizer's {step} is on the left, but the plan's is on the right"))
        });
        Ok(Self { tokenizer, pad_id, first_position: if is_roberta { 2 } else { 0 }, notes: notes.collect() })
    }
}

/// Older files leave it to their keys to show.
fn model_type(model: &Value) -> Value {
    match model.get("type") {
        Some(kind) => kind.clone(),
        None if model.get("merges").is_some() => "BPE".into(),
        None if model["vocab"].is_array() => "Unigram".into(),
        None if model.get("max_input_chars_per_word").is_some() => "WordPiece".into(),
        None => "WordLevel".into(),
    }
}

/// For one text and for a pair.
fn templates(post_processor: &Value) -> Result<[Template; 2]> {
    let no_model = json!({"type": "WordLevel", "vocab": {}, "unk_token": ""});
    let processor = engine::parse(json!({"post_processor": post_processor, "model": no_model}))?;
    let text = |id, type_id| Encoding::from_tokens(vec![Token::new(id, "a".into(), (0, 1))], type_id);
    let piece = |(&id, &type_id): (&u32, &u32)| match id {
        FIRST => Piece::First { type_id },
        SECOND => Piece::Second { type_id },
        id => Piece::Special { id, type_id },
    };
    let template = |second| {
        let whole = caught(|| processor.post_process(text(FIRST, 0), second, true).map_err(plain))?;
        anyhow::Ok(Template(whole.get_ids().iter().zip(whole.get_type_ids()).map(piece).collect()))
    };
    Ok([template(None)?, template(Some(text(SECOND, 1)))?])
}
