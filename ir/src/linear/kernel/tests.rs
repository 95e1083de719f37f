//! Every implementation against the plain product of matrices.

use super::*;
use crate::linear::Method;
use crate::weights::ArrayId;
use rand::{RngExt, SeedableRng, rngs::StdRng};
use std::array::from_fn;

#[test]
fn every_kernel_is_exact_in_its_ring() {
    let (rng, mut on_bytes) = (&mut StdRng::seed_from_u64(0), 0);
    for case in 0..600 {
        let [size, kernel, stride, dilation] =
            [9, 3, 2, 2].map(|most| from_fn(|_| rng.random_range(1..=most)));
        let (pads, groups) =
            (from_fn(|_| rng.random_range(0..=2)), if case % 7 == 0 { 1 } else { rng.random_range(1..=2) });
        let window = Window { kernel, stride, dilation, pads };
        let algorithm =
            if case % 7 == 0 { Algorithm::Winograd { pads } } else { Algorithm::Direct { window, groups } };
        let input = Shape::new(groups * rng.random_range(1..=5), size[0], size[1]);
        let Ok(output) = algorithm.window().checked_output(input, groups * rng.random_range(1..=20)) else {
            continue;
        };
        let (size, ring) = (algorithm.matrices(input, output), [7, 16, 17, 32, 33, 62][case % 6]);
        let codebook =
            [Codebook::signed(16), Codebook::unsigned(16), Codebook::signed(7), Codebook::signed(8)]
                [rng.random_range(0..4)]
            .clone();
        let ranges = [14, 16, 17].map(Range::signed).into_iter().chain([7, 8].map(Range::unsigned));
        let range = Vec::from_iter(ranges).get(rng.random_range(0..6)).copied();
        let Range { low, high } = range.unwrap_or(Range::signed(64));
        let data = Vec::from_iter(
            (0..input.volume()).map(|_| [low, high, rng.random_range(low..=high)][rng.random_range(0..3)]),
        );
        let codes = Vec::from_iter(
            (0..size.weights())
                .map(|_| [0, !0, rng.random::<u16>()][rng.random_range(0..3)] >> (16 - codebook.bits())),
        );

        let operand = algorithm.spread::<Wrapping<u64>>(input, cast_slice(&data));
        let product = |at: usize| {
            let (row, column) = (at / size.columns, at % size.columns);
            let term = |inner: usize| {
                let level = Wrapping(codebook.level(codes[row * size.inner + inner]) as u64);
                level * operand[(row / size.rows * size.inner + inner) * size.columns + column]
            };
            (0..size.inner).map(term).sum()
        };
        let sums = algorithm.collect::<Wrapping<u64>>(
            output,
            (0..size.groups * size.rows * size.columns).map(product).collect(),
        );
        let expected = Vec::from_iter(sums.iter().map(|sum| sign_extend(sum.0, ring)));

        let linear =
            Linear { algorithm, weights: ArrayId(0), codebook: codebook.clone(), method: Method::UNTUNED };
        let mut kernel = Kernel::new(&linear, (input, output), (range, ring), &codes);
        let cells = if let Levels::Dots(dots) = &*kernel.levels { dots.cells } else { Cells::Halves };
        for sum in dots::implementations(cells) {
            if let Some(Levels::Dots(dots)) = std::sync::Arc::get_mut(&mut kernel.levels) {
                (dots.sum, on_bytes) = (sum, on_bytes + usize::from(cells == Cells::Bytes));
            }
            assert_eq!(kernel.apply(Threads::ALL, &data), expected, "case {case}");
        }
    }
    assert!(on_bytes > 10);
}

#[test]
fn kernels_for_two_lengths_share_the_same_weights_and_no_others() {
    let algorithm = Algorithm::Direct { window: Window::POINT, groups: 1 };
    let codebook = Codebook { offset: -2, importances: vec![1, 2] };
    let linear = Linear { algorithm, weights: ArrayId(0), codebook, method: Method::UNTUNED };
    for ring in [20, 40] {
        let kernel = |length, codes: &[u16]| {
            Kernel::new(&linear, (Shape::new(4, 1, length), Shape::new(3, 1, length)), (None, ring), codes)
        };
        let (codes, data) = ([0, 1, 2, 3, 3, 1, 0, 2, 2, 2, 1, 0], Vec::from_iter(-4..4));
        let (mut short, long) = (kernel(2, &codes), kernel(9, &codes));
        assert!(!short.share_weights(&kernel(9, &[1; 12])) && short.share_weights(&long));
        assert!(std::sync::Arc::ptr_eq(&short.levels, &long.levels));
        assert_eq!(short.apply(Threads::ALL, &data), kernel(2, &codes).apply(Threads::ALL, &data));
    }
}
