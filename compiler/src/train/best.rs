//! The best epoch so far. A single held-out input can make one epoch's top-1 fall short, so a run
//! is not judged by its last alone.

use super::parameters::Parameters;

/// All floats, so that a checkpoint holds it like any other state.
pub struct BestEpoch {
    /// The epoch, counted from one or zero for none, and its loss.
    record: [f32; 2],
    parameters: Vec<f32>,
}

impl BestEpoch {
    pub fn none(parameters: &mut Parameters) -> Self {
        Self { record: [0.0, f32::INFINITY], parameters: parameters.state().concat() }
    }

    /// Keeps `parameters` if their loss is the lowest that was offered.
    pub fn offer(&mut self, epoch: usize, loss: f32, parameters: &mut Parameters) {
        if loss < self.record[1] {
            *self = Self { record: [epoch as f32, loss], parameters: parameters.state().concat() };
        }
    }

    /// Puts the best back into `parameters`, and returns its epoch.
    pub fn restore(&self, parameters: &mut Parameters) -> Option<usize> {
        let epoch = Some(self.record[0] as usize).filter(|&epoch| epoch > 0)?;
        parameters.state().into_iter().flatten().zip(&self.parameters).for_each(|(slot, &x)| *slot = x);
        Some(epoch)
    }

    pub fn state(&mut self) -> [&mut [f32]; 2] {
        [&mut self.record, &mut self.parameters]
    }
}
