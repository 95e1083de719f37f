//! From a user's data to the answers, whoever computes them.

mod answers;
mod inputs;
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

/// Answers without cryptography, exactly as two parties would. Weights that do not fit the plan are an error.
pub fn simulate(plan: &Plan, weights: &Weights, inputs: &Inputs, tally: &Tally) -> Result<Answers> {
    verify::plan_and_weights(plan, weights)?;
    let interpreter = Interpreter::new(&plan.program, weights);
    tally.expect(inputs.count());
    let answer = |index| {
        let (levels, clamped) = plan.encode(&inputs.row(index)?)?;
        let answer = plan.decode(&interpreter.run(&levels));
        tally.add(1).map(|()| (answer, clamped as u64))
    };
    let (rows, clamped): (_, Vec<u64>) =
        (0..inputs.count()).into_par_iter().map(answer).collect::<Result<_>>()?;
    Ok(Answers::new(rows, clamped.iter().sum()))
}
