//! The three ways to get answers.

use super::arguments::Arguments;
use super::output::Mask;
use super::progress::{self, Unit};
use super::{options, serve, tell};
use crate::{Answers, Client, ClientOptions, Inputs, Note, Plan, Stats, Tally, simulate};
use anyhow::Result;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use ufo_core::random;
use ufo_ir::cost::Costs;
use ufo_ir::files;

pub struct Run {
    pub plan: Plan,
    pub inputs: Inputs,
    pub answers: Answers,
    pub stats: Option<Stats>,
}

pub fn clear(arguments: &Arguments) -> Result<Run> {
    let (plan, weights) = files::load_pair(options::plan_path(arguments)?, arguments.weights.as_deref())?;
    let (inputs, tally) = (inputs(arguments, &plan)?, Tally::default());
    let (done, total) = (|| tally.done() as u64, || inputs.count() as u64);
    let answers =
        progress::showing(done, total, Unit::Inputs, || simulate(&plan, &weights, &inputs, &tally))?;
    Ok(Run { plan, inputs, answers, stats: None })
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
    let mut options = options::client(arguments, address, Vec::new())?;
    // Pictures are decoded between batches, which can take longer than the timeout.
    options.pauses = arguments.input.as_deref().is_some_and(Path::is_dir);
    let plan = match &arguments.plan {
        Some(path) => Plan::load(path)?,
        None => progress::showing(|| 0, || 1, Unit::Bytes, || Client::fetch_plan(address, &options))?,
    };
    let inputs = inputs(arguments, &plan)?;
    let (run, client) = query(address, options, plan, inputs)?;
    client.link_advice().map(Note::info).into_iter().for_each(tell);
    Ok(run)
}

/// First makes sure that the answers can be written as asked.
fn inputs(arguments: &Arguments, plan: &Plan) -> Result<Inputs> {
    arguments.output.iter().try_for_each(|path| Mask::wanted(path, plan).map(drop))?;
    let Some(path) = &arguments.input else { return random_input(plan) };
    let inputs = Inputs::read(&path.into(), plan)?;
    inputs.notes_with_levels().iter().for_each(tell);
    Ok(inputs)
}

fn random_input(plan: &Plan) -> Result<Inputs> {
    let ((low, high), words) = (plan.standard_range(), random::words(plan.input.dims.iter().product())?);
    let mut row =
        Vec::from_iter(words.iter().map(|&word| low + (high - low) * f32::from(word as u8) / 255.0));
    plan.input.units.restore(&mut row);
    Ok(Inputs::of_rows(vec![row], plan))
}

fn query(address: &str, mut options: ClientOptions, plan: Plan, inputs: Inputs) -> Result<(Run, Client)> {
    let (count, meter) = (inputs.count(), Arc::new(AtomicU64::new(0)));
    (options.inferences, options.meter) = (count as u64, Some(Arc::clone(&meter)));
    let (sent, predicted) =
        (|| meter.load(Ordering::Relaxed), || Costs::of(&plan).bytes(count as u64).total());
    let (client, rows) = progress::showing(sent, predicted, Unit::Bytes, || {
        let (mut client, mut rows) = (Client::connect(address, plan.clone(), &options)?, Vec::new());
        for first in (0..count).step_by(client.capacity()) {
            rows.extend(client.infer(&inputs.rows(first..first + client.capacity())?)?);
        }
        anyhow::Ok((client, rows))
    })?;
    let answers = Answers::new(rows, client.clamped());
    Ok((Run { plan, inputs, answers, stats: Some(client.stats()) }, client))
}
