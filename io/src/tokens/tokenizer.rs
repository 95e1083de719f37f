//! The public tokenizer that a plan carries.

use super::engine::Engine;
use super::template::Template;
use crate::ErrorKind;
use anyhow::{Result, ensure};
use serde::{Deserialize, Serialize};
use std::fmt;
use std::sync::{Arc, OnceLock};

/// XLM-RoBERTa's, with 250,000 pieces, takes 9 MB.
pub const MAX_DEFINITION_BYTES: usize = 16 << 20;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Tokenizer {
    definition: Definition,
    pub single: Template,
    pub pair: Template,
}

/// The parts of a `tokenizer.json` that turn a text into ids. Its clones are parsed once, when first used.
#[derive(Clone, Serialize, Deserialize)]
#[serde(from = "String", into = "String")]
struct Definition {
    json: Arc<str>,
    engine: Arc<OnceLock<Result<Engine, String>>>,
}

impl Tokenizer {
    /// Nothing is checked yet.
    pub fn new(definition: String, single: Template, pair: Template) -> Self {
        Self { definition: definition.into(), single, pair }
    }

    /// What [`Engine::new`] takes.
    pub fn definition(&self) -> &str {
        &self.definition.json
    }

    pub(super) fn template(&self, is_pair: bool) -> &Template {
        if is_pair { &self.pair } else { &self.single }
    }

    pub(super) fn check(&self, length: usize) -> Result<()> {
        ensure!(
            self.definition.json.len() <= MAX_DEFINITION_BYTES,
            "the tokenizer is above the limit of {MAX_DEFINITION_BYTES} bytes"
        );
        self.single.check(1, length).and_then(|()| self.pair.check(2, length))
    }

    /// Whether this fails depends on the plan alone. Afterwards, no text can make tokenizing fail.
    pub fn load(&self) -> Result<&Engine> {
        let Definition { json, engine } = &self.definition;
        let engine = engine.get_or_init(|| Engine::new(json).map_err(|error| format!("{error:#}")));
        engine.as_ref().map_err(|cause| {
            anyhow::anyhow!(ErrorKind::Model.says(format!("the tokenizer cannot be used: {cause}")))
        })
    }
}

impl From<String> for Definition {
    fn from(json: String) -> Self {
        Self { json: json.into(), engine: Arc::default() }
    }
}

impl From<Definition> for String {
    fn from(definition: Definition) -> Self {
        definition.json.as_ref().into()
    }
}

impl PartialEq for Definition {
    fn eq(&self, other: &Self) -> bool {
        self.json == other.json
    }
}

impl fmt::Debug for Definition {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "Definition({} bytes)", self.json.len())
    }
}
