//! What a party is willing to spend on a plan.

use anyhow::{Result, ensure};
use ufo_io::ErrorKind;
use ufo_ir::Plan;
use ufo_ir::cost::Costs;

/// How many prepared inferences this party is willing to hold on one connection. It bounds its memory.
/// The handshake settles on the lesser of the two parties' numbers, so builds need not agree.
pub fn capacity(costs: &Costs) -> usize {
    const BUDGET_BYTES: u64 = 160 << 20;
    (BUDGET_BYTES / costs.held_bytes().max(1)).clamp(1, 64) as usize
}

/// The most bytes that a client lets a downloaded plan take.
#[derive(Clone, Copy)]
pub struct Caps {
    /// For one inference on a fresh connection.
    pub traffic: u64,
    pub memory: u64,
}

impl Caps {
    /// At each of the plan's lengths.
    pub fn check(self, plan: &Plan) -> Result<()> {
        plan.at_each_length().try_for_each(|plan| self.check_one_length(&plan))
    }

    fn check_one_length(self, plan: &Plan) -> Result<()> {
        let costs = Costs::of(plan);
        let at = plan.input.length().map_or(String::new(), |length| format!(" at {length} tokens"));
        for (needed, what, limit, option) in [
            (costs.bytes(1).total(), "traffic for one inference", self.traffic, "--max-traffic"),
            (costs.memory_bytes(capacity(&costs) as u64), "memory", self.memory, "--max-memory"),
        ] {
            ensure!(
                needed <= limit,
                ErrorKind::Model.says(format!(
                    "the server's plan needs {:.3} MB of {what}{at}, above the limit of {} MB; raise {option} to accept it",
                    needed as f64 / 1e6,
                    limit as f64 / 1e6
                ))
            );
        }
        Ok(())
    }
}
