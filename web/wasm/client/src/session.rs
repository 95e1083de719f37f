//! One connection to a server.

use crate::answer::Opened;
use crate::error::Outcome;
use crate::inputs::Inputs;
use crate::link::{Link, WebSocket, channel};
use crate::plan::Plan;
use serde_json::json;
use std::rc::Rc;
use ufo_core::endpoint::handshake::{self, ModelTag, Request, hash_token};
use ufo_core::endpoint::{ClientEnd, Refusal, capacity};
use ufo_core::{Channel, Resources};
use ufo_ir::cost::Costs;
use wasm_bindgen::prelude::*;

fn request(token: Option<String>, model: Option<String>, capacity: usize) -> Request {
    let (token, model) =
        (token.as_deref().map_or([0; 32], hash_token), model.as_deref().map_or(ModelTag::NONE, ModelTag::of));
    Request { token, model, inferences: 1, pauses: true, stays: true, capacity }
}

#[wasm_bindgen(js_name = listModels)]
pub async fn list_models(link: Link, token: Option<String>) -> Outcome<Vec<String>> {
    Ok(handshake::list(&mut channel(link), request(token, None, 0)).await?)
}

#[wasm_bindgen(js_name = downloadPlan)]
pub async fn download_plan(link: Link, token: Option<String>, model: Option<String>) -> Outcome<Plan> {
    Ok(Plan(handshake::download(&mut channel(link), request(token, model, 0)).await?.into()))
}

/// After a failure of a call that talks to the server, it must not be used again.
#[wasm_bindgen]
pub struct Session {
    plan: Rc<ufo_ir::Plan>,
    costs: Costs,
    channel: Channel<WebSocket>,
    end: ClientEnd,
    /// The inputs of the next online phase, each with its integers.
    batch: Vec<(Opened, Vec<i64>)>,
}

#[wasm_bindgen]
impl Session {
    /// Runs set-up.
    pub async fn open(
        link: Link,
        plan: &Plan,
        token: Option<String>,
        model: Option<String>,
    ) -> Outcome<Self> {
        let (plan, mut channel) = (Rc::clone(&plan.0), channel(link));
        let costs = Costs::of(&plan);
        let agreement =
            handshake::greet(&mut channel, plan.id(), request(token, model, capacity(&costs))).await?;
        let end = ClientEnd::set_up(&mut channel, &plan, agreement, Resources::MINIMAL).await?;
        Ok(Self { plan, costs, channel, end, batch: Vec::new() })
    }

    /// Encodes one row for the next online phase. A failure sends nothing, and empties the batch.
    pub fn queue(&mut self, inputs: &Inputs, index: usize) -> Outcome<()> {
        // Reading has refused what is missing, unless that was allowed.
        let encoded = inputs.0.row(index).and_then(|row| self.plan.encode_allowing_missing(&row));
        let (levels, clamped) = encoded.inspect_err(|_| self.batch.clear())?;
        let (plan, row) = (Rc::clone(&self.plan), (Rc::clone(&inputs.0), index));
        self.batch.push((Opened { plan, row, revealed: Vec::new(), clamped }, levels));
        Ok(())
    }

    /// Runs `count` offline phases, for the batch or ahead of one.
    pub async fn prepare(&mut self, count: usize) -> Outcome<()> {
        if !self.end.prepare(&mut self.channel, &self.plan, count, self.batch.is_empty()).await? {
            self.batch.clear();
            self.check_quota(usize::MAX)?;
        }
        Ok(())
    }

    /// Runs the online phases of the batch.
    pub async fn infer(&mut self) -> Outcome<Vec<Opened>> {
        let (rows, levels): (Vec<Opened>, _) = std::mem::take(&mut self.batch).into_iter().unzip();
        let revealed = self.end.infer(&mut self.channel, &self.plan, levels).await?;
        Ok(rows.into_iter().zip(revealed).map(|(row, revealed)| Opened { revealed, ..row }).collect())
    }

    /// Fails unless the client has this many queries left.
    #[wasm_bindgen(js_name = checkQuota)]
    pub fn check_quota(&self, wanted: usize) -> Outcome<()> {
        let left = self.end.terms().queries.saturating_sub(self.end.inferred());
        if wanted as u64 > left { Err(Refusal::Quota { left }.into()) } else { Ok(()) }
    }

    /// How many inputs one batch can have now.
    pub fn room(&self) -> usize {
        let terms = self.end.terms();
        (terms.capacity as u64).min(terms.inputs - self.end.inferred()) as usize
    }

    pub fn prepared(&self) -> usize {
        self.end.ready()
    }

    /// As JSON: what it has done and sent so far, and what the plan predicts for that.
    pub fn counts(&self) -> String {
        let (prepared, online) =
            (self.costs.bytes(self.end.prepared()), self.costs.bytes(self.end.inferred()).online);
        json!({
            "bytes": self.channel.bytes(),
            "predictedBytes": prepared.setup + prepared.offline + self.end.asking_bytes() + online,
            "onlineRounds": self.end.traffic().online_rounds,
        })
        .to_string()
    }
}
