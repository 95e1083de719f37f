//! What a run trains on: its rows, their order and their augmentation.
//!
//! All of it follows from the seed and the number of the step, so a run can resume anywhere.

use super::augment::Augmentation;
use super::checkpoint::{digest, digest_floats};
use super::lanes::{LANES, interleave};
use crate::calibrate::Task;
use crate::calibrate::samples;
use crate::frontend::float::{Graph, Op};
use crate::progress::{Progress, Step};
use crate::quantize::Job;
use crate::quantize::Quantized;
use anyhow::{Result, ensure};
use rand::seq::SliceRandom;
use rand::{SeedableRng, rngs::StdRng};
use rayon::prelude::*;
use std::collections::{HashMap, HashSet};
use ufo_io::Note;
use ufo_io::data::Dataset;

pub const BATCH: usize = 32;
/// One row in this many is held out, up to a limit.
const HELD_OUT_DIVISOR: usize = 5;
const MOST_HELD_OUT: usize = 1000;
/// At most one row in this many is left to the report on the finished plan.
const REPORTED_DIVISOR: usize = 10;
/// One batch, and its share to hold out.
const FEWEST_ROWS: usize = BATCH * HELD_OUT_DIVISOR / (HELD_OUT_DIVISOR - 1);

pub struct TrainingData<'a> {
    pub graph: &'a Graph,
    source: Source<'a>,
    pub training: Vec<usize>,
    /// They choose the epoch.
    pub held_out: Vec<usize>,
    /// How many of the rows that calibration held out, counted from the first, are in neither of the above.
    pub untouched_rows: usize,
    /// Whether the first output is one score per class.
    pub classifies: bool,
    /// Whether the data's labels are those classes.
    pub labelled: bool,
    augmentation: Option<Augmentation>,
    pub epochs: usize,
    pub progress: Progress,
    seed: u64,
}

enum Source<'a> {
    Calibration(&'a Dataset),
    Own(Box<Dataset>),
}

impl Source<'_> {
    fn data(&self) -> &Dataset {
        match self {
            Self::Calibration(data) => data,
            Self::Own(data) => data,
        }
    }
}

impl<'a> TrainingData<'a> {
    /// `None` unless the options ask for fine-tuning.
    pub fn open(job: Job<'a>, notes: &mut Vec<Note>) -> Result<Option<Self>> {
        let (Job { graph, task, options, .. }, Some(given)) = (job, &job.options.training.finetune_data)
        else {
            return Ok(None);
        };
        let (source, mut training) = shuffled_rows(job, given, notes)?;
        let data = source.data();
        ensure!(
            data.len() >= FEWEST_ROWS,
            "{given} has {} inputs, too few to train on and to judge the result by; give --finetune at least \
             {FEWEST_ROWS}, and thousands if you can",
            data.len()
        );
        let untouched_rows = spare_reported_rows(job, data, &mut training)?;
        let count = (data.len() / HELD_OUT_DIVISOR).min(MOST_HELD_OUT) / LANES * LANES;
        let held_out = training.drain(..count).collect();

        let labelled = Task::has_classes(graph, data);
        let classifies = labelled || task == Task::Classes;
        let augmentation =
            Augmentation::new(&graph.input).filter(|_| data.is_pixels() && !options.training.no_augment);
        let (epochs, seed) = (options.training.epochs as usize, options.seed);
        Ok(Some(Self {
            graph,
            source,
            training,
            held_out,
            untouched_rows,
            classifies,
            labelled,
            augmentation,
            epochs,
            seed,
            progress: options.progress.clone(),
        }))
    }

    pub fn steps_per_epoch(&self) -> usize {
        self.training.len().div_ceil(BATCH)
    }

    pub fn steps(&self) -> usize {
        self.epochs * self.steps_per_epoch()
    }

    /// The rows of a step. An epoch's last batch is filled up from its first.
    pub fn batch(&self, step: usize) -> Vec<usize> {
        let mut order = self.training.clone();
        order.shuffle(&mut self.rng("shuffling", [step / self.steps_per_epoch(), 0]));
        (0..BATCH).map(|at| order[(step % self.steps_per_epoch() * BATCH + at) % order.len()]).collect()
    }

    /// These rows, interleaved. With a `variant` they are augmented, the same way for the same one.
    pub fn inputs(&self, rows: &[usize; LANES], variant: Option<[usize; 2]>) -> Result<Vec<f32>> {
        let mut varying = self.augmentation.zip(variant.map(|variant| self.rng("varying", variant)));
        let mut lanes: [Vec<f32>; LANES] = Default::default();
        for (lane, &row) in lanes.iter_mut().zip(rows) {
            *lane = self.source.data().row(row)?;
            if let Some((augmentation, rng)) = &mut varying {
                *lane = augmentation.vary(lane, rng);
            }
            self.graph.input.units.standardize(lane);
        }
        Ok(interleave(&lanes))
    }

    pub fn label(&self, row: usize) -> Option<usize> {
        self.source.data().labels().filter(|_| self.labelled).map(|labels| labels[row])
    }

    /// An independent generator for each purpose and place.
    pub fn rng(&self, purpose: &str, [major, minor]: [usize; 2]) -> StdRng {
        let purpose = purpose.bytes().fold(0u64, |word, byte| word.rotate_left(7) ^ u64::from(byte));
        let words = [self.seed, purpose, major as u64, minor as u64].map(u64::to_le_bytes);
        StdRng::from_seed(std::array::from_fn(|at| words[at / 8][at % 8]))
    }

    /// Tells this run from others. It reads every row, so a bad one is found before training starts.
    pub fn fingerprint(&self, start: &Quantized) -> Result<u64> {
        self.progress.begin(Step::Data, self.source.data().len());
        let row = |&row: &usize| {
            self.progress.advance()?;
            Ok((digest_floats(&self.source.data().row(row)?), self.label(row)))
        };
        let rows: Vec<_> = self.training.par_iter().chain(&self.held_out).map(row).collect::<Result<_>>()?;
        let floats = self.graph.nodes.iter().filter_map(|node| match &node.op {
            Op::Conv(conv) => Some([digest_floats(&conv.weights), digest_floats(&conv.bias)]),
            _ => None,
        });
        let network = (start.program.to_string(), &start.weights.codes, &start.weights.constants);
        let options = (self.seed, self.epochs, self.classifies, self.augmentation.is_some());
        Ok(digest((env!("CARGO_PKG_VERSION"), rows, Vec::from_iter(floats), network, options)))
    }
}

/// The `given` data, with its rows in random order. If it is the calibration data, the rows that
/// calibration held out come first, so that training holds out some of those.
fn shuffled_rows<'a>(
    job: Job<'a>,
    given: &ufo_ir::Data,
    notes: &mut Vec<Note>,
) -> Result<(Source<'a>, Vec<usize>)> {
    let shuffled = |mut rows: Vec<usize>| {
        rows.shuffle(&mut StdRng::seed_from_u64(job.options.seed));
        rows
    };
    let is_shared = job.options.calib_data.as_ref().is_some_and(|calib| calib.is_same(given));
    if let Some((data, held_out)) = job.samples.data.as_ref().filter(|_| is_shared) {
        let mut calibrated = vec![true; data.len()];
        held_out.iter().for_each(|&row| calibrated[row] = false);
        let rest = shuffled((0..data.len()).filter(|&row| calibrated[row]).collect());
        return Ok((Source::Calibration(data), held_out.iter().copied().chain(rest).collect()));
    }
    let data = samples::open(given, job.graph, job.labels, notes)?;
    let rows = shuffled((0..data.len()).collect());
    Ok((Source::Own(Box::new(data)), rows))
}

/// Takes out of `rows` the first inputs that calibration held out, and says how many of those are now unseen. Inputs
/// are told by their values, since one set may be a copy of the other, or a part of it. Each takes out one row: data
/// with few distinct inputs repeats them by nature.
fn spare_reported_rows(job: Job, data: &Dataset, rows: &mut Vec<usize>) -> Result<usize> {
    let Some((calibration, held_out)) = job.samples.held_out() else { return Ok(0) };
    let digests = |data: &Dataset, rows: &[usize]| {
        let one =
            |&row: &usize| job.options.progress.check().and_then(|()| Ok(digest_floats(&data.row(row)?)));
        rows.par_iter().map(one).collect::<Result<Vec<u64>>>()
    };
    let mut copies = HashMap::<u64, Vec<usize>>::new();
    for (&row, digest) in rows.iter().zip(digests(data, rows)?).rev() {
        copies.entry(digest).or_default().push(row);
    }
    let (mut spared, mut unseen) = (HashSet::new(), 0);
    for digest in digests(calibration, &held_out[..held_out.len().min(MOST_HELD_OUT)])? {
        if spared.len() == data.len() / REPORTED_DIVISOR {
            break;
        }
        spared.extend(copies.get_mut(&digest).and_then(Vec::pop));
        unseen += 1;
    }
    rows.retain(|row| !spared.contains(row));
    Ok(unseen)
}
