//! What the user can ask of the compiler.

mod training;

pub use training::Training;

use crate::progress::Progress;
use clap::builder::ArgPredicate;
use clap::{Args, ValueEnum, value_parser};
use std::fmt;
use std::path::PathBuf;
use ufo_io::size::parse_bytes;
use ufo_ir::{Data, Network};

/// The options of `ufoc`. The default needs no data.
#[derive(Args, Clone, Debug)]
#[non_exhaustive]
pub struct Options {
    /// Sample inputs; a few hundred are drawn from it
    #[arg(long, value_name = "DATA", help_heading = "Data")]
    pub calib: Option<PathBuf>,
    /// Takes the place of `calib`.
    #[arg(skip)]
    pub calib_data: Option<Data>,
    /// A pixel means (pixel - mean)/std; one value serves all channels [default: 0]
    #[arg(
        long,
        value_name = "A,B,C",
        value_delimiter = ',',
        value_parser = mean,
        allow_hyphen_values = true,
        help_heading = "Data"
    )]
    pub mean: Vec<f32>,
    /// See --mean [default: 1]
    #[arg(
        long,
        value_name = "A,B,C",
        value_delimiter = ',',
        value_parser = deviation,
        allow_hyphen_values = true,
        help_heading = "Data"
    )]
    pub std: Vec<f32>,
    /// What a pixel is before --mean and --std [default: unit with either; else what the model shows]
    #[arg(long, value_enum, help_heading = "Data")]
    pub pixels: Option<Pixels>,
    /// The model takes blue first
    #[arg(long, help_heading = "Data")]
    pub bgr: bool,
    /// Scale a picture's short side to this before cropping its centre
    #[arg(long, value_name = "N", value_parser = value_parser!(u32).range(1..), help_heading = "Data")]
    pub resize: Option<u32>,
    /// Class names, one a line [default: the subfolders of --calib]
    #[arg(long, value_name = "FILE", help_heading = "Data")]
    pub labels: Option<PathBuf>,
    /// Takes the place of `labels`.
    #[arg(skip)]
    pub label_names: Vec<String>,
    /// The plan carries this public tokenizer, and takes text
    #[arg(long, value_name = "tokenizer.json", help_heading = "Data")]
    pub tokenizer: Option<PathBuf>,
    /// What such a file would hold. Takes the place of `tokenizer`.
    #[arg(skip)]
    pub tokenizer_json: Option<String>,
    /// The padded lengths that the plan can run at, for a model with a free length [default with --tokenizer: 32,128]
    #[arg(long, value_name = "32,128", value_delimiter = ',', help_heading = "Data")]
    pub lengths: Vec<usize>,
    /// Fixes the symbolic dimensions of each input that has any.
    #[arg(skip)]
    pub input_shape: Option<Vec<usize>>,
    /// Fixes symbolic dimensions; with several inputs, repeat it with their names
    #[arg(long = "input-shape", value_name = "[NAME=]1,3,H,W", value_parser = input_shape, help_heading = "Data")]
    pub input_shapes: Vec<(Option<String>, Vec<usize>)>,
    /// These nodes, and all that they depend on, are public and run on the client
    #[arg(long, value_name = "NODE", value_delimiter = ',', help_heading = "Data")]
    pub public_until: Vec<String>,
    /// The range of inputs [default: that of pixels or of --calib, else -4,4]
    #[arg(long, value_name = "LO,HI", value_parser = input_range, allow_hyphen_values = true, help_heading = "Data")]
    pub input_range: Option<(f32, f32)>,

    /// For all linear layers; the first and last get at least 8
    #[arg(long, value_name = "N", value_parser = value_parser!(u32).range(2..=12), help_heading = "Widths")]
    pub weight_bits: Option<u32>,
    /// For the inputs of linear layers; the first and last get at least 8
    #[arg(long, value_name = "N", value_parser = value_parser!(u32).range(2..=12), help_heading = "Widths")]
    pub act_bits: Option<u32>,
    /// For skip connections [default: --act-bits, but at least 8 if that is under 6 or with --linear ot]
    #[arg(long, value_name = "N", value_parser = value_parser!(u32).range(2..=12), help_heading = "Widths")]
    pub residual_bits: Option<u32>,

    /// The most accurate plan whose first inference sends at most this much; excludes --max-drop
    #[arg(long, value_name = "60MB", value_parser = parse_bytes, conflicts_with = "max_drop", help_heading = "Widths")]
    pub budget: Option<u64>,
    /// The cheapest plan that loses at most this much top-1 [default with --calib: 0.5]
    #[arg(long, value_name = "POINTS", value_parser = points, requires = "calib", help_heading = "Widths")]
    pub max_drop: Option<f64>,
    /// How --budget and --max-drop estimate what a layer's rounding costs
    #[arg(long, value_enum, default_value_t = Estimator::GaussNewton, help_heading = "Widths")]
    pub sensitivity: Estimator,

    /// What to tune protocols for: lan (3000,0.3), wan (100,40) or MBIT,RTT_MS
    #[arg(long, value_name = "NETWORK", default_value = "lan", help_heading = "Protocols")]
    pub network: Network,
    /// The back end of linear layers
    #[arg(long, value_enum, default_value_t = Backend::Auto, help_heading = "Protocols")]
    #[arg(default_value_if("digit_bits", ArgPredicate::IsPresent, "ot"))]
    pub linear: Backend,
    /// Fixes the OT digit width, and makes ot the default; 1 is the paper's protocol
    #[arg(long, value_name = "K", value_parser = value_parser!(u32).range(1..=8), help_heading = "Protocols")]
    pub digit_bits: Option<u32>,
    /// Optimizations to leave out
    #[arg(long, value_enum, value_name = "PASS", value_delimiter = ',', help_heading = "Protocols")]
    pub disable: Vec<Pass>,
    /// What the client learns
    #[arg(long, value_enum, default_value_t = Reveal::Output, help_heading = "Protocols")]
    pub reveal: Reveal,
    /// Say with each answer if its input is far outside --calib [default: on, unless outputs are only indices]
    #[arg(long, value_enum, value_name = "on|off", hide_possible_values = true, help_heading = "Protocols")]
    pub range_flag: Option<Switch>,

    #[command(flatten)]
    pub training: Training,

    /// For the compiler's sampling; the same inputs give the same files
    #[arg(long, value_name = "N", default_value_t = 0)]
    pub seed: u64,
    /// Fail on any warning, and write nothing
    #[arg(long)]
    pub strict: bool,
    /// Do not compare the imported model with tract's run of it
    #[arg(long)]
    pub no_import_check: bool,
    /// A clone of it follows the compilation, or stops it.
    #[arg(skip)]
    pub progress: Progress,
}

impl Default for Options {
    fn default() -> Self {
        let matches = Self::augment_args(clap::Command::new("ufoc")).get_matches_from(["ufoc"]);
        clap::FromArgMatches::from_arg_matches(&matches).expect("every option has a default")
    }
}

impl Options {
    pub(crate) fn runs(&self, pass: Pass) -> bool {
        !self.disable.contains(&pass)
    }

    /// The limits that the command line enforces, for callers of the library.
    pub(crate) fn check(&self) -> anyhow::Result<()> {
        let widths = [self.weight_bits, self.act_bits, self.residual_bits];
        anyhow::ensure!(
            widths.iter().flatten().all(|bits| (2..=12).contains(bits)),
            "widths must be 2 to 12 bits"
        );
        anyhow::ensure!(
            self.max_drop.is_none_or(is_tolerance),
            "the drop must be more than 0 and at most 100 points"
        );
        anyhow::ensure!(
            self.digit_bits.is_none_or(|bits| (1..=8).contains(&bits)),
            "digits must have 1 to 8 bits"
        );
        anyhow::ensure!(
            self.input_range.is_none_or(is_range),
            "the input range must be finite, and LO below HI"
        );
        let has_data = self.completed().calib_data.is_some();
        anyhow::ensure!(
            has_data || self.range_flag != Some(Switch::On),
            "--range-flag on needs --calib, to see what is ordinary"
        );
        self.training.check()
    }

    /// The skips' width, where activations have `act_bits`. At the same width a skip shares the
    /// main branch's conversion, which is most of its cost unless linear layers use OT.
    pub(crate) fn skip_bits(&self, act_bits: u32) -> u32 {
        let shares = self.linear != Backend::Ot && act_bits >= 6;
        self.residual_bits.unwrap_or(if shares { act_bits } else { act_bits.max(8) })
    }

    pub(crate) fn fixes_widths(&self) -> bool {
        self.weight_bits.or(self.act_bits).or(self.residual_bits).is_some()
    }

    /// Whether widths may be searched for.
    pub(crate) fn searches(&self) -> bool {
        self.budget.is_some() || self.max_drop.is_some() || self.calib_data.is_some() && !self.fixes_widths()
    }

    pub(crate) fn normalizes(&self) -> bool {
        !self.mean.is_empty() || !self.std.is_empty()
    }

    /// Turns paths into data. Fine-tuning data also calibrates, where nothing else does.
    pub(crate) fn completed(&self) -> Self {
        let given =
            |data: &Option<Data>, path: &Option<PathBuf>| data.clone().or(path.clone().map(Data::Path));
        let mut options = self.clone();
        options.training.finetune_data = given(&self.training.finetune_data, &self.training.finetune);
        options.calib_data = given(&self.calib_data, &self.calib).or(options.training.finetune_data.clone());
        options
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
#[non_exhaustive]
pub enum Switch {
    On,
    Off,
}

/// What a pixel is before it is normalized.
#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
#[non_exhaustive]
pub enum Pixels {
    /// 0 to 1
    Unit,
    /// The stored integer: 0 to 255, or more in a 16-bit picture
    Raw,
}

/// An optimization that can be switched off.
#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
#[non_exhaustive]
pub enum Pass {
    Winograd,
    Fuse,
    Residual,
    Msb,
    Reweight,
    /// The client's part of the model
    Prefix,
}

impl fmt::Display for Pass {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.pad(self.to_possible_value().as_ref().map_or("", |value| value.get_name()))
    }
}

/// An estimate of what a layer's rounding costs.
#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
#[non_exhaustive]
pub enum Estimator {
    /// The layer's real rounding errors, weighed by the Gauss-Newton Hessian
    GaussNewton,
    /// The paper's: the average Hessian trace times the squared rounding error
    HessianTrace,
}

/// How linear layers are computed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
#[non_exhaustive]
pub enum Backend {
    Ot,
    Lattice,
    Auto,
}

/// What the client learns.
#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
#[non_exhaustive]
pub enum Reveal {
    Output,
    Label,
}

fn input_shape(text: &str) -> Result<(Option<String>, Vec<usize>), &'static str> {
    let (name, sizes) =
        text.rsplit_once('=').map_or((None, text), |(name, sizes)| (Some(name.to_owned()), sizes));
    let sizes = sizes.split(',').map(|size| size.trim().parse()).collect::<Result<_, _>>();
    Ok((
        name,
        sizes.map_err(
            |_| "expected whole numbers with commas between them, such as 1,3,224,224 or ids=1,128",
        )?,
    ))
}

fn mean(text: &str) -> Result<f32, &'static str> {
    let mean = text.trim().parse().ok().filter(|mean: &f32| mean.is_finite());
    mean.ok_or("expected numbers with commas and nothing else between them, such as .485,.456,.406")
}

fn deviation(text: &str) -> Result<f32, &'static str> {
    Some(mean(text)?).filter(|&deviation| deviation > 0.0).ok_or("expected numbers above 0")
}

fn points(text: &str) -> Result<f64, &'static str> {
    text.parse()
        .ok()
        .filter(|&points| is_tolerance(points))
        .ok_or("expected more than 0 and at most 100 points, such as 0.5")
}

fn is_tolerance(points: f64) -> bool {
    points > 0.0 && points <= 100.0
}

fn is_range((low, high): (f32, f32)) -> bool {
    low < high && (high - low).is_normal()
}

fn input_range(text: &str) -> Result<(f32, f32), &'static str> {
    let bounds =
        text.split_once(',').and_then(|(low, high)| low.trim().parse().ok().zip(high.trim().parse().ok()));
    bounds
        .filter(|&range| is_range(range))
        .ok_or("expected two finite numbers, the lower first, such as -1,1")
}
