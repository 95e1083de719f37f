//! From the quantized graph to a verified plan: the plain lowering, the passes, and the choice of protocols.

use super::tune::Tuning;
use crate::backend::argmax;
use crate::backend::lower;
use crate::backend::passes::ALL;
use crate::backend::rings;
use crate::backend::tune;
use crate::frontend::float::Graph;
use crate::options::{Options, Reveal};
use anyhow::{Context, Result};
use ufo_ir::cost::Costs;
use ufo_ir::format::{OutputFormat, Tail};
use ufo_ir::ot::OtSource;
use ufo_ir::program::{Program, Scale};
use ufo_ir::{Plan, Weights, bounds, verify};

/// What a plan is for.
#[derive(Clone, Copy)]
pub struct Target<'a> {
    pub graph: &'a Graph,
    pub labels: &'a [String],
    pub options: &'a Options,
    /// Tried in turn, until the plan fits the options' budget.
    pub time_slacks: &'a [f64],
}

/// The plan as it stands after one step of the compiler. Each would run.
#[derive(Clone, Debug)]
pub struct Stage {
    pub name: String,
    pub plan: Plan,
}

/// The finished plan.
pub fn plan(target: Target, quantized: &Program, weights: &Weights) -> Result<Plan> {
    let (_, program) = programs(target, quantized, weights)?.pop().expect("there is the plain lowering");
    tuned(target, program)
}

/// The plan after the plain lowering and after each pass; the last is the finished one.
pub fn stages(target: Target, quantized: &Program, weights: &Weights) -> Result<Vec<Stage>> {
    let stage = |(name, program)| Ok(Stage { name, plan: tuned(target, program)? });
    let stages: Vec<Stage> =
        programs(target, quantized, weights)?.into_iter().map(stage).collect::<Result<_>>()?;
    verify::weights(&stages[stages.len() - 1].plan.program, weights)?;
    Ok(stages)
}

/// Each step's name and result.
fn programs(target: Target, quantized: &Program, weights: &Weights) -> Result<Vec<(String, Program)>> {
    let mut steps = vec![("plain".to_owned(), plain(target, quantized, weights)?)];
    for (pass, run) in ALL.into_iter().filter(|(pass, _)| target.options.runs(*pass)) {
        let (name, program) = (pass.to_string(), run(&steps[steps.len() - 1].1));
        steps.push((name.clone(), prove_and_verify(program, weights, &name)?));
    }
    Ok(steps)
}

fn plain(target: Target, quantized: &Program, weights: &Weights) -> Result<Program> {
    let program =
        lower::plain(&argmax::reveal(quantized, &formats(target), target.options.reveal == Reveal::Label));
    prove_and_verify(program, weights, "plain")
}

/// Of the outputs that the plan reveals.
fn formats(Target { graph, options, .. }: Target) -> Vec<OutputFormat> {
    let label = || OutputFormat::new(&graph.outputs[0].1.name, vec![1], Tail::None);
    match options.reveal {
        Reveal::Label => vec![graph.label.clone().unwrap_or_else(label)],
        Reveal::Output => graph.outputs.iter().map(|(_, format)| format.clone()).collect(),
    }
}

/// Proves ranges and assigns rings after a step, and checks the outcome.
fn prove_and_verify(mut program: Program, weights: &Weights, step: &str) -> Result<Program> {
    bounds::infer(&mut program, weights);
    rings::assign(&mut program)?;
    verify::program(&program)
        .with_context(|| format!("the plan fails verification after the step {step:?}"))?;
    Ok(program)
}

/// Chooses the protocols. Under a budget, speed is given up only as far as the bytes require.
fn tuned(target: Target, program: Program) -> Result<Plan> {
    let outputs = formats(target);
    check_resolution(&program, &outputs)?;
    let (input, labels, network) =
        (target.graph.input.clone(), target.labels.to_vec(), target.options.network);
    let mut plan = Plan {
        program,
        input,
        prefix: target.graph.client.as_ref().map(|client| client.prefix.clone()),
        outputs,
        has_range_flag: false,
        labels,
        ot: [OtSource::SoftSpoken; 2],
        network,
        shorter: Vec::new(),
        former_ids: Vec::new(),
    };
    for &time_slack in target.time_slacks {
        target.options.progress.check()?;
        plan.ot = tune::protocols(&mut plan.program, Tuning::new(target.options, time_slack));
        if target.options.budget.is_none_or(|budget| Costs::of(&plan).bytes(1).total() <= budget) {
            break;
        }
    }
    verify::plan(&plan).context("the plan fails verification after its protocols are chosen")?;
    Ok(plan)
}

/// A softmax or sigmoid turns a step of one half into a factor of 1.6, which no one would call rounding.
fn check_resolution(program: &Program, outputs: &[OutputFormat]) -> Result<()> {
    for (value, format) in program
        .outputs()
        .zip(outputs)
        .filter(|(_, format)| format.tail != Tail::None && !format.tail.is_discrete())
    {
        if let Scale::Public(step @ 0.5..) = program[value].scale {
            anyhow::bail!(
                "the scores behind the output {:?} come in steps of {step}, too coarse for its softmax or sigmoid; \
                 narrow --input-range, or normalize the inputs",
                format.name
            );
        }
    }
    Ok(())
}
