//! `ufoc`: compiles a model, inspects a plan, or compares the two.

mod arguments;
mod call;
mod display;
mod tables;

pub use crate::tokens::DEFAULT_LENGTHS;
pub use call::Call;
pub use tables::summary;
pub use ufo_io::tokens::MAX_LENGTH;

use crate::Plan;
use crate::measure::remarks;
use crate::search::HELD;
use anyhow::{Context, Result};
use arguments::{Arguments, Command};
use clap::CommandFactory;
use std::ffi::OsString;
use std::io::Write;
use std::path::Path;
use ufo_io::{Note, atomic, stderr};
use ufo_ir::files;

/// The whole program, from its name and arguments to its exit status.
pub fn main(words: Vec<OsString>) -> u8 {
    let printed =
        run(Arguments::read(words)).and_then(|text| match std::io::stdout().write_all(text.as_bytes()) {
            Err(error) if error.kind() == std::io::ErrorKind::BrokenPipe => Ok(()),
            other => other.context("cannot print the results"),
        });
    printed.inspect_err(|error| stderr::tell(format_args!("error: {error:#}"))).is_err().into()
}

/// Returns what goes to stdout.
fn run(arguments: Arguments) -> Result<String> {
    if let Some(shell) = arguments.completions {
        let mut script = Vec::new();
        clap_complete::generate(shell, &mut Arguments::command(), "ufoc", &mut script);
        return Ok(String::from_utf8(script)?);
    }
    match &arguments.command {
        Some(Command::Inspect { plan, length }) => {
            let plan = at_length(Plan::load(plan)?, *length)?;
            Ok(format!(
                "{:#}\n{}",
                plan.program,
                tables::commented(&(tables::layers(&plan) + &tables::at_each_length(&plan, tables::costs)))
            ))
        }
        Some(Command::Eval { plan: path, model, data, weights, length, strict }) => {
            let (plan, weights) = files::load_pair(path, weights.as_deref())?;
            let plan = at_length(plan, *length)?;
            let evaluation = display::showing(|progress| {
                crate::evaluate_with(&plan, &weights, model.into(), &data.into(), &progress)
            })?;
            if *strict {
                remarks::forbid_warnings(evaluation.notes_with_levels())?;
            }
            tell(evaluation.notes_with_levels());
            Ok(tables::layer_errors(&evaluation.layers) + &tables::accuracy(&evaluation.accuracy, "inputs"))
        }
        None => compile(&arguments, arguments.model.as_deref().context("a model is needed")?),
    }
}

fn at_length(plan: Plan, length: Option<usize>) -> Result<Plan> {
    if let Some(length) = length { plan.at_length(length) } else { Ok(plan) }
}

fn compile(arguments: &Arguments, model: &Path) -> Result<String> {
    atomic::finish_writes_before_signals()?;
    let mut call = Call::new(arguments, true);
    let (compiled, place) = display::showing(|progress| {
        call.options.progress = progress;
        call.run(model.into())
    })?;
    let place = place.context("the plan was not saved")?;
    let notes = compiled.report.notes_with_levels().iter().cloned();
    let (method, notes): (Vec<_>, Vec<_>) =
        notes.partition(|note| !note.is_warning() && note.text.contains(HELD));
    tell(&notes);
    tell(place.note().as_slice());
    let (public, secret) = (arguments.output.display(), place.weights.display());
    let method = String::from_iter(method.iter().map(|note| tables::wrapped(&note.text)));
    Ok(format!("{}{method}wrote {public} (public) and {secret} (the server's secret)\n", summary(&compiled)))
}

fn tell(notes: &[Note]) {
    notes.iter().for_each(stderr::tell);
}
