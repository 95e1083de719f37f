//! What a server counts for Prometheus. Every label is a model's name or one of a few words, so no client can add one.

use prometheus_client::encoding::text::encode;
use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::Gauge;
use prometheus_client::metrics::histogram::{Histogram, exponential_buckets};
use prometheus_client::registry::Registry;
use std::time::Duration;
use ufo_io::ErrorKind;

type Labels = Vec<(&'static str, String)>;
type Seconds = Family<Labels, Histogram, fn() -> Histogram>;

pub struct Metrics {
    registry: Registry,
    inferences: Family<Labels, Counter>,
    connections: Family<Labels, Counter>,
    running: Family<Labels, Gauge>,
    bytes: Family<Labels, Counter>,
    phases: Seconds,
    store: Seconds,
    reloads: Family<Labels, Counter>,
}

/// Counts a connection as running until it is dropped.
pub struct Running(Gauge);

impl Metrics {
    pub fn new() -> Self {
        let (inferences, connections, running, bytes, reloads) = Default::default();
        let phases = Seconds::new_with_constructor(|| Histogram::new(exponential_buckets(0.002, 2.0, 18)));
        let store = Seconds::new_with_constructor(|| Histogram::new(exponential_buckets(0.000_125, 2.0, 16)));
        let registry = Registry::with_prefix("ufo");
        let mut all = Self { registry, inferences, connections, running, bytes, phases, store, reloads };
        all.registry.register("inferences", "Inferences that were answered", all.inferences.clone());
        all.registry.register("connections", "Connections that have ended", all.connections.clone());
        all.registry.register("running_connections", "Connections that hold a slot", all.running.clone());
        all.registry.register("bytes", "Bytes of the protocol, in both directions", all.bytes.clone());
        all.registry.register("phase_seconds", "The time of one phase of one batch", all.phases.clone());
        all.registry.register("quota_store_seconds", "The time of one change of a count", all.store.clone());
        all.registry.register("reloads", "Attempts to read the server's files again", all.reloads.clone());
        all
    }

    /// In OpenMetrics' text format.
    pub fn text(&self) -> String {
        let mut text = String::new();
        encode(&mut text, &self.registry).expect("a string takes any text");
        text
    }

    /// Also with a `count` of zero, so that a model's series is there from the start.
    pub fn inferences(&self, model: &str, count: u64) {
        self.inferences.get_or_create(&labels([("model", model)])).inc_by(count);
    }

    pub fn connection(&self, model: Option<&str>, outcome: &str) {
        self.connections
            .get_or_create(&labels([("model", model.unwrap_or_default()), ("outcome", outcome)]))
            .inc();
    }

    pub fn running(&self, model: &str) -> Running {
        let gauge = self.running.get_or_create(&labels([("model", model)])).clone();
        gauge.inc();
        Running(gauge)
    }

    pub fn phase(
        &self,
        (model, phase): (&str, &str),
        failure: Option<ErrorKind>,
        time: Duration,
        bytes: u64,
    ) {
        self.bytes.get_or_create(&labels([("model", model), ("phase", phase)])).inc_by(bytes);
        let outcome = failure.map_or("ok", ErrorKind::name);
        let labels = labels([("model", model), ("phase", phase), ("outcome", outcome)]);
        self.phases.get_or_create(&labels).observe(time.as_secs_f64());
    }

    pub fn store_observer(&self) -> impl Fn(Duration, bool) + Send + Sync + use<> {
        let store = self.store.clone();
        move |time, is_ok| store.get_or_create(&outcome(is_ok)).observe(time.as_secs_f64())
    }

    pub fn reload(&self, is_ok: bool) {
        self.reloads.get_or_create(&outcome(is_ok)).inc();
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        self.0.dec();
    }
}

fn outcome(is_ok: bool) -> Labels {
    labels([("outcome", if is_ok { "ok" } else { "failed" })])
}

fn labels<const N: usize>(pairs: [(&'static str, &str); N]) -> Labels {
    pairs.map(|(name, value)| (name, value.into())).into()
}
