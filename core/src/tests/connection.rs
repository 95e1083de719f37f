//! The plans that releases wrote, and a client and a server for them.

use crate::endpoint::handshake::{self, Greeting, ModelTag, Request, Terms};
use crate::endpoint::{ClientEnd, Command, ServerEnd};
use crate::{Channel, Model, Resources};
use anyhow::Result;
use rand::rngs::ChaCha8Rng;
use rand::{RngExt, SeedableRng};
use std::path::Path;
use std::time::Duration;
use ufo_ir::linear::Kernel;
use ufo_ir::{Plan, Weights, bounds, clear, verify};

/// This one is IR text.
const ATTENTION: &str = "attention";
/// Between them they hold every op, adder and back end, and most sources of OTs.
pub const FIXTURES: [&str; 11] = [
    ATTENTION,
    "v1/fused",
    "v1/winograd",
    "v1/unfused",
    "v1/known_msb",
    "v1/prefix",
    "v1/label",
    "v1/prequantized",
    "v2/segmentation",
    "v2/lattice",
    "v2/shallow",
];

pub struct Fixture {
    pub plan: Plan,
    pub weights: Weights,
    kernels: Vec<Option<Kernel>>,
}

/// Per input and output, the revealed integers.
pub type Revealed = Vec<Vec<Vec<i64>>>;

pub const CAPACITY: usize = 8;

fn released(name: &str) -> (Plan, Weights) {
    let path = Path::new(env!("CARGO_MANIFEST_DIR")).join("../tests/fixtures").join(name);
    let read = |extension| std::fs::read(path.with_extension(extension)).unwrap();
    let plan = Plan::from_bytes(&read("bin")).unwrap();
    let weights = Weights::from_bytes(&read("weights"), &plan).unwrap();
    (plan, weights)
}

fn attention() -> (Plan, Weights) {
    let mut program = include_str!("attention.ufo").parse().unwrap();
    let weights = Weights { codes: vec![vec![0, 7, 5, 2]], ..Weights::default() };
    bounds::infer(&mut program, &weights);
    let plan = Plan::from(program);
    verify::plan_and_weights(&plan, &weights).unwrap();
    (plan, weights)
}

impl Fixture {
    pub fn open(name: &str) -> Self {
        let (plan, weights) = if name == ATTENTION { attention() } else { released(name) };
        let kernel = |node| clear::kernel(&plan.program, node, &weights, true);
        Self { kernels: plan.program.nodes.iter().map(kernel).collect(), plan, weights }
    }

    pub fn inputs(&self, count: usize, seed: u64) -> Vec<Vec<i64>> {
        let (input, mut generator) = (&self.plan.program.nodes[0], ChaCha8Rng::seed_from_u64(seed));
        let mut level = || generator.random_range(input.range.low..=input.range.high);
        (0..count).map(|_| (0..input.shape.volume()).map(|_| level()).collect()).collect()
    }

    pub fn in_the_clear(&self, inputs: &[Vec<i64>]) -> Revealed {
        inputs.iter().map(|input| clear::run(&self.plan.program, &self.weights, input)).collect()
    }

    /// A client's handshake and set-up.
    pub async fn connect(
        &self,
        channel: &mut Channel,
        inferences: usize,
        capacity: usize,
    ) -> Result<ClientEnd> {
        let request = Request {
            token: [0; 32],
            model: ModelTag::NONE,
            inferences: inferences as u64,
            pauses: false,
            stays: false,
            capacity,
        };
        let agreement = handshake::greet(channel, self.plan.id(), request).await?;
        ClientEnd::set_up(channel, &self.plan, agreement, Resources::MINIMAL).await
    }

    /// A client that asks for `inputs` in one batch.
    pub async fn ask(&self, channel: &mut Channel, inputs: &[Vec<i64>]) -> Result<Revealed> {
        let mut end = self.connect(channel, inputs.len(), CAPACITY).await?;
        end.prepare(channel, &self.plan, inputs.len(), false).await?;
        end.infer(channel, &self.plan, inputs.to_vec()).await
    }

    /// A server for one connection. It returns the terms that held.
    pub async fn serve(&self, channel: &mut Channel) -> Result<Terms> {
        let greeting = Greeting::receive(channel).await?;
        let (inputs, patience) = (greeting.request()?.inferences, Duration::from_secs(1));
        let terms = Terms { patience, inputs, queries: u64::MAX, stays: false, capacity: CAPACITY };
        let agreement = greeting.accept(channel, terms).await?;
        let model = Model { plan: &self.plan, weights: Some(&self.weights), kernels: &self.kernels };
        let mut end = ServerEnd::set_up(channel, model, agreement, Resources::MINIMAL).await?;
        while end.inferred() < inputs {
            match end.next_command(channel).await? {
                Command::Queue => (),
                Command::Prepare(batch) => end.prepare(channel, batch, true).await?,
                Command::Infer(batch) => end.infer(channel, batch).await?,
            }
        }
        Ok(end.terms())
    }
}
