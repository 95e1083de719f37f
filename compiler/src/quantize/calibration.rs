//! Runs the float graph on the calibration inputs, one node at a time.

use super::histogram::Histogram;
use crate::calibrate::samples::Samples;
use crate::frontend::float::Graph;
use anyhow::{Result, ensure};
use rayon::prelude::*;
use std::collections::HashMap;
use std::ops::Index;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

/// One node's values, a row per calibration input.
type Rows = Arc<Vec<Vec<f32>>>;

/// The values of the float nodes so far, indexed by node.
#[derive(Clone, Default)]
pub struct FloatValues(Vec<Rows>);

impl FloatValues {
    /// The number of nodes that have been computed.
    pub fn len(&self) -> usize {
        self.0.len()
    }

    /// The number of floats that are held.
    pub fn elements(&self) -> usize {
        self.0.iter().map(|rows| elements(rows)).sum()
    }

    pub fn compute_next(
        &mut self,
        graph: &Graph,
        samples: &Samples,
        cache: Option<&FloatCache>,
    ) -> Result<()> {
        let index = self.len();
        // Only convolutions take long enough to be worth their memory.
        let rows = match cache.filter(|_| graph.product(index).is_some()) {
            Some(cache) => cache.values(index, || self.compute(graph, samples, index))?,
            None => self.compute(graph, samples, index)?,
        };
        self.0.push(rows);
        Ok(())
    }

    /// Frees the values of a node that nothing will read again.
    pub fn release(&mut self, node: usize) {
        self.0[node] = Rows::default();
    }

    fn compute(&self, graph: &Graph, samples: &Samples, index: usize) -> Result<Rows> {
        let (node, (low, high)) = (&graph.nodes[index], samples.range);
        let of_input = |(row, input): (usize, &Vec<f32>)| {
            let operands: Vec<_> =
                node.inputs.iter().map(|&at| (graph.nodes[at].shape, &self[at][row][..])).collect();
            let values = if index == 0 && graph.client.is_some() {
                input.clone()
            } else if index == 0 {
                input.iter().map(|x| x.clamp(low, high)).collect()
            } else {
                node.op.apply(&operands, node.shape)
            };
            // Unlike `all`, a fold is vectorized.
            ensure!(
                values.iter().fold(true, |finite, x| finite & (x.abs() < 1e15)),
                "the float model overflows or gives NaN at {:?}; check --mean, --std and --input-range",
                node.name
            );
            Ok(values)
        };
        samples.calibration.par_iter().enumerate().map(of_input).collect::<Result<_>>().map(Arc::new)
    }
}

impl Index<usize> for FloatValues {
    type Output = [Vec<f32>];

    fn index(&self, node: usize) -> &Self::Output {
        &self.0[node]
    }
}

pub fn elements<T>(rows: &[Vec<T>]) -> usize {
    rows.iter().map(Vec::len).sum()
}

/// The convolutions' float values and histograms, which are the same at any widths.
pub struct FloatCache {
    /// The most floats to hold.
    capacity: usize,
    values: Mutex<HashMap<usize, Rows>>,
    histograms: Mutex<HashMap<usize, Vec<Histogram>>>,
}

impl FloatCache {
    pub fn new(capacity: usize) -> Self {
        Self { capacity, values: Mutex::default(), histograms: Mutex::default() }
    }

    fn values(&self, node: usize, compute: impl FnOnce() -> Result<Rows>) -> Result<Rows> {
        if let Some(rows) = lock(&self.values).get(&node) {
            return Ok(Arc::clone(rows));
        }
        let rows = compute()?;
        let mut cached = lock(&self.values);
        if cached.values().chain([&rows]).map(|rows| elements(rows)).sum::<usize>() <= self.capacity {
            cached.insert(node, Arc::clone(&rows));
        }
        Ok(rows)
    }

    /// Those of the layer that holds the convolution `node`.
    pub fn histograms(&self, node: usize, compute: impl FnOnce() -> Vec<Histogram>) -> Vec<Histogram> {
        let cached = lock(&self.histograms).remove(&node);
        let histograms = cached.unwrap_or_else(compute);
        lock(&self.histograms).insert(node, histograms.clone());
        histograms
    }
}

pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
