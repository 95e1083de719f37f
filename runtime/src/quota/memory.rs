//! Counts that end with the process.

use super::count::{Backend, Change, Count};
use anyhow::Result;
use std::collections::HashMap;
use std::sync::{Mutex, PoisonError};

#[derive(Default)]
pub struct Memory(Mutex<HashMap<String, Count>>);

impl Backend for Memory {
    fn change(&self, key: &str, change: Change, _: Option<u64>) -> Result<(Count, bool)> {
        let mut counts = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        let (count, is_granted) = counts.remove(key).unwrap_or_default().after(change);
        counts.extend((count.used > 0 || count.window > 0).then(|| (key.into(), count)));
        Ok((count, is_granted))
    }

    fn counts(&self) -> Result<Vec<(String, Count)>> {
        Ok(self.0.lock().unwrap_or_else(PoisonError::into_inner).clone().into_iter().collect())
    }
}

#[test]
fn it_keeps_the_rules() {
    super::count::keeps_the_rules(&Memory::default());
}
