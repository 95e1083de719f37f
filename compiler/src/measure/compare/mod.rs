//! Compares a plan with the float model, overall and layer by layer.

mod accuracy;
mod columns;
mod drop;
mod layers;

pub use accuracy::{Accuracy, Reference};
pub use layers::{LayerError, layer_errors};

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
