//! A plan's tokenizer, in a module of its own. Pages without text do not download it. And WebAssembly cannot catch a
//! panic, which a hostile tokenizer could cause on one word: here that ends only this module, and the server sees nothing.

#![forbid(unsafe_code)]

use ufo_io::tokens::Engine;
use wasm_bindgen::prelude::*;

#[wasm_bindgen]
pub struct Tokenizer(Engine);

#[wasm_bindgen]
impl Tokenizer {
    #[wasm_bindgen(constructor)]
    pub fn new(definition: &str) -> Result<Self, JsError> {
        Engine::new(definition).map(Self).map_err(|error| JsError::new(&format!("{error:#}")))
    }

    /// The ids, and last 1 if the text was too long to be read to its end, or else 0. Nothing if it fails on the text.
    pub fn ids(&self, text: &str) -> Option<Vec<u32>> {
        self.0.ids(text).map(|(ids, is_partial)| [ids, vec![is_partial.into()]].concat())
    }

    pub fn spell(&self, id: u32) -> String {
        self.0.spell(id)
    }
}
