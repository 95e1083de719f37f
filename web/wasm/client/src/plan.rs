//! A plan, and what an application may want to know of it.

use crate::answer::View;
use crate::error::Outcome;
use serde_json::json;
use std::rc::Rc;
use ufo_core::endpoint::Caps;
use ufo_io::{ErrorKind, OrKind};
use ufo_ir::cost::Costs;
use wasm_bindgen::prelude::*;

#[wasm_bindgen]
pub struct Plan(pub(crate) Rc<ufo_ir::Plan>);

#[wasm_bindgen]
impl Plan {
    /// Verifies it.
    #[wasm_bindgen(constructor)]
    pub fn new(file: &[u8]) -> Outcome<Self> {
        Ok(Self(ufo_ir::Plan::from_bytes(file).or_kind(ErrorKind::Model)?.into()))
    }

    pub fn file(&self) -> Vec<u8> {
        self.0.to_bytes()
    }

    /// Without its greater lengths.
    #[wasm_bindgen(js_name = atLength)]
    pub fn at_length(&self, length: usize) -> Outcome<Self> {
        Ok(Self(self.0.at_length(length)?.into()))
    }

    #[wasm_bindgen(js_name = checkCosts)]
    pub fn check_costs(&self, traffic: f64, memory: f64) -> Outcome<()> {
        Ok(Caps { traffic: traffic as u64, memory: memory as u64 }.check(&self.0)?)
    }

    #[wasm_bindgen(js_name = hasInterfaceOf)]
    pub fn has_interface_of(&self, other: &Self) -> bool {
        self.0.has_interface_of(&other.0)
    }

    /// What the tokenizer's module takes.
    pub fn tokenizer(&self) -> Option<String> {
        self.0.input.tokenizer().map(|tokenizer| tokenizer.definition().into())
    }

    /// `ModelInfo` of `web/src/types.ts`, as JSON.
    pub fn describe(&self) -> String {
        let (plan, input) = (&*self.0, &self.0.input);
        let picture = input.picture().filter(|_| input.is_surely_picture() && input.parts.is_empty());
        let bytes = Costs::of(plan).bytes(1);
        json!({
            "planId": plan.identity(),
            "inputs": plan.inputs(),
            "outputs": plan.outputs(),
            "labels": plan.labels,
            "lengths": plan.lengths(),
            "columns": input.columns,
            "takes": if input.tokenizer().is_some() { "text" } else if picture.is_some() { "picture" } else { "table" },
            "picture": picture.map(|picture| json!({"height": picture.height, "width": picture.width, "resize": input.resize})),
            "gives": View::of(plan).name(),
            "bytes": {"setup": bytes.setup, "offline": bytes.offline, "online": bytes.online, "total": bytes.total()},
        })
        .to_string()
    }
}
