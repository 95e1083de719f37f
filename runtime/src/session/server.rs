//! The party that owns the weights: all that its connections share.

use super::metrics::Metrics;
use super::model::Model;
use super::roster::Roster;
use super::server_options::ServerOptions;
use super::slots::Slots;
use super::token::Token;
use crate::net::ServerTls;
use crate::quota::{Quota, Usage};
use anyhow::{Result, ensure};
use std::net::TcpListener;
use std::sync::{Mutex, PoisonError, RwLock, RwLockReadGuard};
use ufo_io::ErrorKind;
use ufo_ir::{Plan, Weights};

/// Of a model that was given none.
pub const DEFAULT_NAME: &str = "model";

/// Models that can be served. Connections share nothing but them and the limits on clients.
pub struct Server {
    roster: RwLock<Roster>,
    pub(super) slots: Slots,
    pub(super) quota: Quota,
    pub(crate) metrics: Metrics,
    /// Until the server listens.
    pub(super) monitor: Mutex<Option<TcpListener>>,
    /// Its tokens have moved to the roster, which also has the current TLS.
    pub(super) options: ServerOptions,
}

impl Server {
    /// For one model, called `model`. Proves that the weights cannot overflow the plan's rings.
    pub fn new(plan: Plan, weights: Weights, options: ServerOptions) -> Result<Self> {
        Self::with_models(vec![Model::new(DEFAULT_NAME, plan, weights)?], options)
    }

    /// For several models on one port, under one memory budget.
    pub fn with_models(models: Vec<Model>, mut options: ServerOptions) -> Result<Self> {
        let (tokens, metrics) = (std::mem::take(&mut options.tokens), Metrics::new());
        let tokens = Some(tokens).filter(|tokens| !tokens.is_empty());
        let observer = Box::new(metrics.store_observer());
        let server = Self {
            roster: RwLock::new(Roster { models: Vec::new(), tokens, tls: options.tls.clone() }),
            slots: Slots::new(options.max_clients, options.max_per_client, options.max_memory),
            quota: Quota::new(
                options.quota_store.clone(),
                options.max_queries,
                options.quota_period,
                observer,
            ),
            metrics,
            monitor: Mutex::default(),
            options,
        };
        for model in models {
            let is_new = !server.models().contains(&model.name);
            ensure!(is_new, ErrorKind::Input.says(format!("two models are called {:?}", model.name)));
            server.set_model(model)?;
        }
        Ok(server)
    }

    /// While it listens, the server also answers `/metrics`, `/healthz` and `/usage` on this port, to anyone.
    #[must_use]
    pub fn with_metrics_port(self, listener: TcpListener) -> Self {
        Self { monitor: Mutex::new(Some(listener)), ..self }
    }

    /// Adds a model, or replaces the one of its name. Inferences that are running finish on the old one.
    pub fn set_model(&self, model: Model) -> Result<()> {
        self.slots.check(model.connection_bytes())?;
        self.metrics.inferences(&model.name, 0);
        drop(self.change(|roster| roster.insert(model)));
        Ok(())
    }

    /// Says whether there was such a model. Inferences that are running finish.
    pub fn remove_model(&self, name: &str) -> bool {
        self.change(|roster| roster.remove(name)).is_some()
    }

    /// From now on only these tokens are admitted, so an empty list admits no one. A connection with another
    /// token ends before its next phase.
    pub fn set_tokens(&self, tokens: Vec<Token>) {
        self.change(|roster| roster.tokens = Some(tokens));
    }

    /// For the connections to come.
    pub fn set_tls(&self, tls: ServerTls) {
        self.change(|roster| roster.tls = Some(tls));
    }

    /// The models' names, in order.
    pub fn models(&self) -> Vec<String> {
        self.roster().models.iter().map(|model| model.name.clone()).collect()
    }

    /// What each client has used. It is empty unless there is a quota or a store.
    pub fn usage(&self) -> Result<Vec<Usage>> {
        let usage = self.quota.usage()?;
        Ok(Token::recognize(self.roster().tokens.as_deref().unwrap_or_default(), usage))
    }

    /// What `/metrics` answers.
    pub fn metrics(&self) -> String {
        self.metrics.text()
    }

    /// What to tell the operator, if memory allows fewer connections than `max_clients`.
    pub fn memory_note(&self) -> Option<String> {
        let bytes = self.roster().models.iter().map(|model| model.connection_bytes()).max()?;
        let (slots, megabytes) = (self.slots.count(bytes), bytes.div_ceil(1_000_000));
        (slots < self.slots.most).then(|| {
            format!(
                "memory allows {slots} connections at once, at up to {megabytes} MB each; see --max-memory"
            )
        })
    }

    pub(super) fn roster(&self) -> RwLockReadGuard<'_, Roster> {
        self.roster.read().unwrap_or_else(PoisonError::into_inner)
    }

    fn change<R>(&self, change: impl FnOnce(&mut Roster) -> R) -> R {
        change(&mut self.roster.write().unwrap_or_else(PoisonError::into_inner))
    }
}
