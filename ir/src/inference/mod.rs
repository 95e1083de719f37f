//! From a user's data to the answers, whoever computes them.

mod answers;
mod inputs;
mod outputs;
mod tally;

pub use answers::Answers;
pub use inputs::Inputs;
pub use tally::Tally;

use crate::clear::Interpreter;
use crate::plan::Plan;
use crate::verify;
use crate::weights::Weights;
use anyhow::Result;
use rayon::prelude::*;

/// Inputs that are shared among the threads at a time.
const CHUNK: usize = 4096;

/// Answers without cryptography, exactly as two parties would. Weights that do not fit the plan are an error.
pub fn simulate(plan: &Plan, weights: &Weights, inputs: &Inputs, tally: &Tally) -> Result<Answers> {
    let mut answers = Answers::default();
    simulate_into(plan, weights, inputs, tally, &mut answers).map(|()| answers)
}

/// As [`simulate`]. After a failure, `answers` has those of the inputs before it.
#[doc(hidden)]
pub fn simulate_into(
    plan: &Plan,
    weights: &Weights,
    inputs: &Inputs,
    tally: &Tally,
    answers: &mut Answers,
) -> Result<()> {
    verify::plan_and_weights(plan, weights)?;
    let plan = &*inputs.plan(plan)?;
    let interpreter = Interpreter::new(&plan.program, weights);
    tally.expect(inputs.count());
    let answer = |index| {
        tally.add(0)?;
        let (levels, clamped) = inputs.encode(plan, index)?;
        let revealed = interpreter.run(&levels);
        tally.add(1).map(|()| (revealed, clamped))
    };
    let outcome = (0..inputs.count()).step_by(CHUNK).try_for_each(|first| {
        let outcomes: Vec<Result<_>> =
            (first..inputs.count().min(first + CHUNK)).into_par_iter().map(answer).collect();
        for outcome in outcomes {
            answers.decode(plan, outcome?);
        }
        Ok(())
    });
    answers.clear_padding(plan, &inputs.real_tokens());
    outcome
}
