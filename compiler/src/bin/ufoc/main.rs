//! `ufoc`: compiles a model, inspects a plan, or compares the two.

mod arguments;
mod display;
mod tables;

use anyhow::{Context, Result};
use arguments::{Arguments, Command};
use clap::CommandFactory;
use std::io::Write;
use std::path::Path;
use std::process::ExitCode;
use ufo_io::{atomic, text};
use ufo_ir::files;
use ufoc::{Compiled, Plan};

/// It reuses large blocks without the kernel.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> ExitCode {
    let printed =
        run(Arguments::read()).and_then(|text| match std::io::stdout().write_all(text.as_bytes()) {
            Err(error) if error.kind() == std::io::ErrorKind::BrokenPipe => Ok(()),
            other => other.context("cannot print the results"),
        });
    printed.map_or_else(
        |error| {
            eprintln!("error: {error:#}");
            ExitCode::FAILURE
        },
        |()| ExitCode::SUCCESS,
    )
}

/// Returns what goes to stdout.
fn run(arguments: Arguments) -> Result<String> {
    if let Some(shell) = arguments.completions {
        let mut script = Vec::new();
        clap_complete::generate(shell, &mut Arguments::command(), "ufoc", &mut script);
        return Ok(String::from_utf8(script)?);
    }
    match &arguments.command {
        Some(Command::Inspect { plan }) => {
            let plan = Plan::load(plan)?;
            Ok(format!(
                "{:#}\n{}",
                plan.program,
                tables::commented(&(tables::layers(&plan) + &tables::costs(&plan)))
            ))
        }
        Some(Command::Eval { plan: path, model, data, weights }) => {
            let (plan, weights) = files::load_pair(path, weights.as_deref())?;
            let evaluation =
                display::showing(|progress| ufoc::evaluate_with(&plan, &weights, model, data, &progress))?;
            tell(&evaluation.notes);
            Ok(tables::layer_errors(&evaluation.layers) + &tables::accuracy(&evaluation.accuracy, "inputs"))
        }
        None => compile(&arguments, arguments.model.as_deref().context("a model is needed")?),
    }
}

fn compile(arguments: &Arguments, model: &Path) -> Result<String> {
    atomic::finish_writes_before_signals()?;
    let weights = files::Place::beside(&arguments.output)?.weights;
    [&arguments.output, &weights]
        .into_iter()
        .chain(&arguments.report)
        .try_for_each(|path| atomic::check_writable(path))?;
    let mut options = arguments.options.clone();
    options.training.checkpoint_beside(&arguments.output);
    let compiled = display::showing(|progress| {
        options.progress = progress;
        ufoc::compile(model, &options)
    })?;
    tell(&compiled.report.notes);
    arguments.emit_ir.iter().try_for_each(|folder| emit_ir(&compiled, folder))?;
    if let Some(path) = &arguments.report {
        let json = path.extension().is_some_and(|ending| ending.eq_ignore_ascii_case("json"));
        atomic::write(
            path,
            if json { compiled.report.to_json() } else { compiled.report.to_html() }.as_bytes(),
        )?;
    }
    let files::Place { weights, aside } =
        files::save_pair(&compiled.plan, &compiled.weights, &arguments.output)?;
    tell(
        aside
            .map(|aside| {
                format!("{} belonged to another plan, and is kept as {}", weights.display(), aside.display())
            })
            .as_slice(),
    );
    options.training.remove_checkpoint()?;
    let accuracy =
        compiled.report.accuracy.iter().map(|accuracy| tables::accuracy(accuracy, "held-out inputs"));
    Ok(format!(
        "{}{}{}wrote {} (public) and {} (the server's secret)\n",
        tables::layers(&compiled.plan),
        tables::costs(&compiled.plan),
        accuracy.collect::<String>(),
        arguments.output.display(),
        weights.display()
    ))
}

fn emit_ir(compiled: &Compiled, folder: &Path) -> Result<()> {
    std::fs::create_dir_all(folder)
        .with_context(|| format!("cannot make the folder {}", folder.display()))?;
    let quantized = format!("{}\n{}", compiled.quantized, tables::commented(&compiled.report.choices_text()));
    atomic::write(&folder.join("0-quantized.ir"), quantized.as_bytes())?;
    (1..).zip(&compiled.stages).try_for_each(|(number, stage)| {
        let text = format!("{:#}\n{}", stage.plan.program, tables::commented(&tables::costs(&stage.plan)));
        atomic::write(&folder.join(format!("{number}-{}.ir", stage.name)), text.as_bytes())
    })
}

fn tell(notes: &[String]) {
    notes.iter().for_each(|note| eprintln!("{}", text::remark(note)));
}
