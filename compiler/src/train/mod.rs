//! Quantization-aware training: the integer network itself learns to follow the float model.
//!
//! The program's shape, shifts and codebooks stay as they are and no ring grows, so a plan that
//! fitted its budget still does. docs/internals/finetuning.md describes the method.

mod adam;
mod augment;
mod best;
mod checkpoint;
mod data;
mod kernel;
mod lanes;
mod latents;
mod layer;
mod objective;
mod parameters;
mod ranges;
mod student;
mod teacher;
#[cfg(test)]
mod tests;
mod trainer;

pub use data::TrainingData;

use crate::options::Training;
use crate::progress::{Progress, Step};
use crate::quantize::{Latent, Quantized};
use anyhow::Result;
use checkpoint::{Checkpoint, Found};
use data::BATCH;
use std::time::{Duration, Instant};
use trainer::{Trainer, Validation};
use ufo_io::Note;

/// The most work that an interruption loses.
const CHECKPOINT_INTERVAL: Duration = Duration::from_secs(20);

/// Trains `start`, and returns it unchanged if no epoch made it better on the held-out rows.
pub fn finetune(
    data: &TrainingData,
    (start, latents): (Quantized, Vec<Latent>),
    options: &Training,
    notes: &mut Vec<Note>,
) -> Result<Quantized> {
    let fingerprint = data.fingerprint(&start)?;
    let checkpoint = options.checkpoint.as_deref().map(|path| Checkpoint { path, fingerprint });
    let mut trainer = Trainer::new(data, &start, &latents)?;
    let before = trainer.initial;
    data.progress.say(Note::info(format!(
        "fine-tuning on {} inputs; on {} held-out ones{} it starts at {before}",
        data.training.len(),
        data.held_out.len(),
        if data.labelled { "" } else { ", against the float model," }
    )));
    let first_step =
        checkpoint.as_ref().map_or(Ok(0), |checkpoint| resume(&mut trainer, checkpoint, &data.progress))?;
    let after = run(data, &mut trainer, first_step, checkpoint.as_ref())?;
    let Some((epoch, network)) = trainer.into_best() else {
        notes.push(Note::warning(format!(
            "fine-tuning went from {before} to {after} on held-out inputs, so the plan keeps the \
             weights from before it; more data or more --epochs may help"
        )));
        return Ok(start);
    };
    if epoch < data.epochs {
        notes.push(Note::info(format!(
            "the plan has the weights after epoch {epoch}, the best on held-out inputs"
        )));
    }
    ranges::prove(network)
}

/// Returns the number of steps that are already taken.
fn resume(trainer: &mut Trainer, checkpoint: &Checkpoint, progress: &Progress) -> Result<usize> {
    let path = checkpoint.path.display();
    match checkpoint.restore(&mut trainer.state())? {
        Found::Nothing => (),
        Found::Unusable => {
            progress.say(Note::warning(format!(
                "{path} is damaged, or is for another model, data or options; starting over"
            )));
        }
        Found::Steps(steps) => {
            progress.say(Note::info(format!("resuming from {path}, after {} inputs", steps * BATCH)));
            trainer.parameters.write(&mut trainer.network);
            return Ok(steps);
        }
    }
    Ok(0)
}

/// Takes the steps from `first_step` on, and returns the last validation.
fn run(
    data: &TrainingData,
    trainer: &mut Trainer,
    first_step: usize,
    checkpoint: Option<&Checkpoint>,
) -> Result<Validation> {
    let (length, mut saved, mut validation) = (data.steps_per_epoch(), Instant::now(), None);
    for epoch in first_step / length..data.epochs {
        let (name, began) = (format!("epoch {}/{}", epoch + 1, data.epochs), Instant::now());
        let steps = first_step.max(epoch * length)..(epoch + 1) * length;
        data.progress.begin(Step::Epoch, steps.len());
        for step in steps.clone() {
            data.progress.advance()?;
            trainer.step(step)?;
            // Validated before it is saved, so that a resumed run misses no epoch's result.
            let ends = step + 1 == steps.end;
            if ends {
                validation = Some(trainer.end_epoch(epoch + 1)?);
            }
            if let Some(checkpoint) = checkpoint.filter(|_| ends || saved.elapsed() >= CHECKPOINT_INTERVAL) {
                checkpoint.save(step + 1, &trainer.state())?;
                saved = Instant::now();
            }
        }
        let speed = (steps.len() * BATCH) as f64 / began.elapsed().as_secs_f64();

        validation.inspect(|reached| {
            data.progress.say(Note::info(format!("{name}: {reached}, {speed:.0} inputs a second")))
        });
    }
    validation.map_or_else(|| trainer.validate(), Ok)
}
