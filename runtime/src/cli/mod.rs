//! `ufo-run`: the server, the client, both at once, or the same computation in the clear.

mod arguments;
mod listings;
mod local;
mod log;
mod modes;
mod options;
mod output;
mod progress;
mod reload;
mod results;
mod serve;

pub use options::client_from_flags;
pub use reload::Reloader;
pub use serve::Opened;

use anyhow::{Context, Result};
use arguments::{Arguments, WrongCall};
use clap::CommandFactory;
use modes::Run;
use std::ffi::OsString;
use std::io::Write;
use ufo_io::atomic::{self, Access};
use ufo_io::stderr::tell;

/// The whole program, from its name and arguments to its exit status.
pub fn main(words: Vec<OsString>) -> u8 {
    let arguments = Arguments::read(words);
    let format = arguments.service.log.unwrap_or_default();
    let Err(error) = run(arguments) else { return 0 };
    tell(log::Record::of_error(&error).line(format));
    if error.is::<WrongCall>() { 2 } else { 1 }
}

fn run(arguments: Arguments) -> Result<()> {
    if let Some(shell) = arguments.completions {
        let mut script = Vec::new();
        clap_complete::generate(shell, &mut Arguments::command(), "ufo-run", &mut script);
        return finish_printing(std::io::stdout().write_all(&script));
    }
    let print = |text: String| finish_printing(std::io::stdout().write_all(text.as_bytes()));
    match &arguments.connect {
        Some(address) if arguments.list_models => return print(listings::models(&arguments, address)?),
        _ if arguments.service.usage => return print(listings::usage(&arguments)?),
        _ => (),
    }
    let both_parties = arguments.listen.is_none() && arguments.connect.is_none() && !arguments.clear;
    let cores = std::thread::available_parallelism().map_or(1, usize::from);
    // In local mode the parties share one pool, so either takes the cores that the other leaves idle.
    let threads = match (arguments.threads.map(usize::from), both_parties) {
        (Some(threads @ 2..), true) => 2 * threads,
        (threads, _) => threads.unwrap_or(cores),
    };
    rayon::ThreadPoolBuilder::new().num_threads(threads).build_global()?;
    if arguments.listen.is_some() { serve::listen(arguments) } else { answer(&arguments) }
}

fn answer(arguments: &Arguments) -> Result<()> {
    atomic::finish_writes_before_signals()?;
    output::check(arguments, None)?;
    let run = match &arguments.connect {
        Some(address) => modes::connect(arguments, address)?,
        None if arguments.clear => modes::clear(arguments)?,
        None => modes::local(arguments)?,
    };
    // A random input is unlike any calibration, and its answer matters to no one.
    if arguments.data().is_some() {
        run.answers.notes_by_input(&run.plan, &run.inputs).into_iter().for_each(tell);
    }
    // Answers that cannot be written are all printed instead.
    let written = write_files(arguments, &run);
    let out = &mut std::io::stdout().lock();
    let lone_name =
        arguments.input.is_none().then(|| if arguments.text.is_some() { "text" } else { "random input" });
    let printed = results::print_answers(out, &run, lone_name, written.is_err())
        .and_then(|()| run.stats.iter().try_for_each(|stats| results::print_costs(out, stats)));
    written?;
    finish_printing(printed)?;
    let kept = format!("only the first {} inputs were answered", run.answers.rows.len());
    run.failure.map_or(Ok(()), |failure| Err(failure.context(kept)))
}

/// A reader that has seen enough, such as `head`, is no failure.
fn finish_printing(printed: std::io::Result<()>) -> Result<()> {
    match printed {
        Err(error) if error.kind() == std::io::ErrorKind::BrokenPipe => Ok(()),
        other => other.context("cannot print the results"),
    }
}

fn write_files(arguments: &Arguments, run: &Run) -> Result<()> {
    let mut files = arguments
        .output
        .as_ref()
        .map_or(Ok(Vec::new()), |path| output::files(path, &run.plan, &run.answers))?;
    if let Some((path, stats)) = arguments.stats.as_ref().zip(run.stats.as_ref()) {
        files.push((path.clone(), serde_json::to_vec_pretty(stats)?));
    }
    let files: Vec<_> = files.iter().map(|(path, bytes)| (&**path, &**bytes, Access::Public)).collect();
    atomic::write_all(&files)
}
