//! Adam (Kingma and Ba, 2015), and how its step changes over a run.

const MOMENTUM: f32 = 0.9;
const VARIANCE_MOMENTUM: f32 = 0.995;
/// How far noise alone would carry a latent over a run at the peak rate, in gaps between levels.
/// Much more forgets how the quantizer's roundings make up for each other; much less changes none.
const RANDOM_WALK: f32 = 0.5;
const HIGHEST_RATE: f32 = 0.03;
const WARM_UP_STEPS: f32 = 16.0;
/// Below one, weights keep trying both neighbouring levels; above, they change only for a clear gain.
const FIRST_PULL: f32 = 0.25;
const FINAL_PULL: f32 = 1.5;

/// The settings of one step.
#[derive(Clone, Copy)]
pub struct Schedule {
    /// The size of a step whose gradient never varies.
    pub rate: f32,
    /// How much of the loss's curvature draws a latent towards its level.
    pub pull: f32,
}

impl Schedule {
    pub fn at(step: usize, steps: usize) -> Self {
        let (count, progress) = (step as f32 + 1.0, (step as f32 + 0.5) / steps as f32);
        let peak = (RANDOM_WALK / (steps as f32).sqrt()).min(HIGHEST_RATE);
        let decay = (1.0 + (std::f32::consts::PI * progress).cos()) / 2.0;
        let unbiased = (1.0 - VARIANCE_MOMENTUM.powf(count)).sqrt() / (1.0 - MOMENTUM.powf(count));
        Self {
            rate: peak * decay * unbiased * (count / WARM_UP_STEPS).min(1.0),
            pull: FIRST_PULL + (FINAL_PULL - FIRST_PULL) * progress,
        }
    }
}

/// The running moments of some parameters' gradients.
pub struct Adam {
    means: Vec<f32>,
    squares: Vec<f32>,
}

impl Adam {
    pub fn new(parameters: usize) -> Self {
        Self { means: vec![0.0; parameters], squares: vec![0.0; parameters] }
    }

    /// Turns gradients into steps, at `rate`.
    pub fn steps(&mut self, mut gradients: Vec<f32>, rate: f32) -> Vec<f32> {
        for ((slope, mean), square) in gradients.iter_mut().zip(&mut self.means).zip(&mut self.squares) {
            // The floors keep a dead weight's moments from becoming subnormal, which is slow.
            *mean = MOMENTUM * *mean + (1.0 - MOMENTUM) * *slope + 1e-30;
            *square = VARIANCE_MOMENTUM * *square + (1.0 - VARIANCE_MOMENTUM) * (*slope * *slope + 1e-30);
            *slope = -rate * *mean / square.sqrt();
        }
        gradients
    }

    pub fn state(&mut self) -> [&mut [f32]; 2] {
        [&mut self.means, &mut self.squares]
    }
}
