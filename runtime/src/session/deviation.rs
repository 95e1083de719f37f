//! A failed check is final. A server that cheats passes a check only by a guess, so it must get no second one.

use anyhow::Result;
use ufo_io::ErrorKind;

/// The first failed check, if there has been one.
#[derive(Default)]
pub struct Deviation(Option<String>);

impl Deviation {
    pub fn note<T>(&mut self, outcome: &Result<T>) {
        if let Err(error) = outcome
            && ErrorKind::of(error) == ErrorKind::Deviated
        {
            self.0.get_or_insert_with(|| format!("{error:#}"));
        }
    }

    /// Fails as that check did.
    pub fn check(&self) -> Result<()> {
        self.0.as_ref().map_or(Ok(()), |message| Err(ErrorKind::Deviated.says(message).into()))
    }
}
