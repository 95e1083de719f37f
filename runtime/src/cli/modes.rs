//! The three ways to get answers.

use super::arguments::Arguments;
use super::local::Local;
use super::progress::{self, Unit};
use super::{options, output};
use crate::session::{Dialling, Patience};
use crate::{Answers, Client, ClientOptions, Inputs, Length, Note, Plan, Stats, Tally};
use anyhow::{Error, Result};
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use ufo_core::random;
use ufo_io::atomic;
use ufo_io::stderr::tell;
use ufo_ir::cost::Costs;
use ufo_ir::{files, simulate_into};

pub struct Run {
    /// At the length of the inputs.
    pub plan: Plan,
    pub inputs: Inputs,
    pub answers: Answers,
    pub stats: Option<Stats>,
    /// Why only the first inputs have answers.
    pub failure: Option<Error>,
}

impl Run {
    /// A failure before the first answer leaves nothing to keep.
    fn new(plan: Plan, inputs: Inputs, answers: Answers, outcome: Result<()>) -> Result<Self> {
        match outcome {
            Err(error) if answers.rows.is_empty() => Err(error),
            _ => Ok(Self { plan, inputs, answers, stats: None, failure: outcome.err() }),
        }
    }
}

pub fn clear(arguments: &Arguments) -> Result<Run> {
    let (plan, weights) = files::load_pair(options::plan_path(arguments)?, arguments.weights.as_deref())?;
    let ((plan, inputs), tally) = (inputs(arguments, &plan)?, Tally::default());
    inputs.notes_with_levels().iter().for_each(tell);
    let (done, total) = (|| tally.done() as u64, || inputs.count() as u64);
    let mut answers = Answers::default();
    let outcome = progress::showing(done, total, Unit::Inputs, || {
        simulate_into(&plan, &weights, &inputs, &tally, &mut answers)
    });
    Run::new(plan, inputs, answers, outcome)
}

pub fn local(arguments: &Arguments) -> Result<Run> {
    let (plan, weights) =
        files::load_unproven_pair(options::plan_path(arguments)?, arguments.weights.as_deref())?;
    let (plan, inputs) = inputs(arguments, &plan)?;
    inputs.notes_with_levels().iter().for_each(tell);
    let server = Local::start(plan.clone(), weights, arguments.timeout)?;
    let mut options = server.client_options.clone();
    options.allow_missing = arguments.allow_missing;
    let (run, _) =
        query(&server.address, options, (plan, false), inputs).map_err(|error| server.cause(error))?;
    Ok(Run { failure: run.failure.map(|error| server.cause(error)), ..run })
}

pub fn connect(arguments: &Arguments, address: &str) -> Result<Run> {
    let mut options = options::client(arguments, address, Vec::new())?;
    // Pictures that memory does not hold are decoded between batches, which can take longer than the timeout.
    options.pauses = arguments.input.as_deref().is_some_and(Path::is_dir);
    let plan = match &arguments.plan {
        Some(path) => Plan::load(path)?,
        None => progress::showing(|| 0, || 1, Unit::Bytes, || Client::fetch_plan(address, &options))?,
    };
    let (plan, inputs) = inputs(arguments, &plan)?;
    // The server sees how long it takes from the download to the next connection.
    if arguments.plan.is_none() {
        inputs.hide_tokenizing_time();
    }
    options.length = Length::Longest;
    // Some depend on the inputs' values, so the server must not be able to time their printing.
    let notes = inputs.notes_with_levels().to_vec();
    let outcome = query(address, options, (plan, arguments.plan.is_none()), inputs);
    notes.into_iter().for_each(tell);
    let (run, advice) = outcome?;
    advice.map(Note::info).into_iter().for_each(tell);
    Ok(run)
}

/// With the plan at their length. Also makes sure that the answers can be written as asked.
fn inputs(arguments: &Arguments, plan: &Plan) -> Result<(Plan, Inputs)> {
    let read = if arguments.allow_missing { Inputs::read_allowing_missing } else { Inputs::read };
    let length = arguments.length.unwrap_or_default();
    let inputs = match arguments.data() {
        Some(data) => read(&data, plan)?.with_length(plan, length)?,
        None => random_input(&*plan.for_length(length, 0)?)?,
    };
    let plan = inputs.plan(plan)?.into_owned();
    output::check(arguments, Some((&plan, inputs.count())))?;
    Ok((plan, inputs))
}

fn random_input(plan: &Plan) -> Result<Inputs> {
    let ((low, high), words) = (plan.standard_range(), random::words(plan.input.dims.iter().product())?);
    // Nothing in the plan says what the client's own part expects, but 1 suits ids, masks and logarithms.
    if plan.prefix.is_some() {
        return Ok(Inputs::of_rows(vec![vec![1.0; words.len()]], plan));
    }
    let mut row =
        Vec::from_iter(words.iter().map(|&word| low + (high - low) * f32::from(word as u8) / 255.0));
    plan.input.units.restore(&mut row);
    Ok(Inputs::of_rows(vec![row], plan))
}

/// Also returns the advice on the link. The client `follows` if an upgrade comes between its download and its connection.
fn query(
    address: &str,
    mut options: ClientOptions,
    (plan, follows): (Plan, bool),
    mut inputs: Inputs,
) -> Result<(Run, Option<String>)> {
    let readable = decode_ahead(&mut inputs);
    if let Err(error) = &readable {
        // If the first cannot be read, there is nothing to send.
        inputs.rows(0..1)?;
        tell(Note::info(format!("{error}, so only the {} inputs before it are sent", inputs.count())));
    }
    let (count, meter) = (inputs.count(), Arc::new(AtomicU64::new(0)));
    (options.inferences, options.meter) = (count as u64, Some(Arc::clone(&meter)));
    let (sent, predicted) =
        (|| meter.load(Ordering::Relaxed), || Costs::of(&plan).bytes(count as u64).total());
    let mut rows = Vec::new();
    let (client, outcome) = progress::showing(sent, predicted, Unit::Bytes, || {
        let longest = plan.input.length().map_or(Length::Longest, Length::Tokens);
        let dialling = Dialling { address, options: &options, longest, follows };
        let mut client = dialling.connect(&mut Arc::new(plan.clone()), Patience::None)?;
        let outcome = (0..count).step_by(client.capacity()).try_for_each(|first| {
            atomic::ensure_uninterrupted()?;
            rows.extend(client.reveal(&inputs.rows(first..first + client.capacity())?)?);
            // These answers may have cost a quota.
            atomic::hold_signals();
            Ok(())
        });
        anyhow::Ok((client, outcome))
    })?;
    let stats = outcome.is_ok().then(|| client.stats());
    let (plan, advice) = (client.plan().clone(), client.link_advice());
    // From here on the time depends on the answers, and the server would see when the connection closes.
    drop(client);
    let mut answers = Answers::default();
    rows.into_iter().for_each(|row| answers.decode(&plan, row));
    answers.clear_padding(&plan, &inputs.real_tokens());
    let run = Run::new(plan, inputs, answers, outcome.and(readable))?;
    Ok((Run { stats, ..run }, advice))
}

/// After an error, the inputs are those before the picture that cannot be read.
fn decode_ahead(inputs: &mut Inputs) -> Result<()> {
    let (tally, total) = (Tally::default(), inputs.count());
    let decode = || inputs.decode_ahead(|count| tally.add(count));
    progress::showing(|| tally.done() as u64, || total as u64, Unit::Inputs, decode)
}
