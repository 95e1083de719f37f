//! What a connection cost, as `--stats` writes it.

use serde::Serialize;
use std::collections::HashMap;
use ufo_core::endpoint::ClientEnd;
use ufo_ir::cost::Costs;
use ufo_ir::{Phases, Plan};

/// Bytes are summed over both directions and all inferences.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Stats {
    pub inferences: u64,
    /// The number of tokens that the last inputs were padded to, if the plan takes tokens.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub length: Option<usize>,
    pub bytes: Phases<u64>,
    pub predicted_bytes: Phases<u64>,
    pub seconds: Phases<f64>,
    /// For one inference on a fresh connection, on the network that the plan was tuned for.
    pub predicted_cold_seconds: Phases<f64>,
    /// Summed over batches; the inputs of a batch share their rounds.
    pub online_rounds: u64,
    pub predicted_rounds_per_batch: u64,
    /// The part of `bytes` that made OTs, which no layer is charged for.
    pub ot_bytes: u64,
    pub layers: Vec<LayerStats>,
}

/// One op that sends messages.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct LayerStats {
    /// The op's result, as the IR spells it.
    pub value: String,
    pub op: &'static str,
    /// The ONNX node.
    pub node: String,
    /// The length whose program it belongs to, if the plan takes tokens.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub length: Option<usize>,
    pub bytes: Phases<u64>,
    pub predicted_bytes: Phases<u64>,
}

impl Stats {
    pub(super) fn new(
        (plan, costs): (&Plan, &Costs),
        end: &ClientEnd,
        (bytes, seconds): (Phases<u64>, Phases<f64>),
    ) -> Self {
        let (traffic, inferences, mut prepared) =
            (end.traffic(), end.inferred(), costs.bytes(end.prepared()));
        prepared.offline += end.asking_bytes();
        let layers = plan.program.iter().zip(&costs.ops).filter(|(_, cost)| cost.bytes.total() > 0).map(
            |((value, node), cost)| {
                let Phases { setup, offline, online } = cost.bytes;
                LayerStats {
                    value: value.to_string(),
                    op: node.op.name(),
                    node: node.origin.clone(),
                    length: plan.input.length(),
                    bytes: traffic.nodes[value.index()],
                    predicted_bytes: Phases {
                        setup,
                        offline: offline * end.prepared(),
                        online: online * inferences,
                    },
                }
            },
        );
        Self {
            inferences,
            length: plan.input.length(),
            bytes,
            predicted_bytes: Phases { online: costs.bytes(inferences).online, ..prepared },
            seconds,
            predicted_cold_seconds: costs.seconds(plan.network),
            online_rounds: traffic.online_rounds,
            predicted_rounds_per_batch: costs.online_rounds,
            ot_bytes: traffic.ots,
            layers: layers.collect(),
        }
    }

    /// With those of an earlier connection, which may have had another length or another plan.
    pub(super) fn after(mut self, earlier: &Self) -> Self {
        self.inferences += earlier.inferences;
        self.bytes = self.bytes + earlier.bytes;
        self.predicted_bytes = self.predicted_bytes + earlier.predicted_bytes;
        self.seconds = self.seconds + earlier.seconds;
        self.online_rounds += earlier.online_rounds;
        self.ot_bytes += earlier.ot_bytes;
        let key = |layer: &LayerStats| (layer.length, layer.value.clone(), layer.op, layer.node.clone());
        let places = HashMap::<_, _>::from_iter(self.layers.iter().map(key).zip(0..));
        for earlier in &earlier.layers {
            match places.get(&key(earlier)).and_then(|&place: &usize| self.layers.get_mut(place)) {
                Some(layer) => {
                    layer.bytes = layer.bytes + earlier.bytes;
                    layer.predicted_bytes = layer.predicted_bytes + earlier.predicted_bytes;
                }
                None => self.layers.push(earlier.clone()),
            }
        }
        self
    }
}
