//! Everything that training changes: the layers, and the scales of the outputs.

use super::adam::{Adam, Schedule};
use super::layer::Layer;
use super::objective::LossTerm;
use super::student::public_scale;
use crate::numeric::linear::add_scaled;
use crate::quantize::{Latent, Quantized};
use rayon::prelude::*;
use ufo_ir::program::{Program, Scale, Value};

/// An output's scale is public, so it moves on a grid that shows little of the weights. For class
/// scores it is only a temperature; for other outputs, its rounding is an error in every element.
const SCORE_SCALES_PER_OCTAVE: f32 = 32.0;
const VALUE_SCALES_PER_OCTAVE: f32 = 512.0;
/// A scale's learning rate relative to a weight's. A scale moves in octaves, and a weight in gaps between levels.
const SCALE_RATE: f32 = 0.2;

/// Per value: the gradient of a linear op's levels, of a bias, or of the logarithm of an output's
/// scale. Where it is empty it is zero.
pub type Gradients = Vec<Vec<f32>>;

pub struct Parameters {
    pub layers: Vec<Layer>,
    /// The mean of the kernels' coarseness over all weights. Rounding errors grow with it, and so
    /// do the steps of whatever makes up for them.
    coarseness: f32,
    outputs: Vec<Output>,
    /// Per output: how far its scale has moved.
    octaves: Vec<f32>,
    adam: Adam,
}

struct Output {
    value: Value,
    first_scale: f32,
    scales_per_octave: f32,
}

impl Parameters {
    pub fn new(start: &Quantized, latents: &[Latent], targets: &[LossTerm]) -> Self {
        let layers = Layer::all(start, latents);
        let kernels = || layers.iter().flat_map(|layer| &layer.kernels);
        let count = kernels().map(|kernel| kernel.levels.len()).sum::<usize>() as f32;
        let coarseness =
            kernels().map(|kernel| kernel.coarseness() * kernel.levels.len() as f32 / count).sum();
        let output = |target: &LossTerm| Output {
            value: target.value,
            first_scale: public_scale(&start.program[target.value]),
            scales_per_octave: if target.is_scores() {
                SCORE_SCALES_PER_OCTAVE
            } else {
                VALUE_SCALES_PER_OCTAVE
            },
        };
        let outputs: Vec<_> = targets.iter().filter(|target| target.is_output()).map(output).collect();
        Self {
            layers,
            coarseness,
            octaves: vec![0.0; outputs.len()],
            adam: Adam::new(outputs.len()),
            outputs,
        }
    }

    /// Takes one step against the sum of `parts` divided by `inputs`. The order of that sum is
    /// fixed, so the result does not depend on the number of threads.
    pub fn step(&mut self, program: &Program, parts: &[Gradients], inputs: usize, schedule: Schedule) {
        let gradient = |value: Value, length: usize| {
            let mut mean = vec![0.0; length];
            parts
                .iter()
                .for_each(|part| add_scaled(&mut mean, (inputs as f32).recip(), &part[value.index()]));
            mean
        };
        let layers = self.layers.par_iter_mut().with_max_len(1);
        layers.for_each(|layer| layer.step(program, gradient, schedule, self.coarseness));
        let slopes = self.outputs.iter().flat_map(|output| gradient(output.value, 1)).collect();
        add_scaled(
            &mut self.octaves,
            1.0,
            &self.adam.steps(slopes, SCALE_RATE * self.coarseness * schedule.rate),
        );
    }

    pub fn write(&self, network: &mut Quantized) {
        self.layers.iter().for_each(|layer| layer.write(&mut network.weights));
        for (output, octaves) in self.outputs.iter().zip(&self.octaves) {
            let on_grid = (octaves * output.scales_per_octave).round() / output.scales_per_octave;
            network.program[output.value].scale = Scale::Public(output.first_scale * on_grid.exp2());
        }
    }

    /// All the numbers that a step changes, in a fixed order.
    pub fn state(&mut self) -> Vec<&mut [f32]> {
        let layers = self.layers.iter_mut().flat_map(Layer::state);
        layers.chain([&mut self.octaves[..]]).chain(self.adam.state()).collect()
    }
}
