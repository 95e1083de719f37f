//! A normalizer that cannot make a text much longer. Unchecked, each of its steps could multiply the last one's result.

use anyhow::{Result, ensure};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use tokenizers::{NormalizedString, Normalizer, NormalizerWrapper};

/// Unicode's own normal forms make a text at most 11 times as long.
const MAX_GROWTH: usize = 12;
/// Room for a prefix.
const SLACK_BYTES: usize = 16;
const MAX_BYTES: usize = 128 << 10;

pub struct Bounded<'a> {
    normalizer: Option<&'a NormalizerWrapper>,
    /// The library ignores a normalizer's errors.
    has_failed: AtomicBool,
}

impl<'a> Bounded<'a> {
    pub fn new(normalizer: Option<&'a NormalizerWrapper>) -> Self {
        Self { normalizer, has_failed: AtomicBool::new(false) }
    }

    pub fn apply(&self, text: &str) -> Result<String> {
        let mut text = NormalizedString::from(text);
        self.normalize(&mut text).ok();
        self.check().map(|()| text.get().into())
    }

    /// Fails if any text so far grew too much.
    pub fn check(&self) -> Result<()> {
        ensure!(
            !self.has_failed.load(Relaxed),
            "its normalizer makes a text over {MAX_GROWTH} times as long"
        );
        Ok(())
    }
}

impl Normalizer for Bounded<'_> {
    fn normalize(&self, text: &mut NormalizedString) -> tokenizers::Result<()> {
        let limit = (MAX_GROWTH * text.len() + SLACK_BYTES).min(MAX_BYTES);
        if !self.normalizer.is_none_or(|normalizer| stays_within(limit, normalizer, text)) {
            self.has_failed.store(true, Relaxed);
            *text = NormalizedString::default();
        }
        Ok(())
    }
}

fn stays_within(limit: usize, step: &NormalizerWrapper, text: &mut NormalizedString) -> bool {
    match step {
        NormalizerWrapper::Sequence(steps) => {
            steps.as_ref().iter().all(|step| stays_within(limit, step, text))
        }
        _ => step.normalize(text).is_ok() && text.len() <= limit,
    }
}
