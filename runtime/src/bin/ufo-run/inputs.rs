//! The inputs of a run.

use anyhow::Result;
use std::path::Path;
use ufo_io::data::Dataset;
use ufo_io::{InputFormat, text};
use ufo_ir::Plan;

/// Rows that are looked at, and the share of the plan's range that they should reach.
const INSPECTED: usize = 8;
const FAINT: f32 = 1.0 / 64.0;

pub enum Inputs {
    Given(Box<Dataset>),
    Random(Vec<f32>),
}

impl Inputs {
    pub fn open(path: Option<&Path>, plan: &Plan) -> Result<Self> {
        let Some(path) = path else {
            let (low, high) = plan.standard_range();
            let mut bytes = vec![0; plan.input.dims.iter().product()];
            getrandom::fill(&mut bytes)
                .map_err(|error| anyhow::anyhow!("the system gives no randomness: {error}"))?;
            let mut row: Vec<f32> =
                bytes.iter().map(|&byte| low + (high - low) * f32::from(byte) / 255.0).collect();
            plan.input.units.restore(&mut row);
            return Ok(Self::Random(row));
        };
        let data = Dataset::open(path, &plan.input)?
            .with_classes(Some(plan.classes()).filter(|&count| count > 1), &plan.labels);
        data.notes().iter().chain(&too_faint(&data, plan)?).for_each(|note| crate::tell(text::remark(note)));
        let plain = plan.input.pixel_range() == (0.0, 1.0);
        if data.is_pixels() && plain && !InputFormat::fits_plain_pixels(plan.input_range()) {
            crate::tell(
                "warning: pixels are scaled to 0..1; if training normalized them, compile with --mean and --std",
            );
        }
        Ok(Self::Given(Box::new(data)))
    }

    pub fn count(&self) -> usize {
        match self {
            Self::Given(data) => data.len(),
            Self::Random(_) => 1,
        }
    }

    pub fn row(&self, index: usize) -> Result<Vec<f32>> {
        match self {
            Self::Given(data) => data.row(index),
            Self::Random(row) => Ok(row.clone()),
        }
    }

    pub fn name(&self, index: usize) -> String {
        match self {
            Self::Given(data) => data.name(index),
            Self::Random(_) => "random input".into(),
        }
    }

    pub fn labels(&self) -> Option<&[usize]> {
        match self {
            Self::Given(data) => data.labels(),
            Self::Random(_) => None,
        }
    }
}

/// Values that are too large get clamped, and counted. Those that are far too small would pass unseen.
fn too_faint(data: &Dataset, plan: &Plan) -> Result<Option<String>> {
    let mut largest = 0f32;
    for index in 0..data.len().min(INSPECTED) {
        largest = data.row(index)?.iter().fold(largest, |largest, x| largest.max(x.abs()));
    }
    let (low, high) = plan.input_range();
    Ok((largest > 0.0 && largest < FAINT * high.max(-low) && plan.input.units.is_empty()).then(|| {
        format!(
            "warning: the inputs reach only {largest:.4}, but the plan is for {low:.4} to {high:.4}; scale them as \
             the calibration data was"
        )
    }))
}
