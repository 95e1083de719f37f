//! Integer products with weights that are laid out once. Their time depends on shapes alone.

#[cfg(target_arch = "aarch64")]
#[allow(unsafe_code)]
mod arm;
mod block;
mod dots;
#[cfg(test)]
mod tests;
mod words;
#[cfg(target_arch = "x86_64")]
#[allow(unsafe_code)]
mod x86;

use super::{Algorithm, Codebook, Linear, winograd};
use crate::geometry::{Shape, Window};
use crate::range::{Range, sign_extend};
use crate::threads::{Threads, add_into};
use block::Cells;
use bytemuck::{cast_slice, cast_slice_mut, cast_vec};
use dots::Dots;
use multiversion::multiversion;
use std::num::Wrapping;
use std::sync::Arc;

/// A grouped convolution.
#[derive(Clone, Copy)]
struct Geometry {
    window: Window,
    groups: usize,
    input: Shape,
    output: Shape,
}

/// One linear op with its weights.
pub struct Kernel {
    algorithm: Algorithm,
    shapes: (Shape, Shape),
    ring: u32,
    /// Of the convolution's operand, as signed numbers.
    bits: u32,
    geometry: Geometry,
    levels: Arc<Levels>,
}

enum Levels {
    Dots(Dots),
    /// For rings or weights too wide for that, and for groups too small.
    Words(Vec<i32>),
}

impl Kernel {
    /// `range` is public, and holds every operand to come; there is none for shares.
    pub fn new(
        linear: &Linear,
        shapes: (Shape, Shape),
        (range, ring): (Option<Range>, u32),
        codes: &[u16],
    ) -> Self {
        let (algorithm, (input, output)) = (linear.algorithm, shapes);
        let geometry = match algorithm {
            Algorithm::Direct { window, groups } => Geometry { window, groups, input, output },
            Algorithm::Winograd { .. } => {
                let (groups, output) = (winograd::POSITIONS, winograd::tiled(output));
                Geometry {
                    window: Window::POINT,
                    groups,
                    input: Shape { channels: groups * input.channels, ..output },
                    output,
                }
            }
        };
        let (low, high) = linear.codebook.extremes();
        let (extremes, gain) = (Range::spanning(low.into(), high.into()), winograd::gain(&winograd::FEATURE));
        let range = range.map(|range| match algorithm {
            Algorithm::Direct { .. } => range,
            Algorithm::Winograd { .. } => {
                Range::spanning(-gain * range.magnitude(), gain * range.magnitude())
            }
        });
        let is_narrow = ring <= 32 && Range::signed(16).contains(extremes);
        let are_bytes = |range: Range| {
            let fit = Range::unsigned(8).contains(range) && Range::signed(8).contains(extremes);
            // In a narrower ring, the operand may have wrapped to a negative number.
            fit && range.signed_bits() <= ring && range.magnitude() * extremes.magnitude() < 1 << 14
        };
        let cells = if range.is_some_and(are_bytes) { Cells::Bytes } else { Cells::Halves };
        let decode = |codes: &[u16]| decode(&linear.codebook, codes);
        let levels = if is_narrow && Dots::suits(geometry) {
            Levels::Dots(Dots::new(geometry, cells, codes, decode))
        } else {
            Levels::Words(decode(codes))
        };
        let bits = range.map_or(ring, |range| range.signed_bits().min(ring));
        Self { algorithm, shapes, ring, bits, geometry, levels: Arc::new(levels) }
    }

    /// Drops its own copy of the weights if `other`, for an operand of another size, has laid them out alike.
    pub fn share_weights(&mut self, other: &Self) -> bool {
        let are_alike = match (&*self.levels, &*other.levels) {
            (Levels::Dots(ours), Levels::Dots(theirs)) => ours.has_weights_of(theirs),
            (Levels::Words(ours), Levels::Words(theirs)) => ours == theirs,
            _ => false,
        };
        if are_alike {
            self.levels = Arc::clone(&other.levels);
        }
        are_alike
    }

    /// The product, as the integers that it means in the ring.
    pub fn apply(&self, threads: Threads, data: &[i64]) -> Vec<i64> {
        let Algorithm::Winograd { pads } = self.algorithm else {
            return self.convolve(threads, data);
        };
        let tiles = winograd::transform_input::<Wrapping<u64>>(self.shapes.0, pads, cast_slice(data));

        let products = self.convolve(threads, cast_slice(&tiles));
        let sums: Vec<u64> =
            cast_vec(winograd::transform_output::<Wrapping<u64>>(self.shapes.1, cast_slice(&products)));
        sums.into_iter().map(|sum| sign_extend(sum, self.ring)).collect()
    }

    /// Adds the product to `sums`, in the ring.
    pub fn accumulate(&self, threads: Threads, sums: &mut [u64], data: &[u64]) {
        match (self.algorithm, &*self.levels) {
            (Algorithm::Direct { .. }, Levels::Dots(dots)) => dots.accumulate(
                threads,
                self.geometry,
                cast_slice_mut(sums),
                (cast_slice(data), self.bits),
                self.ring,
            ),
            _ => add_into(threads, sums, cast_slice(&self.apply(threads, cast_slice(data)))),
        }
    }

    fn convolve(&self, threads: Threads, data: &[i64]) -> Vec<i64> {
        match &*self.levels {
            Levels::Dots(dots) => {
                let mut sums = vec![0; self.geometry.output.volume()];
                dots.accumulate(threads, self.geometry, &mut sums, (data, self.bits), self.ring);
                sums
            }
            Levels::Words(levels) => words::apply(threads, self.geometry, levels, data, self.ring),
        }
    }
}

/// Sums bits instead of reading a table, so that no address depends on a weight.
#[multiversion(targets("x86_64+avx512f+avx512bw+avx512dq+avx512vl", "x86_64+avx2"))]
fn decode(codebook: &Codebook, codes: &[u16]) -> Vec<i32> {
    let mut levels = vec![codebook.offset; codes.len()];
    for (levels, codes) in levels.chunks_mut(4096).zip(codes.chunks(4096)) {
        for (bit, &importance) in codebook.importances.iter().enumerate() {
            for (level, &code) in levels.iter_mut().zip(codes) {
                *level += importance & -(i32::from(code) >> (bit & 15) & 1);
            }
        }
    }
    levels
}
