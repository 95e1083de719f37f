//! Compares a plan with the float model, overall and layer by layer.

mod accuracy;
mod columns;
mod drop;
mod figure;
mod kind;
mod layers;
mod masks;
mod output;
mod scores;

pub use accuracy::{Accuracy, Reference};
pub use figure::Figure;
pub use kind::Kind;
pub use layers::{LayerError, layer_errors};
pub use output::{Measure, OutputAccuracy};

/// One output for one input.
#[derive(Clone, Copy)]
pub struct Pair<'a> {
    plan: &'a [f32],
    float: &'a [f32],
}

impl Pair<'_> {
    /// The plan's and the float model's.
    fn elements(&self) -> impl Iterator<Item = (f64, f64)> {
        self.plan.iter().zip(self.float).map(|(&x, &float)| (x.into(), float.into()))
    }

    fn sum(&self, term: impl Fn(f64, f64) -> f64) -> f64 {
        self.elements().map(|(x, float)| term(x, float)).sum()
    }
}

/// How far some values are from the float model's.
#[derive(Clone, Copy, Default)]
struct Deviation {
    squared: f64,
    energy: f64,
    saturated: u64,
    count: u64,
}

impl Deviation {
    fn add(&mut self, x: f32, float: f32) {
        self.squared += f64::from(x - float).powi(2);
        self.energy += f64::from(float).powi(2);
        self.count += 1;
    }

    fn join(self, other: Self) -> Self {
        let (squared, energy) = (self.squared + other.squared, self.energy + other.energy);
        Self { squared, energy, saturated: self.saturated + other.saturated, count: self.count + other.count }
    }

    fn relative(self) -> f64 {
        100.0 * (self.squared / self.energy.max(f64::MIN_POSITIVE)).sqrt()
    }
}
