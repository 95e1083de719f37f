//! The command line.

use super::log::Format;
use crate::{Data, Fingerprint, Length, Origin, Period};
use clap::error::{ContextKind, ContextValue, ErrorKind};
use clap::{ArgGroup, Args, Parser, value_parser};
use clap_complete::Shell;
use std::ffi::OsString;
use std::fmt;
use std::path::PathBuf;
use std::time::Duration;
use ufo_io::OrKind;
use ufo_io::size::parse_bytes;

const EXAMPLES: &str = "\
Examples:
  ufo-run plan.bin --input cat.png                      both parties, over loopback
  ufo-run plan.bin --text \"a fine film\"                 the same, for a plan with a tokenizer
  ufo-run plan.bin --listen 127.0.0.1:7000              the server
  ufo-run --connect 127.0.0.1:7000 --input cat.png      the client, with the server's plan
  ufo-run plan.bin --listen 0.0.0.0:7000                a server with TLS; prints its fingerprint
  ufo-run --connect HOST:7000 --fingerprint HEX --input cat.png
  ufo-run --models DIR --listen 0.0.0.0:7000            each NAME.bin; a client gives --model NAME
  ufo-run plan.bin --clear --input test.npz             no cryptography, the same output";

/// Runs a plan between a server that owns the weights and a client that owns the input.
#[derive(Parser)]
#[command(name = "ufo-run", version, after_help = EXAMPLES, max_term_width = 100)]
#[command(group = ArgGroup::new("remote").args(["listen", "connect", "usage"]))]
#[command(group = ArgGroup::new("data").args(["input", "text", "list_models"]))]
pub struct Arguments {
    /// The plan that ufoc wrote; a client without one takes the server's
    #[arg(required_unless_present_any = ["connect", "models", "usage"])]
    pub plan: Option<PathBuf>,

    /// Inputs: .npy, .npz, .csv, .tsv, .txt, ONNX tensor .pb, a picture or a folder of pictures [default, unless connecting: one random input]
    #[arg(long, value_name = "DATA")]
    pub input: Option<PathBuf>,

    /// One text as the input, for a plan with a tokenizer
    #[arg(long, allow_hyphen_values = true)]
    pub text: Option<String>,

    /// The second text of a pair
    #[arg(
        long,
        value_name = "TEXT",
        requires = "text",
        conflicts_with = "input",
        allow_hyphen_values = true
    )]
    pub text_pair: Option<String>,

    /// Pad texts to this many tokens, which the server sees; shortest takes the least that fits [default: the plan's longest]
    #[arg(long, value_name = "N|shortest", conflicts_with = "listen")]
    pub length: Option<Length>,

    /// Give NaN and empty cells to the model's imputer; without one they are zero, with a warning
    #[arg(long, requires = "input", conflicts_with = "listen")]
    pub allow_missing: bool,

    /// Be the server, until stopped
    #[arg(long, value_name = "HOST:PORT", value_parser = address)]
    #[arg(conflicts_with_all = ["connect", "clear", "input", "text", "output", "stats", "model", "list_models"])]
    pub listen: Option<String>,

    /// Be the client
    #[arg(long, value_name = "HOST:PORT", value_parser = address)]
    #[arg(requires = "data", conflicts_with_all = ["clear", "weights"])]
    pub connect: Option<String>,

    /// Client: which of the server's models to use
    #[arg(long, value_name = "NAME", requires = "connect")]
    pub model: Option<String>,

    /// Client: print the names of the server's models
    #[arg(long, requires = "connect", conflicts_with_all = ["plan", "model", "output", "stats"])]
    pub list_models: bool,

    /// Compute without cryptography; the output is the same, bit for bit
    #[arg(long, conflicts_with = "stats")]
    pub clear: bool,

    /// The server's weights [default: beside the plan, ending in .weights]
    #[arg(long, value_name = "FILE")]
    pub weights: Option<PathBuf>,

    /// Write the answers as an array, a row per input; a second output goes to FILE.1.npy, and so on. FILE.png gets a mask, and FILE.csv a table
    #[arg(long, value_name = "FILE.npy")]
    pub output: Option<PathBuf>,

    /// Write the bytes, times and rounds, measured and predicted
    #[arg(long, value_name = "FILE.json")]
    pub stats: Option<PathBuf>,

    /// How long to wait for a silent or absent peer [default: 15; no limit if both parties run here]
    #[arg(long, value_name = "SECONDS", value_parser = seconds)]
    pub timeout: Option<Duration>,

    /// Threads that compute, per party [default: the cores, shared if both parties run here]
    #[arg(long, value_name = "N", value_parser = value_parser!(u16).range(1..=1024))]
    pub threads: Option<u16>,

    /// Print completions for this shell
    #[arg(long, value_name = "SHELL", exclusive = true)]
    pub completions: Option<Shell>,

    #[command(flatten, next_help_heading = "Security")]
    pub security: Security,

    #[command(flatten, next_help_heading = "Limits")]
    pub limits: Limits,

    #[command(flatten, next_help_heading = "Service")]
    pub service: Service,
}

impl Arguments {
    /// Parses the call, or ends the program.
    pub fn read(words: Vec<OsString>) -> Self {
        Self::try_parse_from(words).unwrap_or_else(|mut error| {
            let word = error.get(ContextKind::InvalidArg).map(ToString::to_string).unwrap_or_default();
            let tip = match (error.kind(), word.as_str()) {
                (
                    ErrorKind::UnknownArgument,
                    "--mean" | "--std" | "--labels" | "--pixels" | "--bgr" | "--resize" | "--tokenizer"
                    | "--lengths",
                ) => "it is an option of ufoc, and the plan keeps it",
                (ErrorKind::UnknownArgument, word) if !word.starts_with('-') => {
                    "inputs follow --input, and a text in quotation marks follows --text"
                }
                _ => error.exit(),
            };
            error.insert(ContextKind::Suggested, ContextValue::StyledStrs(vec![tip.into()]));
            error.exit()
        })
    }

    /// `None` asks for a random input.
    pub fn data(&self) -> Option<Data> {
        match (self.text.clone(), self.text_pair.clone()) {
            (Some(first), Some(second)) => Some(Data::TextPairs([(first, second)].into())),
            (Some(text), None) => Some(Data::Texts([text].into())),
            (None, _) => self.input.as_ref().map(Data::from),
        }
    }

    /// From `flags` alone, beside `fixed` ones that the caller stands for.
    pub fn embedded(fixed: &[&str], flags: Vec<OsString>) -> anyhow::Result<Self> {
        Self::try_parse_from(["ufo-run"].iter().chain(fixed).map(OsString::from).chain(flags))
            .or_kind(ufo_io::ErrorKind::Input)
    }
}

#[derive(Args)]
#[group(requires = "remote")]
pub struct Security {
    /// Server: use TLS on a loopback address too; a client gives --fingerprint or --ca instead
    #[arg(long, conflicts_with = "connect")]
    pub tls: bool,

    /// Allow plain TCP beyond loopback, where others can then impersonate a party or alter answers
    #[arg(long, conflicts_with_all = ["tls", "cert", "key", "fingerprint", "ca", "client_ca"])]
    pub plain_tcp: bool,

    /// This party's certificate chain, as PEM
    #[arg(long, value_name = "FILE")]
    pub cert: Option<PathBuf>,

    /// Its private key; without --cert, a server makes both here on first use [default: the --cert
    /// file; for a server without one, beside the plan, ending in .key]
    #[arg(long, value_name = "FILE")]
    pub key: Option<PathBuf>,

    /// Client: trust the server that printed this fingerprint
    #[arg(long, value_name = "HEX", conflicts_with_all = ["listen", "ca"])]
    pub fingerprint: Option<Fingerprint>,

    /// Client: trust a server whose certificate these authorities signed
    #[arg(long, value_name = "FILE", conflicts_with = "listen")]
    pub ca: Option<PathBuf>,

    /// Server: require a client certificate that these authorities signed
    #[arg(long, value_name = "FILE", conflicts_with = "connect")]
    pub client_ca: Option<PathBuf>,

    /// The client's token, or all that the server accepts, one a line [default: $UFO_TOKEN, if set]
    #[arg(long, value_name = "FILE")]
    pub token_file: Option<PathBuf>,
}

#[derive(Args)]
#[group(requires = "remote")]
pub struct Limits {
    /// Server: connections at once, if memory allows; more are refused [default: 16]
    #[arg(long, value_name = "N", conflicts_with = "connect", value_parser = value_parser!(u16).range(1..))]
    pub max_clients: Option<u16>,

    /// Server: connections at once per token, certificate or address [default: three quarters of all]
    #[arg(long, value_name = "N", conflicts_with = "connect", value_parser = value_parser!(u16).range(1..))]
    pub max_per_client: Option<u16>,

    /// Server: inputs per connection [default: 1000000]
    #[arg(long, value_name = "N", conflicts_with = "connect")]
    #[arg(value_parser = value_parser!(u64).range(1..=1_000_000))]
    pub max_inputs: Option<u64>,

    /// Server: inferences per token, certificate or address; it may renew each hour or day of UTC
    #[arg(long, value_name = "N[/hour|/day]", conflicts_with = "connect", value_parser = quota)]
    pub max_queries: Option<(u64, Period)>,

    /// Server: where queries are counted, to outlast it or to be shared [default: $UFO_QUOTA_STORE, or its memory]
    #[arg(long, value_name = "FILE|redis://…", conflicts_with = "connect")]
    pub quota_store: Option<String>,

    /// Server: how long a library client may pause between steps, as for its user's input [default: 600]
    #[arg(long, value_name = "SECONDS", conflicts_with = "connect", value_parser = seconds)]
    pub idle_timeout: Option<Duration>,

    /// Client: the most that one inference may send under a downloaded plan [default: 10GB]
    #[arg(long, value_name = "SIZE", conflicts_with_all = ["listen", "plan"], value_parser = parse_bytes)]
    pub max_traffic: Option<u64>,

    /// Client: the most memory that a downloaded plan may need [default: 4GB]. Server: the memory for
    /// all connections [default: 80% of what is free]
    #[arg(long, value_name = "SIZE", value_parser = parse_bytes)]
    pub max_memory: Option<u64>,
}

#[derive(Args)]
#[group(skip)]
pub struct Service {
    /// Server: offer each NAME.bin in this folder; SIGHUP reads models, tokens and certificates again
    #[arg(long, value_name = "DIR", requires = "listen", conflicts_with_all = ["plan", "weights", "connect"])]
    pub models: Option<PathBuf>,

    /// Server: also serve this folder's static files on the --listen port, such as the browser's page
    #[arg(long, value_name = "DIR", requires = "listen", conflicts_with = "connect")]
    pub web: Option<PathBuf>,

    /// Server: other sites whose pages may connect, such as `https://example.org`
    #[arg(
        long,
        value_name = "URL,…",
        requires = "listen",
        conflicts_with = "connect",
        value_delimiter = ','
    )]
    pub allow_origin: Vec<Origin>,

    /// Server: answer /metrics, /healthz and /usage here, in plain HTTP and to anyone
    #[arg(long, value_name = "HOST:PORT", requires = "listen", conflicts_with = "connect", value_parser = address)]
    pub metrics: Option<String>,

    /// Server: the form of its log [default: text]
    #[arg(long, value_name = "FORM", requires = "listen", conflicts_with = "connect")]
    pub log: Option<Format>,

    /// Print what each client has used, from --quota-store; with --token-file, tokens go by their places
    #[arg(long, conflicts_with_all = ["plan", "data", "clear", "output", "stats"])]
    pub usage: bool,
}

/// A mistake in the call that clap cannot see. It ends the program with status 2.
#[derive(Debug)]
pub struct WrongCall(pub String);

impl fmt::Display for WrongCall {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(&self.0)
    }
}

impl std::error::Error for WrongCall {}

fn address(text: &str) -> anyhow::Result<String> {
    crate::net::address::host(text).map(|_| text.into())
}

fn quota(text: &str) -> Result<(u64, Period), &'static str> {
    let (count, period) = match text.split_once('/') {
        None => (text, Period::Never),
        Some((count, "hour")) => (count, Period::Hour),
        Some((count, "day")) => (count, Period::Day),
        Some(_) => return Err("a quota renews by the hour or the day, as in 1000/hour or 1000/day"),
    };
    let count = count.parse().ok().filter(|&count| count > 0);
    count.map(|count| (count, period)).ok_or("expected a number from 1 up, such as 1000 or 1000/day")
}

fn seconds(text: &str) -> Result<Duration, &'static str> {
    let seconds = text.parse().ok().filter(|seconds| (1e-3..=1e7).contains(seconds));
    seconds.map(Duration::from_secs_f64).ok_or("expected a number of seconds from 0.001 to 10000000")
}
