//! What one trial of a search leaves for the next: the float convolutions' results, their
//! histograms, and the first layers, as far as their widths stay the same.

use super::Site;
use super::builder::{Builder, Tensor};
use super::histogram::Histogram;
use super::widths::Width;
use anyhow::Result;
use std::collections::HashMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

/// The most elements of float results that are kept; the first layers get a quarter as many.
const MOST_ELEMENTS: usize = 1 << 27;

/// One node's values, per calibration input.
pub(super) type Floats = Arc<Vec<Vec<f32>>>;

/// The quantizer after some of the float graph's nodes.
#[derive(Clone)]
pub(super) struct State {
    pub builder: Builder,
    pub floats: Vec<Floats>,
    pub tensors: Vec<Option<Tensor>>,
    pub narrowed: HashMap<(usize, u32), Tensor>,
    pub sites: Vec<Site>,
}

pub struct Memo(Mutex<Kept>);

#[derive(Default)]
struct Kept {
    room: usize,
    floats: HashMap<usize, Floats>,
    histograms: HashMap<usize, Vec<Histogram>>,
    /// Per float node, all that the last trial's choices there depended on.
    choices: Vec<(Width, (u32, u32))>,
    /// Of that trial, each with the elements that it holds.
    states: Vec<(State, usize)>,
}

fn elements<T>(rows: &[Vec<T>]) -> usize {
    rows.iter().map(Vec::len).sum()
}

impl Memo {
    /// It takes no more than an eighth of the memory that is free.
    pub fn new() -> Self {
        let free =
            ufo_io::memory::available().map_or(usize::MAX, |bytes| bytes as usize / 8 / size_of::<f32>());
        Self(Mutex::new(Kept { room: free.min(MOST_ELEMENTS), ..Kept::default() }))
    }

    fn kept(&self) -> MutexGuard<'_, Kept> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(super) fn floats(&self, node: usize, compute: impl FnOnce() -> Result<Floats>) -> Result<Floats> {
        if let Some(floats) = self.kept().floats.get(&node) {
            return Ok(Arc::clone(floats));
        }
        let (floats, mut kept) = (compute()?, self.kept());
        if kept.floats.values().chain([&floats]).map(|floats| elements(floats)).sum::<usize>() <= kept.room {
            kept.floats.insert(node, Arc::clone(&floats));
        }
        Ok(floats)
    }

    pub(super) fn histograms(
        &self,
        product: usize,
        compute: impl FnOnce() -> Vec<Histogram>,
    ) -> Vec<Histogram> {
        let known = self.kept().histograms.remove(&product).unwrap_or_else(compute);
        self.kept().histograms.insert(product, known.clone());
        known
    }

    /// Starts a trial, from the last state that its choices leave as it was.
    pub(super) fn resume(&self, widths: &[Width], demands: &[(u32, u32)]) -> Option<State> {
        let (mut kept, choices) =
            (self.kept(), Vec::from_iter(widths.iter().copied().zip(demands.iter().copied())));
        let same = kept.choices.iter().zip(&choices).take_while(|(old, new)| old == new).count();
        kept.choices = choices;
        kept.states.retain(|(state, _)| state.floats.len() <= same);
        kept.states.last().map(|(state, _)| state.clone())
    }

    /// Keeps the `state` with these values, if there is room.
    pub(super) fn keep(
        &self,
        (floats, tensors): (&[Floats], &[Option<Tensor>]),
        weights: usize,
        state: impl FnOnce() -> State,
    ) {
        let integers = tensors.iter().flatten().map(|tensor| elements(&tensor.data));
        let (size, mut kept) = (
            weights + integers.chain(floats.iter().map(|floats| elements(floats))).sum::<usize>(),
            self.kept(),
        );
        if size + kept.states.iter().map(|state| state.1).sum::<usize>() <= kept.room / 4 {
            kept.states.push((state(), size));
        }
    }
}
