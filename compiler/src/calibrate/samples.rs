//! The inputs that the compiler looks at: some to calibrate on, and others to judge the result by.

use crate::calibrate::{footprint, synthetic};
use crate::frontend::float::{Expects, Graph};
use crate::frontend::onnx::depth_for;
use crate::options::Options;
use anyhow::Result;
use rand::seq::SliceRandom;
use rand::{SeedableRng, rngs::StdRng};
use rayon::prelude::*;
use ufo_io::Note;
use ufo_io::data::{Data, Dataset};
use ufo_io::{InputFormat, Pixels, ValueType};

const CALIBRATION_INPUTS: usize = 512;
const SYNTHETIC_INPUTS: usize = 192;
/// With fewer, as many as fit calibrate, and no tolerance is judged.
const SCARCE: usize = 48;
/// Bounds time and memory: the elements of the largest tensor, over all calibration inputs. To reach
/// `FEW_INPUTS`, there may be four times as many.
const BATCH_ELEMENTS: usize = 1 << 25;
const FEW_INPUTS: usize = 40;
/// Bounds time where the weights take more of it than the elements, once there are `ENOUGH_INPUTS`.
const MULTIPLICATIONS: f64 = 8e10;
const ENOUGH_INPUTS: usize = 96;
const FEW_TEXTS: usize = 8;
/// Normalized pictures and standardized features lie within this.
const DEFAULT_RANGE: (f32, f32) = (-4.0, 4.0);

pub struct Samples {
    /// The user's rows, until [`super::units::standardize`] makes them the values of node 0.
    pub calibration: Vec<Vec<f32>>,
    /// The range that the plan will accept.
    pub range: (f32, f32),
    /// The user's data, with the rows that calibration did not use, shuffled.
    pub data: Option<(Dataset, Vec<usize>)>,
    /// Without such data, more synthetic inputs: a set for each range that real ones may have.
    pub unseen: Vec<Dataset>,
}

impl Samples {
    /// Stored pixels may show a depth that the graph did not, which then goes into its input's format.
    pub fn draw(
        graph: &mut Graph,
        options: &Options,
        labels: &[String],
        notes: &mut Vec<Note>,
    ) -> Result<Self> {
        let largest = graph.nodes.iter().map(|node| node.shape.volume()).max().unwrap_or(1);
        let most = (BATCH_ELEMENTS / largest)
            .clamp((4 * BATCH_ELEMENTS / largest).clamp(8, FEW_INPUTS), CALIBRATION_INPUTS)
            .min(((MULTIPLICATIONS / graph.multiplications() as f64) as usize).max(ENOUGH_INPUTS));
        let rng = &mut StdRng::seed_from_u64(options.seed);
        let Some(given) = &options.calib_data else {
            let count = most.min(SYNTHETIC_INPUTS);
            footprint::ensure_room(graph, options, count)?;
            return Ok(Self::synthetic(graph, options, count, rng, notes));
        };
        let data = open(given, graph, labels, notes)?;
        graph.input.columns = data.column_names().to_vec();
        let mut rows = shuffled(&data, rng);
        let held_out = rows.split_off(if data.len() < SCARCE {
            data.len().min(most)
        } else {
            most.min(data.len() * 2 / 3)
        });
        footprint::ensure_room(graph, options, rows.len())?;
        let calibration = calibration_rows(&data, &rows)?;
        notes.extend(data_warnings(&data, &calibration));
        if data.is_pixels() {
            deepen(&mut graph.input, &calibration);
        }
        let shown = if data.is_pixels() { graph.input.pixel_range() } else { observed_range(&calibration) };
        Ok(Self {
            calibration,
            range: options.input_range.unwrap_or(shown),
            data: Some((data, held_out)),
            unseen: Vec::new(),
        })
    }

    /// The same inputs for `graph`, which is the model at another length.
    pub fn at_length(&self, graph: &Graph, options: &Options) -> Result<Self> {
        let (rng, count) = (&mut StdRng::seed_from_u64(options.seed), self.calibration.len());
        let Some((data, held_out)) = &self.data else {
            return Ok(Self::synthetic(graph, options, count, rng, &mut Vec::new()));
        };
        let data = data.at_length(&graph.input)?;
        let calibration = calibration_rows(&data, &shuffled(&data, rng)[..count])?;
        Ok(Self { calibration, range: self.range, data: Some((data, held_out.clone())), unseen: Vec::new() })
    }

    fn synthetic(
        graph: &Graph,
        options: &Options,
        count: usize,
        rng: &mut StdRng,
        notes: &mut Vec<Note>,
    ) -> Self {
        let is_raw = matches!(graph.input.pixels, Pixels::Raw { .. });
        let are_pixels = options.normalizes()
            || options.pixels.is_some()
            || is_raw
            || graph.expects == Expects::UnitRange && graph.input.picture().is_some();
        let known =
            options.input_range.or(are_pixels.then(|| graph.input.pixel_range())).or(quantizer_range(graph));
        if known.is_none()
            && graph.input.tokens.is_none()
            && graph.input.inputs().iter().any(|(_, part)| part.value_type == ValueType::Real)
        {
            notes.push(Note::info(
                "inputs are taken to lie within -4 to 4; if not, give --input-range or --mean and --std",
            ));
        }
        let calibration = synthetic::inputs(graph, known, count, rng);
        let family = |range| {
            Dataset::of_rows(synthetic::inputs(graph, Some(range), (count / 6).max(8), rng), &graph.input)
        };
        let unseen = known
            .map_or(synthetic::USUAL_RANGES.to_vec(), |range| vec![range])
            .into_iter()
            .map(family)
            .collect();
        Self { calibration, range: known.unwrap_or(DEFAULT_RANGE), data: None, unseen }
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

/// Clients may send texts of any length that the plan holds, so among enough texts, two make way for the extremes.
fn calibration_rows(data: &Dataset, rows: &[usize]) -> Result<Vec<Vec<f32>>> {
    let mut calibration = rows.par_iter().map(|&row| data.row(row)).collect::<Result<Vec<_>>>()?;
    if let Some(extremes) = data.longest_and_shortest(rows).filter(|_| rows.len() >= FEW_TEXTS) {
        calibration.splice(1..3, extremes);
    }
    Ok(calibration)
}

fn shuffled(data: &Dataset, rng: &mut StdRng) -> Vec<usize> {
    let mut rows = Vec::from_iter(0..data.len());
    rows.shuffle(rng);
    rows
}

pub fn open(given: &Data, graph: &Graph, labels: &[String], notes: &mut Vec<Note>) -> Result<Dataset> {
    let data = Dataset::read_allowing_missing(given, &graph.input)?.with_classes(graph.classes(), labels);
    if !graph.client.as_ref().is_some_and(|client| client.prefix.imputes()) {
        data.refuse_missing(given, "fix or remove that row, since the model has no imputer")?;
    }
    notes.extend_from_slice(data.notes());
    if let Some(length) = data.length() {
        let cut = data.needed_lengths().filter(|&needed| needed > length).count();
        let note = Note::info(format!(
            "{cut} of {} inputs are longer than {length} tokens, and are cut",
            data.len()
        ));
        notes.extend((cut > 0).then_some(note));
    }
    if let Some((classes, labels)) = graph.classes().zip(data.labels())
        && let Some(beyond) = labels.iter().find(|&&label| label >= classes)
    {
        notes.push(Note::info(format!(
            "the data has label {beyond}, but the model's classes are 0 to {}; it is used without labels",
            classes - 1
        )));
    }
    Ok(data)
}

fn data_warnings(data: &Dataset, calibration: &[Vec<f32>]) -> Vec<Note> {
    let mut data_warnings = Vec::new();
    if data.len() < SCARCE {
        data_warnings.push(Note::warning(format!(
            "{} calibration inputs are too few to go by; give a few hundred",
            data.len()
        )));
    }
    let is_flat = |row: &Vec<f32>| row.len() > 1 && row.iter().all(|x| *x == row[0]);
    let constant = calibration.iter().all(|row| *row == calibration[0] || is_flat(row));
    if constant && (data.len() > 1 || is_flat(&calibration[0])) {
        data_warnings.push(Note::warning(
            "the calibration inputs are constant, so real ones will be clamped; give real samples",
        ));
    }
    if data.labels().is_some_and(|labels| labels.len() > 1 && labels.iter().all(|label| *label == labels[0]))
    {
        data_warnings.push(Note::warning(
            "the calibration inputs are all of one class, so others may saturate; give some of each",
        ));
    }
    data_warnings
}

/// Makes room for the largest stored pixel among `rows`.
fn deepen(format: &mut InputFormat, rows: &[Vec<f32>]) {
    let largest = rows.iter().flatten().copied().fold(f32::MIN, f32::max);
    while let Pixels::Raw { top } = format.pixels
        && top < u16::MAX
        && largest > format.pixel_range().1
    {
        format.pixels = Pixels::Raw { top: depth_for(f32::from(top) + 1.0) };
    }
}

/// The range of a model that starts by quantizing its input.
fn quantizer_range(graph: &Graph) -> Option<(f32, f32)> {
    graph.input_quantizer().map(|(step, low, high)| (low as f32 * step, high as f32 * step))
}

/// With a margin, since later inputs will reach further; but not below zero for data that never does.
fn observed_range(rows: &[Vec<f32>]) -> (f32, f32) {
    let (low, high) = ufo_io::extremes(rows);
    let (low, high) = (low.min(0.0), high.max(0.0));
    if (high - low).is_normal() { (1.25 * low, 1.25 * high) } else { DEFAULT_RANGE }
}
