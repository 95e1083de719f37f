//! What rounding costs each channel of a convolution, and the codebook in which that is least.

use super::codebooks::{self, Rounder};
use super::regression::Regression;

/// Clipping is tried at this many steps per halving.
const CLIPS_PER_OCTAVE: f32 = 3.0;

/// The codebook of this width with the least error, and each channel's error in it.
pub fn best_codebook(
    regression: &Regression,
    bits: u32,
    may_clip: bool,
    reweight: bool,
) -> (Rounder, Vec<WeightError>) {
    let measure = |codebook| {
        let rounder = Rounder::new(codebook);
        let errors = WeightError::measure(regression, &rounder, may_clip);
        (errors.iter().map(|error| error.best().1).sum::<f32>(), rounder, errors)
    };
    let candidates = codebooks::candidates(bits, (may_clip && reweight).then(|| regression.z_score()));
    let (_, rounder, errors) =
        candidates.into_iter().map(measure).min_by(|a, b| a.0.total_cmp(&b.0)).expect("there is a codebook");
    (rounder, errors)
}

/// The variance that rounding adds to one channel, as a function of the step.
#[derive(Clone, Default)]
pub struct WeightError {
    /// The least step that clips no weight.
    pub covering: f32,
    unit: f32,
    /// Measured at `covering` and at ever smaller steps; empty if clipping is not allowed.
    clipped: Vec<f32>,
}

impl WeightError {
    fn measure(regression: &Regression, rounder: &Rounder, may_clip: bool) -> Vec<Self> {
        let curve = |(low, high, unit)| Self {
            covering: rounder.covering_step(low, high),
            unit,
            clipped: Vec::new(),
        };
        let mut curves: Vec<Self> = regression.extents().into_iter().map(curve).collect();
        let trials = if may_clip {
            [0, 0, 10, 8, 6, 5, 4, 3].get(rounder.codebook.bits() as usize).copied().unwrap_or(0)
        } else {
            0
        };
        for trial in 0..trials {
            let steps: Vec<f32> = curves.iter().map(|curve| curve.trial_step(trial)).collect();
            curves
                .iter_mut()
                .zip(regression.round(rounder, &steps))
                .for_each(|(curve, rounded)| curve.clipped.push(rounded.error));
        }
        curves
    }

    fn trial_step(&self, trial: usize) -> f32 {
        (self.covering * (-(trial as f32) / CLIPS_PER_OCTAVE).exp2()).max(1e-30)
    }

    /// The step that suits the weights alone, and its error.
    pub fn best(&self) -> (f32, f32) {
        let trials = self.clipped.iter().enumerate().map(|(trial, &error)| (self.trial_step(trial), error));
        trials
            .min_by(|a, b| a.1.total_cmp(&b.1))
            .unwrap_or((self.trial_step(0), self.unit * self.covering.powi(2)))
    }

    pub fn least_step(&self) -> f32 {
        self.trial_step(self.clipped.len().saturating_sub(1))
    }

    pub fn at(&self, step: f32) -> f32 {
        let Some(&first) = self.clipped.first().filter(|_| self.covering > 0.0) else {
            return self.unit * step * step;
        };
        let trial = (self.covering / step).log2() * CLIPS_PER_OCTAVE;
        if trial <= 0.0 {
            return first * (step / self.covering).powi(2);
        }
        let [below, above] =
            [0, 1].map(|next| self.clipped[(trial as usize + next).min(self.clipped.len() - 1)]);
        below + (above - below) * trial.fract()
    }
}
