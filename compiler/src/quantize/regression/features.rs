//! An output channel's features: all that its weights multiply. In the Winograd domain those are the
//! 16 positions of every input channel.

use crate::frontend::float::Conv;
use crate::numeric::linear::FloatLinear;
use ufo_ir::linear::{Algorithm, winograd};

#[derive(Clone, Copy)]
pub struct Features {
    /// How many of the op's matrices one output channel draws on.
    pub positions: usize,
    /// The features in each of them.
    pub inner: usize,
    /// Neighbouring features that read one input channel.
    pub taps: usize,
    channels: usize,
}

impl Features {
    pub fn of(linear: FloatLinear) -> Self {
        let (positions, taps) = match linear.algorithm {
            Algorithm::Winograd { .. } => (winograd::POSITIONS, 1),
            Algorithm::Direct { window, .. } => (1, window.taps()),
        };
        Self { positions, taps, inner: linear.size().inner, channels: linear.output.channels }
    }

    pub fn count(self) -> usize {
        self.positions * self.inner
    }

    /// A weight's place in the op's matrices.
    #[inline]
    pub fn place(self, channel: usize, feature: usize) -> usize {
        if self.positions == 1 {
            channel * self.inner + feature
        } else {
            (feature / self.inner * self.channels + channel) * self.inner + feature % self.inner
        }
    }

    /// An entry of `MᵀM`, where `M` takes a tile's positions to its outputs.
    pub fn coupling(self, a: usize, b: usize) -> f32 {
        if self.positions == 1 {
            1.0
        } else {
            output_gains(a).iter().zip(output_gains(b)).map(|(a, b)| a * b).sum()
        }
    }

    pub fn outputs(self) -> f32 {
        if self.positions == 1 { 1.0 } else { 4.0 }
    }

    /// What a feature adds to the mean of the outputs.
    pub fn mean_gain(self, feature: usize) -> f32 {
        if self.positions == 1 { 1.0 } else { output_gains(feature / self.inner).iter().sum::<f32>() / 4.0 }
    }

    /// The model's weights with the input's scales folded in, in the order of the op's matrices.
    pub fn folded_weights(self, conv: &Conv, scales: &[f32]) -> Vec<f32> {
        let (taps, per_group, rows) =
            (conv.window.taps(), scales.len() / conv.groups, self.channels / conv.groups);
        let mut weights = vec![0.0; self.channels * self.count()];
        for (channel, filter) in conv.weights.chunks_exact(per_group * taps).enumerate() {
            for (inner, (kernel, scale)) in
                filter.chunks_exact(taps).zip(&scales[channel / rows * per_group..]).enumerate()
            {
                if self.positions == 1 {
                    weights[self.place(channel, inner * taps)..]
                        .iter_mut()
                        .zip(kernel)
                        .for_each(|(weight, x)| *weight = x * scale);
                } else {
                    for (position, x) in winograd::transform_kernel(kernel).into_iter().enumerate() {
                        weights[self.place(channel, position * per_group + inner)] = x * scale;
                    }
                }
            }
        }
        weights
    }
}

/// What each of a tile's four outputs takes of one position.
fn output_gains(position: usize) -> [f32; 4] {
    std::array::from_fn(|output| {
        f32::from(winograd::OUTPUT[output / 2][position / 4] * winograd::OUTPUT[output % 2][position % 4])
    })
}
