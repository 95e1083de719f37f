//! What the compiler found and chose. It holds no weights, but its sensitivities and accuracies
//! come from the model and the data, so it is the model owner's.

mod chart;
mod html;

use crate::backend::assemble::Stage;
use crate::measure::compare::Accuracy;
use crate::search::{LayerOptions, Trial};
use serde::Serialize;
use std::path::Path;
use ufo_io::Note;
use ufo_ir::cost::Costs;
use ufo_ir::program::Op;
use ufo_ir::{Network, Phases, Plan};

/// What `--report` writes.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Report {
    /// The model's file name.
    pub model: String,
    /// Of one inference on a fresh connection.
    pub predicted_bytes: Phases<u64>,
    pub predicted_seconds: Phases<f64>,
    pub online_rounds: u64,
    pub network: Network,
    /// On calibration data that took no part in making or choosing the plan, if there was any.
    pub accuracy: Option<Accuracy>,
    /// Remarks for the user; a warning starts with `warning:`.
    pub notes: Vec<String>,
    notes_with_levels: Vec<Note>,
    /// For a plan that takes tokens, from the shortest on. The fields above are of the longest.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub(crate) lengths: Vec<AtLength>,
    layers: Vec<Layer>,
    passes: Vec<Step>,
    choices: Vec<LayerOptions>,
    trials: Vec<Trial>,
}

/// One of a plan's lengths.
#[derive(Clone, Debug, Serialize)]
pub(crate) struct AtLength {
    pub length: usize,
    predicted_bytes: Phases<u64>,
    predicted_seconds: Phases<f64>,
    online_rounds: u64,
    pub accuracy: Option<Accuracy>,
}

/// An op that sends messages.
#[derive(Clone, Debug, Serialize)]
struct Layer {
    value: String,
    node: String,
    op: &'static str,
    #[serde(skip)]
    kind: &'static str,
    shape: String,
    weight_bits: Option<u32>,
    /// Of a linear op's input, or another op's result.
    activation_bits: u32,
    ring: u32,
    method: Option<String>,
    bytes: Phases<u64>,
}

/// The plan after the plain lowering or a pass.
#[derive(Clone, Debug, Serialize)]
struct Step {
    name: String,
    bytes: Phases<u64>,
    online_rounds: u64,
}

impl Report {
    pub(crate) fn new(
        model: &Path,
        stages: &[Stage],
        accuracy: Option<Accuracy>,
        (choices, trials): (Vec<LayerOptions>, Vec<Trial>),
    ) -> Self {
        let plan = &stages[stages.len() - 1].plan;
        let costs = Costs::of(plan);
        let step = |stage: &Stage| {
            let costs = Costs::of(&stage.plan);
            Step { name: stage.name.clone(), bytes: costs.bytes(1), online_rounds: costs.online_rounds }
        };
        let mut report = Self {
            model: model.file_name().unwrap_or_default().to_string_lossy().into_owned(),
            predicted_bytes: costs.bytes(1),
            predicted_seconds: costs.seconds(plan.network),
            online_rounds: costs.online_rounds,
            network: plan.network,
            accuracy: accuracy.clone(),
            notes: Vec::new(),
            notes_with_levels: Vec::new(),
            lengths: Vec::new(),
            layers: layers(plan, &costs),
            passes: stages.iter().map(step).collect(),
            choices,
            trials,
        };
        report.add_length(plan, accuracy);
        report
    }

    /// For a `plan` that takes tokens, and fewer than any so far.
    pub(crate) fn add_length(&mut self, plan: &Plan, accuracy: Option<Accuracy>) {
        let Some(length) = plan.input.length() else { return };
        let costs = Costs::of(plan);
        let (predicted_bytes, predicted_seconds) = (costs.bytes(1), costs.seconds(plan.network));
        let online_rounds = costs.online_rounds;
        self.lengths
            .insert(0, AtLength { length, predicted_bytes, predicted_seconds, online_rounds, accuracy });
    }

    pub(crate) fn set_notes(&mut self, notes: Vec<Note>) {
        (self.notes, self.notes_with_levels) = (notes.iter().map(Note::listed).collect(), notes);
    }

    /// The same remarks as `notes`, each with its level.
    pub fn notes_with_levels(&self) -> &[Note] {
        &self.notes_with_levels
    }

    pub fn to_json(&self) -> String {
        serde_json::to_string_pretty(self).expect("a report is plain data")
    }

    /// One page that needs no other file.
    pub fn to_html(&self) -> String {
        html::page(self)
    }

    /// Each layer's sensitivity, the options that were weighed and the one that was taken.
    pub(crate) fn choices_text(&self) -> String {
        let layer = |layer: &LayerOptions| {
            let options = layer
                .options
                .iter()
                .map(|option| format!("{option} {:.3} MB {:.1e}", option.bytes / 1e6, option.loss));
            let lines: String = options
                .collect::<Vec<_>>()
                .chunks(3)
                .map(|line| format!("    {}\n", line.join(" | ")))
                .collect();
            format!(
                "{:?}: sensitivity {:.1e}; took {} of\n{lines}",
                layer.node, layer.sensitivity, layer.options[layer.taken]
            )
        };
        self.choices.iter().map(layer).collect()
    }
}

fn layers(plan: &Plan, costs: &Costs) -> Vec<Layer> {
    let sending = plan.program.iter().zip(&costs.ops).filter(|(_, cost)| cost.bytes.total() > 0);
    let layers = sending.map(|((value, node), cost)| {
        let linear = if let Op::Linear(linear) = &node.op { Some(linear) } else { None };
        Layer {
            value: value.to_string(),
            node: node.origin.clone(),
            op: node.op.name(),
            kind: plan.program.kind(node),
            shape: node.shape.to_string(),
            weight_bits: linear.map(|linear| linear.codebook.bits()),
            activation_bits: linear.map_or(node, |_| plan.program.operand(node)).range.level_bits(),
            ring: node.ring,
            method: linear.map(|linear| linear.method.to_string()),
            bytes: cost.bytes,
        }
    });
    layers.collect()
}
