//! What the user can ask of fine-tuning.

use anyhow::{Context, Result, ensure};
use clap::{Args, value_parser};
use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use ufo_io::atomic;
use ufo_ir::Data;

const MOST_EPOCHS: u32 = 100_000;

/// The options of fine-tuning.
#[derive(Args, Clone, Debug)]
#[non_exhaustive]
pub struct Training {
    /// Train the quantized network on these inputs to follow the float model; calibrates too, without --calib
    #[arg(long, value_name = "DATA", help_heading = "Fine-tuning")]
    pub finetune: Option<PathBuf>,
    /// Takes the place of `finetune`.
    #[arg(skip)]
    pub finetune_data: Option<Data>,
    /// Passes over that data
    #[arg(
        long,
        value_name = "N",
        default_value_t = 4,
        value_parser = value_parser!(u32).range(1..=i64::from(MOST_EPOCHS)),
        requires = "finetune",
        help_heading = "Fine-tuning"
    )]
    pub epochs: u32,
    /// Do not shift and flip pictures
    #[arg(long, requires = "finetune", help_heading = "Fine-tuning")]
    pub no_augment: bool,
    /// Where progress is saved, and resumed from. Without one, an interrupted run starts over.
    #[arg(skip)]
    pub checkpoint: Option<PathBuf>,
}

impl Training {
    /// Keeps the checkpoint, if there is to be any training, beside the plan at `plan`.
    pub fn checkpoint_beside(&mut self, plan: &Path) {
        let trains = self.finetune.is_some() || self.finetune_data.is_some();
        self.checkpoint = trains.then(|| plan.with_added_extension("checkpoint"));
    }

    /// For when the plan is safely written.
    pub fn remove_checkpoint(&self) -> Result<()> {
        let Some(path) = &self.checkpoint else { return Ok(()) };
        match std::fs::remove_file(path) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
            removed => removed.with_context(|| format!("cannot remove the checkpoint {}", path.display())),
        }
    }

    pub(crate) fn check(&self) -> Result<()> {
        ensure!((1..=MOST_EPOCHS).contains(&self.epochs), "there must be 1 to {MOST_EPOCHS} epochs");
        self.checkpoint.iter().try_for_each(|path| atomic::check_writable(path))
    }
}
