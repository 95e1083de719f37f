//! A direct convolution at stride 1, without an im2col matrix. Each padded plane is treated as one
//! long row, so every tap is a fixed offset. Sums that fall in the padding between rows are discarded.

use super::Conv;
use multiversion::multiversion;
use multiversion::target::target_cfg_f;
use ufo_ir::geometry::Shape;

/// The output channels and the places whose sums stay in registers.
const ROWS: usize = 4;
const PLACES: usize = 24;

impl Conv {
    /// Whether this method applies, and would discard at most a third of its sums.
    pub(super) fn suits_shifts(&self, input: Shape, output: Shape) -> bool {
        let width = input.width + self.window.pads[1] + self.window.pads[3];
        let computed =
            (output.height * width).next_multiple_of(PLACES) * output.channels.next_multiple_of(ROWS);
        self.groups == 1 && self.window.stride == [1, 1] && 2 * computed <= 3 * output.volume()
    }

    pub(super) fn by_shifts(&self, input: Shape, data: &[f32], output: Shape) -> Vec<f32> {
        let ([top, left, bottom, right], window) = (self.window.pads, self.window);
        let (width, height) = (left + input.width + right, top + input.height + bottom);
        let mut padded = vec![0.0; input.channels * height * width + width + PLACES];
        for (at, row) in data.chunks_exact(input.width).enumerate() {
            padded[(at / input.height * height + top + at % input.height) * width + left..][..input.width]
                .copy_from_slice(row);
        }
        let shift = |tap: usize| {
            tap / window.kernel[1] * window.dilation[0] * width + tap % window.kernel[1] * window.dilation[1]
        };
        let taps = Vec::from_iter((0..window.taps()).map(shift));
        let shifts = Vec::from_iter(
            (0..input.channels)
                .flat_map(|channel| taps.iter().map(move |tap| channel * height * width + tap)),
        );
        let length = (output.height * width).next_multiple_of(PLACES);
        let (mut sums, mut result) = (vec![0.0; ROWS * length], Vec::with_capacity(output.volume()));
        for (filters, biases) in self.weights.chunks(ROWS * shifts.len()).zip(self.bias.chunks(ROWS)) {
            multiply(filters, &shifts, &padded, &mut sums);
            for (sums, bias) in sums.chunks_exact(length).zip(biases) {
                for row in sums.chunks_exact(width).take(output.height) {
                    result.extend(row[..output.width].iter().map(|sum| sum + bias));
                }
            }
        }
        result
    }
}

#[multiversion(targets("x86_64+avx2+fma"))]
fn multiply(filters: &[f32], shifts: &[usize], padded: &[f32], sums: &mut [f32]) {
    let (depth, length) = (shifts.len(), sums.len() / ROWS);
    // A short last block repeats its first filter.
    let [a, b, c, d] =
        [0, 1, 2, 3].map(|row| filters.get(row * depth..(row + 1) * depth).unwrap_or(&filters[..depth]));
    for start in (0..length).step_by(PLACES) {
        let mut block = [[0f32; PLACES]; ROWS];
        for ((((&shift, a), b), c), d) in shifts.iter().zip(a).zip(b).zip(c).zip(d) {
            let values: &[f32; PLACES] =
                padded[start + shift..].first_chunk().expect("the planes have room after them");
            // With iterators here, whether this is vectorized depends on how the crate is split for the build.
            let weights = [*a, *b, *c, *d];
            for row in 0..ROWS {
                for place in 0..PLACES {
                    let (weight, x, sum) = (weights[row], values[place], &mut block[row][place]);
                    *sum = if target_cfg_f!(any(target_feature = "fma", target_arch = "aarch64")) {
                        weight.mul_add(x, *sum)
                    } else {
                        weight * x + *sum
                    };
                }
            }
        }
        sums.chunks_exact_mut(length)
            .zip(block)
            .for_each(|(sums, block)| sums[start..][..PLACES].copy_from_slice(&block));
    }
}
