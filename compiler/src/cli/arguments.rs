//! The command line.

use clap::error::{ContextKind, ErrorKind};
use clap::{CommandFactory, Parser, Subcommand};
use clap_complete::Shell;
use std::ffi::OsString;
use std::path::PathBuf;

const EXAMPLES: &str = "\
Examples:
  ufoc model.onnx -o plan.bin                                no data needed
  ufoc model.onnx -o plan.bin --calib train.npz              a cheaper plan, within 0.5 points
  ufoc model.onnx -o plan.bin --calib photos/ --mean .485,.456,.406 --std .229,.224,.225
  ufoc model.onnx -o plan.bin --calib train.npz --budget 10MB
  ufoc bert.onnx -o plan.bin --calib texts.csv --tokenizer tokenizer.json --lengths 32,128
  ufoc inspect plan.bin
  ufoc eval plan.bin --model model.onnx --data test.npz";

/// Compiles an ONNX model into a plan for secure two-party inference.
#[derive(Parser)]
#[command(name = "ufoc", version, after_help = EXAMPLES, max_term_width = 100)]
#[command(args_conflicts_with_subcommands = true, subcommand_negates_reqs = true)]
pub struct Arguments {
    #[command(subcommand)]
    pub command: Option<Command>,

    /// The trained model
    #[arg(required = true, value_name = "MODEL.onnx")]
    pub model: Option<PathBuf>,

    /// The public plan; the server's secret goes beside it, ending in .weights
    #[arg(short, long, value_name = "FILE", default_value = "plan.bin")]
    pub output: PathBuf,

    /// Write the IR as text after each pass, one file each
    #[arg(long, value_name = "DIR")]
    pub emit_ir: Option<PathBuf>,

    /// Write what the compiler found and chose, as .json or .html
    #[arg(long, value_name = "FILE", value_parser = report)]
    pub report: Option<PathBuf>,

    /// Print completions for this shell
    #[arg(long, value_name = "SHELL", exclusive = true)]
    pub completions: Option<Shell>,

    #[command(flatten)]
    pub options: crate::Options,
}

impl Arguments {
    /// Parses the call, or ends the program.
    pub fn read(words: Vec<OsString>) -> Self {
        Self::try_parse_from(words).unwrap_or_else(|error| match error.get(ContextKind::InvalidSubcommand) {
            // clap takes any stray word for a subcommand.
            Some(word) if error.kind() == ErrorKind::ArgumentConflict => {
                let advice = "name one model, and write lists without spaces, such as .485,.456,.406";
                Self::command()
                    .error(ErrorKind::UnknownArgument, format!("unexpected '{word}'; {advice}"))
                    .exit()
            }
            _ => error.exit(),
        })
    }
}

fn report(text: &str) -> Result<PathBuf, &'static str> {
    let known = [".json", ".html"].iter().any(|ending| text.to_lowercase().ends_with(ending));
    known.then(|| text.into()).ok_or("the name must end in .json or .html")
}

#[derive(Subcommand)]
pub enum Command {
    /// Print a plan's IR and costs
    #[command(after_help = "Example:\n  ufoc inspect plan.bin")]
    Inspect {
        /// The plan that ufoc wrote
        plan: PathBuf,
        /// For a plan that takes tokens, the length to show [default: the longest]
        #[arg(long, value_name = "N")]
        length: Option<usize>,
    },
    /// Compare a plan with the float model, overall and layer by layer
    #[command(after_help = "Example:\n  ufoc eval plan.bin --model model.onnx --data test.npz")]
    Eval {
        /// The plan that ufoc wrote
        plan: PathBuf,
        /// The model that the plan was compiled from
        #[arg(long, value_name = "MODEL.onnx")]
        model: PathBuf,
        /// Inputs, with labels if there are any
        #[arg(long, value_name = "DATA")]
        data: PathBuf,
        /// The plan's weights [default: beside it, ending in .weights]
        #[arg(long, value_name = "FILE")]
        weights: Option<PathBuf>,
        /// For a plan that takes tokens, the length to run at [default: the longest]
        #[arg(long, value_name = "N")]
        length: Option<usize>,
        /// Fail on any warning
        #[arg(long)]
        strict: bool,
    },
}
