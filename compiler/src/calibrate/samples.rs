//! The inputs that the compiler looks at: some to calibrate on, and others to judge the result by.

use crate::calibrate::synthetic;
use crate::frontend::float::{Graph, Op};
use crate::options::Options;
use anyhow::Result;
use rand::seq::SliceRandom;
use rand::{SeedableRng, rngs::StdRng};
use rayon::prelude::*;
use std::path::Path;
use ufo_io::data::Dataset;

const CALIBRATION_INPUTS: usize = 512;
const SYNTHETIC_INPUTS: usize = 192;
/// With fewer, all calibrate and none is held out.
const SCARCE: usize = 48;
/// Bounds memory: the elements of the largest tensor, over all calibration inputs.
const BATCH_ELEMENTS: usize = 1 << 26;
/// Normalized pictures and standardized features lie within this.
const DEFAULT_RANGE: (f32, f32) = (-4.0, 4.0);

pub struct Samples {
    pub calibration: Vec<Vec<f32>>,
    /// The range that the plan will accept.
    pub range: (f32, f32),
    /// The user's data, with the rows that calibration did not use, shuffled.
    pub data: Option<(Dataset, Vec<usize>)>,
}

impl Samples {
    pub fn draw(
        graph: &Graph,
        options: &Options,
        labels: &[String],
        notes: &mut Vec<String>,
    ) -> Result<Self> {
        let largest = graph.nodes.iter().map(|node| node.shape.volume()).max().unwrap_or(1);
        let most = (BATCH_ELEMENTS / largest).clamp(8, CALIBRATION_INPUTS);
        let rng = &mut StdRng::seed_from_u64(options.seed);
        let Some(path) = &options.calib else {
            let pixels =
                (!options.mean.is_empty() || !options.std.is_empty()).then(|| graph.input.pixel_range());
            let known = options.input_range.or(pixels).or(quantizer_range(graph));
            let range = known.unwrap_or(DEFAULT_RANGE);
            if !graph.nodes.iter().any(|node| matches!(node.op, Op::Quantize { .. })) {
                notes.push(
                    "calibrated on synthetic inputs, with wide margins; --calib DATA gives a cheaper plan"
                        .into(),
                );
            }
            if known.is_none() {
                notes.push(
                    "inputs are taken to lie within -4 to 4; if not, give --input-range or --mean and --std"
                        .into(),
                );
            }
            return Ok(Self {
                calibration: synthetic::inputs(graph, known, most.min(SYNTHETIC_INPUTS), rng),
                range,
                data: None,
            });
        };
        let data = open(path, graph, labels, notes)?;
        let mut rows: Vec<usize> = (0..data.len()).collect();
        rows.shuffle(rng);
        let held_out = rows.split_off(if data.len() < SCARCE {
            data.len().min(most)
        } else {
            most.min(data.len() * 2 / 3)
        });
        let calibration = rows.par_iter().map(|&row| data.row(row)).collect::<Result<Vec<_>>>()?;
        if data.len() < SCARCE {
            notes.push(format!(
                "warning: {} calibration inputs are too few to go by; give a few hundred",
                data.len()
            ));
        }
        let constant =
            calibration.iter().all(|row| *row == calibration[0] || row.iter().all(|x| *x == row[0]));
        if constant && (data.len() > 1 || calibration[0].iter().all(|x| *x == calibration[0][0])) {
            notes.push("warning: the calibration inputs are constant, so real ones will be clamped; give real samples".into());
        }
        let shown = if data.is_pixels() { graph.input.pixel_range() } else { observed_range(&calibration) };
        Ok(Self { calibration, range: options.input_range.unwrap_or(shown), data: Some((data, held_out)) })
    }

    /// The user's data and the rows that calibration did not use, if there are any.
    pub fn held_out(&self) -> Option<(&Dataset, &[usize])> {
        self.data.as_ref().map(|(data, rows)| (data, &rows[..])).filter(|(_, rows)| !rows.is_empty())
    }

    /// Whether the calibration inputs can be trusted to show the ranges and statistics of real ones.
    pub fn are_representative(&self) -> bool {
        self.data.as_ref().is_some_and(|(data, _)| data.len() >= SCARCE)
    }
}

pub fn open(path: &Path, graph: &Graph, labels: &[String], notes: &mut Vec<String>) -> Result<Dataset> {
    let data = Dataset::open(path, &graph.input)?.with_class_names(labels);
    notes.extend_from_slice(data.notes());
    Ok(data)
}

/// The range of a model that starts by quantizing its input.
fn quantizer_range(graph: &Graph) -> Option<(f32, f32)> {
    graph.input_quantizer().map(|(step, low, high)| (low as f32 * step, high as f32 * step))
}

/// With a margin, since later inputs will reach further; but not below zero for data that never does.
fn observed_range(rows: &[Vec<f32>]) -> (f32, f32) {
    let (low, high) = rows.iter().flatten().fold((0f32, 0f32), |(low, high), &x| (low.min(x), high.max(x)));
    if (high - low).is_normal() { (1.25 * low, 1.25 * high) } else { DEFAULT_RANGE }
}
