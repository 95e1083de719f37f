//! A model as a server holds it: its plan at each of its lengths, and one copy of the weights for all of them.

use anyhow::{Result, ensure};
use std::collections::HashMap;
use ufo_core::endpoint::capacity;
use ufo_core::endpoint::handshake::ModelTag;
use ufo_io::ErrorKind;
use ufo_ir::cost::Costs;
use ufo_ir::files::PlanId;
use ufo_ir::linear::Kernel;
use ufo_ir::program::{Node, Op};
use ufo_ir::{Plan, Weights, clear, verify};

const MAX_NAME_BYTES: usize = 100;

/// A plan with its weights, under the name that clients ask for.
pub struct Model {
    pub(super) name: String,
    pub(super) tag: ModelTag,
    /// The plan at each of its lengths, and last the whole plan.
    pub(super) lengths: Vec<Served>,
    pub(super) weights: Weights,
}

impl Model {
    /// Proves that the weights cannot overflow the plan's rings.
    pub fn new(name: &str, plan: Plan, weights: Weights) -> Result<Self> {
        ensure!(
            Self::is_name(name),
            ErrorKind::Input.says(format!(
                "{name:?} cannot name a model; use 1 to {MAX_NAME_BYTES} letters, digits, spaces and any of . _ - + @"
            ))
        );
        verify::plan_and_weights(&plan, &weights)?;
        Ok(Self {
            name: name.into(),
            tag: ModelTag::of(name),
            lengths: Served::all(&plan, &weights),
            weights,
        })
    }

    /// Names stand in logs and in the labels of metrics as they are.
    pub(crate) fn is_name(name: &str) -> bool {
        (1..=MAX_NAME_BYTES).contains(&name.len())
            && name.chars().all(|c| c.is_alphanumeric() || " ._-+@".contains(c))
    }

    pub fn name(&self) -> &str {
        &self.name
    }

    pub fn plan(&self) -> &Plan {
        &self.lengths[self.lengths.len() - 1].plan
    }

    /// The place among the lengths of the plan that a client asks for.
    pub(super) fn index_of(&self, plan: PlanId) -> Option<usize> {
        self.lengths.iter().position(|served| served.id == plan)
    }

    /// At the length that needs most, since any client may ask for it.
    pub(super) fn connection_bytes(&self) -> u64 {
        self.lengths.iter().map(|served| served.connection_bytes).fold(0, u64::max)
    }
}

/// The plan at one length.
pub struct Served {
    pub plan: Plan,
    /// By which a client asks for this length.
    pub id: PlanId,
    pub kernels: Vec<Option<Kernel>>,
    pub capacity: usize,
    /// The memory that one connection may take.
    pub connection_bytes: u64,
}

impl Served {
    /// From the shortest length on, so the last is the whole plan.
    fn all(plan: &Plan, weights: &Weights) -> Vec<Self> {
        let mut all: Vec<Self> = Vec::new();
        for plan in plan.at_each_length() {
            let (kernels, costs) = (kernels(&plan, weights, &all), Costs::of(&plan));
            let capacity = capacity(&costs);
            let connection_bytes = costs.memory_bytes(capacity as u64);
            all.push(Self { id: plan.id(), plan: plan.into_owned(), kernels, capacity, connection_bytes });
        }
        all
    }
}

fn kernels(plan: &Plan, weights: &Weights, others: &[Served]) -> Vec<Option<Kernel>> {
    let array = |node: &Node| if let Op::Linear(linear) = &node.op { Some(linear.weights.0) } else { None };
    let mut built = HashMap::<_, Vec<&Kernel>>::new();
    for (node, kernel) in others.iter().flat_map(|other| other.plan.program.nodes.iter().zip(&other.kernels))
    {
        built.entry(array(node)).or_default().extend(kernel);
    }
    let kernel = |node| {
        let mut kernel = clear::kernel(&plan.program, node, weights, true)?;
        for other in built.get(&array(node)).into_iter().flatten() {
            if kernel.share_weights(other) {
                break;
            }
        }
        Some(kernel)
    };
    plan.program.nodes.iter().map(kernel).collect()
}
