//! Random shifts and flips of pictures. The float model judges each variant itself, so a flip
//! that changes a picture's meaning teaches nothing wrong.

use rand::{RngExt, rngs::StdRng};
use ufo_io::InputFormat;
use ufo_io::Picture;

/// A shift reaches at most this fraction of a side.
const SHIFT_DIVISOR: usize = 8;

/// A picture, as it lies in the model's input.
#[derive(Clone, Copy)]
pub struct Augmentation {
    height: usize,
    width: usize,
    /// Adjacent elements that belong to one pixel.
    depth: usize,
}

impl Augmentation {
    /// `None` unless the input is a picture.
    pub fn new(format: &InputFormat) -> Option<Self> {
        let (Picture { channels, height, width }, interleaved) = format.picture_layout()?;
        Some(Self { height, width, depth: if interleaved { channels } else { 1 } })
    }

    pub fn vary(self, input: &[f32], rng: &mut StdRng) -> Vec<f32> {
        let (rows, mut columns) = (shifted(self.height, rng), shifted(self.width, rng));
        if rng.random() {
            columns.reverse();
        }
        let mut varied = Vec::with_capacity(input.len());
        for plane in input.chunks_exact(self.height * self.width * self.depth) {
            for pixel in rows.iter().flat_map(|y| columns.iter().map(move |x| y * self.width + x)) {
                varied.extend(&plane[pixel * self.depth..][..self.depth]);
            }
        }
        varied
    }
}

/// The coordinates that a random shift reads. The picture is mirrored beyond its edges.
fn shifted(size: usize, rng: &mut StdRng) -> Vec<usize> {
    let (reach, last) = (size / SHIFT_DIVISOR, size - 1);
    let start = rng.random_range(0..=2 * reach);
    (start..start + size).map(|at| last - last.abs_diff(at.abs_diff(reach))).collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use rand::SeedableRng;
    use std::collections::BTreeSet;

    #[test]
    fn both_layouts_get_the_same_shifts_and_flips() {
        let vary = |dims: [usize; 3], channels_last, seed| {
            let format =
                InputFormat { std: vec![255f32.recip()], ..InputFormat::plain(dims.to_vec(), channels_last) };
            let input = format.input_from_pixels(&Vec::from_iter((0..8 * 9 * 3).map(|at| at as f32)));
            let varied = Augmentation::new(&format).unwrap().vary(&input, &mut StdRng::seed_from_u64(seed));
            Vec::from_iter(varied.iter().map(|x| x.round() as usize))
        };
        let mut variants = BTreeSet::new();
        for seed in 0..200 {
            let (planar, interleaved) = (vary([3, 8, 9], false, seed), vary([8, 9, 3], true, seed));
            assert!((0..planar.len()).all(|at| interleaved[at] == planar[at % 3 * 72 + at / 3]));
            variants.insert(interleaved);
        }
        assert_eq!(variants.len(), 3 * 3 * 2);
        assert!(variants.contains(&Vec::from_iter(0..8 * 9 * 3)));
    }
}
