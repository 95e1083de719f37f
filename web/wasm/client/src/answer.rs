//! One input's answer, and how it is best shown.

use serde_json::json;
use std::rc::Rc;
use ufo_io::tokens::MAX_TOKEN_BYTES;
use ufo_ir::class_map::ClassMap;
use ufo_ir::format::{Classes, OutputFormat, top_class};
use ufo_ir::plan::Revealed;
use ufo_ir::{Answers, Inputs, Plan};
use wasm_bindgen::prelude::*;

const TOP: usize = 5;
/// A smaller map is taken for a table of numbers.
const LEAST_MAP_SIDE: usize = 8;
/// The milliseconds allowed for decoding an answer, each of its numbers, each text, and each byte of one.
const ANSWER_MS: f64 = 10.0;
const NUMBER_MS: f64 = 1e-3;
const TEXT_MS: f64 = 0.05;
const BYTE_MS: f64 = 2e-3;

/// What the first output is.
pub enum View {
    Scores,
    Class,
    Map(ClassMap),
    Tokens,
    Numbers,
}

impl View {
    pub fn of(plan: &Plan) -> Self {
        let (first, is_labelled) = (&plan.outputs[0], !plan.labels.is_empty());
        let map = ClassMap::of(plan).filter(|map| map.height.min(map.width) >= LEAST_MAP_SIDE);
        let token = first.of_token();
        match map.filter(|_| plan.input.picture().is_some()) {
            _ if first.is_per_token && is_labelled && (token.holds_scores() || token.holds_class()) => {
                Self::Tokens
            }
            _ if first.holds_class() || plan.outputs()[0].shape.is_empty() && plan.classes() > 1 => {
                Self::Class
            }
            Some(map) => Self::Map(map),
            None if first.holds_scores()
                && (is_labelled || first.units.is_empty() && !plan.gives_embedding()) =>
            {
                Self::Scores
            }
            None => Self::Numbers,
        }
    }

    pub fn name(&self) -> &'static str {
        match self {
            Self::Scores | Self::Class => "classes",
            Self::Map(_) => "mask",
            Self::Tokens => "tokens",
            Self::Numbers => "numbers",
        }
    }
}

/// What one inference has opened. Decoding it takes a time that depends on it, which no server may see.
#[wasm_bindgen]
pub struct Opened {
    pub(crate) plan: Rc<Plan>,
    pub(crate) row: (Rc<Inputs>, usize),
    pub(crate) revealed: Revealed,
    pub(crate) clamped: usize,
}

#[wasm_bindgen(getter_with_clone)]
pub struct Decoded {
    /// Each output as the `.npy` file that `--output` writes.
    pub files: Vec<js_sys::Uint8Array>,
    /// Each pixel's class, for a map.
    pub mask: Option<Vec<u32>>,
    /// The rest, as JSON.
    pub details: String,
}

#[wasm_bindgen]
impl Opened {
    /// Many times the milliseconds that any answer of this plan takes from here to the caller. It grows with all that
    /// a plan could use to make that time depend on the answer.
    pub fn allowance(&self) -> f64 {
        let plan = &*self.plan;
        let text = |bytes: usize| TEXT_MS + BYTE_MS * bytes as f64;
        let any_of = |texts: &[String]| text(texts.iter().map(String::len).max().unwrap_or(0));
        let of_output = |format: &OutputFormat| {
            let each = if let Classes::Names(names) = &format.classes { any_of(names) } else { NUMBER_MS };
            each * format.dims.iter().map(|&size| size as f64).product::<f64>()
        };
        let shown = match View::of(plan) {
            View::Scores | View::Class => TOP as f64 * any_of(&plan.labels),
            View::Tokens => {
                plan.input.length().unwrap_or(0) as f64 * (any_of(&plan.labels) + text(MAX_TOKEN_BYTES))
            }
            View::Map(_) | View::Numbers => 0.0,
        };
        ANSWER_MS + shown + plan.outputs.iter().map(of_output).sum::<f64>()
    }

    pub fn decode(self) -> Decoded {
        let (plan, (inputs, index), mut answers) = (&*self.plan, self.row, Answers::default());
        answers.decode(plan, (self.revealed, self.clamped));
        answers.clear_padding(plan, &[inputs.real_tokens_of(index)]);
        let (first, values) = (&plan.outputs[0], answers.rows[0].values(0));
        let name = |class: usize| plan.labels.get(class).cloned().unwrap_or_else(|| format!("class {class}"));
        let class =
            |index: usize, score: Option<f32>| json!({"label": name(index), "index": index, "score": score});
        let mut details =
            json!({"outOfRange": answers.out_of_range[0], "notes": answers.notes_about(plan, "this input")});
        let mut mask = None;
        match View::of(plan) {
            View::Scores => {
                details["top"] = best(values.clone()).map(|at| class(at, Some(values[at]))).collect()
            }
            View::Class => details["top"] = json!([class(values[0] as usize, None)]),
            View::Map(map) => {
                details["map"] = json!({"height": map.height, "width": map.width});
                mask = Some(map.classes(&values).into_iter().map(|class| class as u32).collect());
            }
            View::Tokens => {
                let format = first.of_token();
                let rows = Vec::from_iter(values.chunks(format.dims.iter().product()));
                let token = |(position, id): (usize, u32)| {
                    Some(
                        json!({"position": position, "id": id, "label": name(format.class(rows.get(position)?))}),
                    )
                };
                details["tokens"] = inputs.token_ids(index).into_iter().filter_map(token).collect();
            }
            View::Numbers => (),
        }
        let files = answers.to_npy(plan).iter().map(|file| file[..].into()).collect();
        Decoded { files, mask, details: details.to_string() }
    }
}

/// One pass for each, since the time of a sort depends on the order of the scores.
fn best(mut scores: Vec<f32>) -> impl Iterator<Item = usize> {
    (0..TOP.min(scores.len())).map(move |_| {
        let class = top_class(&scores);
        scores[class] = f32::NEG_INFINITY;
        class
    })
}
