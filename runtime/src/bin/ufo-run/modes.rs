//! The three ways to get answers.

use crate::arguments::Arguments;
use crate::inputs::Inputs;
use crate::output::Mask;
use crate::progress::{self, Unit};
use crate::{options, serve};
use anyhow::Result;
use rayon::prelude::*;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use ufo_ir::cost::Costs;
use ufo_ir::{clear, files};
use ufo_run::{Answer, Client, ClientOptions, Plan, Stats};

pub struct Run {
    pub plan: Plan,
    pub inputs: Inputs,
    pub answers: Vec<Answer>,
    pub clamped: u64,
    pub stats: Option<Stats>,
}

pub fn clear(arguments: &Arguments) -> Result<Run> {
    let (plan, weights) = files::load_pair(options::plan_path(arguments)?, arguments.weights.as_deref())?;
    let (inputs, done) = (inputs(arguments, &plan)?, AtomicU64::new(0));
    let interpreter = clear::Interpreter::new(&plan.program, &weights);
    let answer = |index| {
        let (levels, clamped) = plan.encode(&inputs.row(index)?)?;
        let answer = plan.decode(&interpreter.run(&levels));
        done.fetch_add(1, Ordering::Relaxed);
        Ok((answer, clamped as u64))
    };
    let count = inputs.count();
    let answer_all = || (0..count).into_par_iter().map(answer).collect::<Result<_>>();
    let (answers, clamped): (_, Vec<u64>) =
        progress::showing(&done, || count as u64, Unit::Inputs, answer_all)?;
    Ok(Run { plan, inputs, answers, clamped: clamped.iter().sum(), stats: None })
}

pub fn local(arguments: &Arguments) -> Result<Run> {
    let (plan, weights) = serve::load(arguments)?;
    let inputs = inputs(arguments, &plan)?;
    let server = serve::Local::start(plan.clone(), weights, arguments.timeout)?;
    query(&server.address, server.client_options.clone(), plan, inputs)
        .map(|(run, _)| run)
        .map_err(|error| server.cause(error))
}

pub fn connect(arguments: &Arguments, address: &str) -> Result<Run> {
    let options = options::client(arguments, address)?;
    let plan = match &arguments.plan {
        Some(path) => Plan::load(path)?,
        None => progress::showing(
            &AtomicU64::new(0),
            || 1,
            Unit::Bytes,
            || Client::fetch_plan(address, &options),
        )?,
    };
    let inputs = inputs(arguments, &plan)?;
    let (run, client) = query(address, options, plan, inputs)?;
    client.link_advice().iter().for_each(|advice| crate::tell(format_args!("note: {advice}")));
    Ok(run)
}

/// First makes sure that the answers can be written as asked.
fn inputs(arguments: &Arguments, plan: &Plan) -> Result<Inputs> {
    arguments.output.iter().try_for_each(|path| Mask::wanted(path, plan).map(drop))?;
    Inputs::open(arguments.input.as_deref(), plan)
}

fn query(address: &str, mut options: ClientOptions, plan: Plan, inputs: Inputs) -> Result<(Run, Client)> {
    let (count, meter) = (inputs.count(), Arc::new(AtomicU64::new(0)));
    (options.inferences, options.meter) = (count as u64, Some(Arc::clone(&meter)));
    let predicted = || Costs::of(&plan).bytes(count as u64).total();
    let (client, answers) = progress::showing(&meter, predicted, Unit::Bytes, || {
        let (mut client, mut answers) = (Client::connect(address, plan.clone(), &options)?, Vec::new());
        for first in (0..count).step_by(client.capacity()) {
            let batch = (first..count.min(first + client.capacity())).map(|index| inputs.row(index));
            answers.extend(client.infer(&batch.collect::<Result<Vec<_>>>()?)?);
        }
        anyhow::Ok((client, answers))
    })?;
    Ok((Run { plan, inputs, answers, clamped: client.clamped(), stats: Some(client.stats()) }, client))
}
