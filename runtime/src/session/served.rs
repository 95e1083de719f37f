//! A server's plan at each of its lengths. All of them compute with one copy of the weights.

use super::host::capacity;
use std::collections::HashMap;
use ufo_ir::cost::Costs;
use ufo_ir::files::PlanId;
use ufo_ir::linear::Kernel;
use ufo_ir::program::{Node, Op};
use ufo_ir::{Plan, Weights, clear};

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
    pub fn all(plan: &Plan, weights: &Weights) -> Vec<Self> {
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
