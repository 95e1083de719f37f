//! What one trial of a search leaves for the next: the float graph's values, and the first layers
//! of the integer graph, as far as their widths stay the same.

use super::calibration::{FloatCache, FloatValues, lock};
use super::integer_graph::IntegerGraph;
use super::widths::{ReadBits, Width};
use std::sync::Mutex;

/// The most floats that are cached. Snapshots may hold a quarter as many numbers.
const MOST_ELEMENTS: usize = 1 << 27;
/// Each snapshot copies the graph so far, so one for every layer would take quadratic time.
const MOST_SNAPSHOTS: usize = 128;

pub struct TrialCache {
    pub(super) floats: FloatCache,
    pub(super) snapshots: Snapshots,
}

impl TrialCache {
    /// The floats take no more than an eighth of the memory that is free.
    pub fn new() -> Self {
        let free =
            ufo_io::memory::available().map_or(usize::MAX, |bytes| bytes as usize / 8 / size_of::<f32>());
        let capacity = free.min(MOST_ELEMENTS);
        let snapshots = Snapshots { capacity: capacity / 4, last_trial: Mutex::default() };
        Self { floats: FloatCache::new(capacity), snapshots }
    }
}

/// Both graphs after some of the float graph's nodes.
#[derive(Clone, Default)]
pub struct Snapshot {
    pub floats: FloatValues,
    pub integers: IntegerGraph,
}

pub struct Snapshots {
    /// The most numbers to hold.
    capacity: usize,
    last_trial: Mutex<Trial>,
}

#[derive(Default)]
struct Trial {
    /// Per float node, all that its quantization depended on.
    widths: Vec<(Width, ReadBits)>,
    snapshots: Vec<Snapshot>,
}

impl Snapshots {
    /// Starts a trial, from the last snapshot that these widths would give again.
    pub fn resume(&self, widths: &[Width], read_bits: &[ReadBits]) -> Option<Snapshot> {
        let mut trial = lock(&self.last_trial);
        let widths = Vec::from_iter(widths.iter().copied().zip(read_bits.iter().copied()));
        let unchanged = trial.widths.iter().zip(&widths).take_while(|(old, new)| old == new).count();
        trial.widths = widths;
        trial.snapshots.retain(|snapshot| snapshot.floats.len() <= unchanged);
        trial.snapshots.last().cloned()
    }

    /// Takes a snapshot, if there is room and the last is far enough back.
    pub fn keep(&self, floats: &FloatValues, integers: &IntegerGraph) {
        let mut trial = lock(&self.last_trial);
        let last = trial.snapshots.last().map_or(0, |kept| kept.floats.len());
        if floats.len() - last < trial.widths.len() / MOST_SNAPSHOTS {
            return;
        }
        let held: usize =
            trial.snapshots.iter().map(|kept| kept.floats.elements() + kept.integers.elements()).sum();
        if held + floats.elements() + integers.elements() <= self.capacity {
            trial.snapshots.push(Snapshot { floats: floats.clone(), integers: integers.clone() });
        }
    }
}
