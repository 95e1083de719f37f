//! What can change while a server runs: its models, and whom it admits.

use super::model::Model;
use super::token::Token;
use crate::net::ServerTls;
use std::sync::Arc;
use ufo_core::endpoint::Refusal;
use ufo_core::endpoint::handshake::ModelTag;
use ufo_ir::files::PlanId;

pub struct Roster {
    /// By name.
    pub models: Vec<Arc<Model>>,
    /// `None` admits every client.
    pub tokens: Option<Vec<Token>>,
    pub tls: Option<ServerTls>,
}

impl Roster {
    /// Returns the model that had its name.
    pub fn insert(&mut self, model: Model) -> Option<Arc<Model>> {
        let replaced = self.remove(&model.name);
        self.models.insert(self.models.partition_point(|other| other.name < model.name), Arc::new(model));
        replaced
    }

    pub fn remove(&mut self, name: &str) -> Option<Arc<Model>> {
        self.models.iter().position(|model| model.name == name).map(|place| self.models.remove(place))
    }

    /// The model that a client names. Without a name, it is the only one, or the only one with the client's `plan`.
    pub fn choose(&self, tag: ModelTag, plan: Option<PlanId>) -> Result<Arc<Model>, Refusal> {
        if tag != ModelTag::NONE {
            return self.models.iter().find(|model| model.tag == tag).cloned().ok_or(Refusal::UnknownModel);
        }
        let mut fitting =
            self.models.iter().filter(|model| plan.is_none_or(|plan| model.index_of(plan).is_some()));
        match (fitting.next(), fitting.next(), plan) {
            (Some(model), None, _) => Ok(Arc::clone(model)),
            (Some(_), Some(_), _) => Err(Refusal::UnnamedModel),
            (None, _, Some(_)) => Err(Refusal::Plan),
            (None, _, None) => Err(Refusal::UnknownModel),
        }
    }

    pub fn holds(&self, model: &Arc<Model>) -> bool {
        self.models.iter().any(|held| Arc::ptr_eq(held, model))
    }

    /// The place of `token` among the known ones, if the server requires one.
    pub fn admit(&self, token: &Token) -> Result<Option<usize>, Refusal> {
        self.tokens.as_ref().map(|known| token.position(known).ok_or(Refusal::Token)).transpose()
    }
}
