//! Randomness that a test chooses. Outside tests this module does not exist.

use rand::rngs::ChaCha8Rng;
use rand::{Rng, SeedableRng};
use std::cell::RefCell;
use std::future::poll_fn;
use std::pin::pin;

/// Fills a request for randomness.
pub type Source = Box<dyn FnMut(&mut [u8])>;

thread_local! {
    static CURRENT: RefCell<Option<Source>> = const { RefCell::new(None) };
}

/// Whether the future that is being polled has a source of its own, which then fills `bytes`.
pub fn fill(bytes: &mut [u8]) -> bool {
    CURRENT.with_borrow_mut(|source| source.as_mut().map(|source| source(bytes)).is_some())
}

pub fn from_seed(seed: u64) -> Source {
    let mut generator = ChaCha8Rng::seed_from_u64(seed);
    Box::new(move |bytes| generator.fill_bytes(bytes))
}

/// The same byte, every time.
pub fn constant(byte: u8) -> Source {
    Box::new(move |bytes| bytes.fill(byte))
}

/// Runs `party` with all its randomness from `source`.
pub async fn with<R>(source: Source, party: impl Future<Output = R>) -> R {
    let (mut source, mut party) = (Some(source), pin!(party));
    poll_fn(|context| {
        CURRENT.set(source.take());
        let progress = party.as_mut().poll(context);
        source = CURRENT.take();
        progress
    })
    .await
}
