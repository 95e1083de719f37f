//! The inputs of a run.

use anyhow::Result;
use std::path::Path;
use ufo_io::InputFormat;
use ufo_io::data::Dataset;
use ufo_ir::Plan;

pub enum Inputs {
    Given(Box<Dataset>),
    Random(Vec<f32>),
}

impl Inputs {
    pub fn open(path: Option<&Path>, plan: &Plan) -> Result<Self> {
        let Some(path) = path else {
            let (low, high) = plan.input_range();
            let mut bytes = vec![0; plan.input.dims.iter().product()];
            getrandom::fill(&mut bytes)
                .map_err(|error| anyhow::anyhow!("the system gives no randomness: {error}"))?;
            return Ok(Self::Random(
                bytes.iter().map(|&byte| low + (high - low) * f32::from(byte) / 255.0).collect(),
            ));
        };
        let data = Dataset::open(path, &plan.input)?.with_class_names(&plan.labels);
        data.notes().iter().for_each(|note| crate::tell(format_args!("note: {note}")));
        let plain = plan.input.pixel_range() == (0.0, 1.0);
        if data.is_pixels() && plain && !InputFormat::fits_plain_pixels(plan.input_range()) {
            crate::tell(
                "note: pixels are scaled to 0..1; if training normalized them, compile with --mean and --std",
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
