//! How the widths are found, and with that, how much time a protocol may trade for bytes.

use crate::calibrate::samples::Samples;
use crate::frontend::float::Graph;
use crate::options::Options;
use anyhow::{Result, bail};

/// In points of top-1.
pub const DEFAULT_TOLERANCE: f64 = 0.5;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Mode {
    /// The widths that the options or the model give.
    Fixed,
    /// The most accurate plan within these bytes.
    Budget(u64),
    /// The cheapest plan that loses at most these points.
    Tolerance(f64),
}

impl Mode {
    /// The loss that the user accepts.
    pub fn tolerance(self) -> f64 {
        match self {
            Self::Tolerance(points) => points,
            Self::Fixed | Self::Budget(_) => DEFAULT_TOLERANCE,
        }
    }

    pub fn of(graph: &Graph, samples: &Samples, options: &Options) -> Result<Self> {
        let fixed = options.fixes_widths() || graph.is_quantized();
        Ok(match (options.budget, options.max_drop, samples.are_representative()) {
            (Some(bytes), ..) => Self::Budget(bytes),
            (None, Some(points), true) => Self::Tolerance(points),
            (None, Some(_), false) => {
                bail!("--max-drop is judged on held-out inputs; give --calib with a few thousand of them")
            }
            (None, None, true) if !fixed => Self::Tolerance(DEFAULT_TOLERANCE),
            (None, None, _) => Self::Fixed,
        })
    }

    /// How many times the best predicted time a protocol may take if it sends fewer bytes. Widths
    /// are chosen at the last of these; the finished plan takes the first that fits its budget.
    pub fn time_slacks(self) -> &'static [f64] {
        match self {
            Self::Fixed => &[1.5],
            Self::Budget(_) => &[1.5, 2.25, 3.75, f64::INFINITY],
            // Bytes are the aim here, so OT digits may be about one bit wider than the fastest.
            Self::Tolerance(_) => &[2.5],
        }
    }
}
