//! An application's data, read by the very code that reads files for the programs.

use crate::error::Outcome;
use crate::plan::Plan;
use js_sys::Uint32Array;
use std::rc::Rc;
use ufo_io::data::Tokenized;
use ufo_ir::{Data, ErrorKind, Length};
use wasm_bindgen::prelude::*;

#[wasm_bindgen]
pub struct Inputs(pub(crate) Rc<ufo_ir::Inputs>);

#[wasm_bindgen]
impl Inputs {
    /// A picture, an array file or a table.
    #[wasm_bindgen(js_name = ofFile)]
    pub fn of_file(plan: &Plan, file: &[u8], is_table: bool, allows_missing: bool) -> Outcome<Self> {
        let data = if is_table { Data::Table(file.into()) } else { Data::Bytes(file.into()) };
        let read = if allows_missing { ufo_ir::Inputs::read_allowing_missing } else { ufo_ir::Inputs::read };
        Ok(Self(read(&data, &plan.0)?.into()))
    }

    /// For a model with several inputs, which lie one after another in each row.
    #[wasm_bindgen(js_name = ofRows)]
    pub fn of_rows(plan: &Plan, values: &[f32], allows_missing: bool) -> Outcome<Self> {
        if values.iter().any(|value| value.is_infinite() || value.is_nan() && !allows_missing) {
            return Err(ErrorKind::Input
                .says("the array holds NaN or infinity; for NaN, see --allow-missing")
                .into());
        }
        let rows = values.chunks(plan.0.input_shape().iter().product()).map(<[f32]>::to_vec).collect();
        Ok(Self(ufo_ir::Inputs::of_rows(rows, &plan.0).into()))
    }

    pub fn count(&self) -> usize {
        self.0.count()
    }

    /// The number of tokens that they are padded to.
    pub fn length(&self, plan: &Plan) -> Outcome<Option<usize>> {
        Ok(self.0.plan(&plan.0)?.input.length())
    }

    /// As JSON.
    pub fn notes(&self) -> Outcome<String> {
        Ok(serde_json::to_string(self.0.notes_with_levels())?)
    }
}

/// Gathers the texts of one call.
#[wasm_bindgen]
#[derive(Default)]
pub struct Texts(Vec<Tokenized>);

#[wasm_bindgen]
impl Texts {
    #[wasm_bindgen(constructor)]
    pub fn new() -> Self {
        Self::default()
    }

    /// What the tokenizer's module gave for a text, or for each of a pair. Nothing if it failed.
    pub fn add(&mut self, plan: &Plan, ids: Option<Vec<Uint32Array>>, is_blank: bool) {
        let split = |ids: &Uint32Array| {
            let mut ids = ids.to_vec();
            let is_partial = ids.pop() == Some(1);
            (ids, is_partial)
        };
        let ids = ids.map(|texts| texts.iter().map(split).collect());
        self.0.push(Tokenized::new(ids, is_blank, plan.0.input.length().unwrap_or(0)));
    }

    pub fn finish(self, plan: &Plan, takes_shortest: bool) -> Outcome<Inputs> {
        let length = if takes_shortest { Length::Shortest } else { Length::Longest };
        Ok(Inputs(ufo_ir::Inputs::of_tokenized(self.0, &plan.0)?.with_length(&plan.0, length)?.into()))
    }
}
