//! A convolution in whole words, tap by tap.

use super::Geometry;
use crate::geometry::{Shape, Window};
use crate::range::sign_extend;
use crate::threads::Threads;
use multiversion::multiversion;

/// The multiplications that are worth a task.
const TASK: usize = 1 << 18;

pub fn apply(threads: Threads, geometry: Geometry, levels: &[i32], data: &[i64], ring: u32) -> Vec<i64> {
    let Geometry { window, groups, input, output } = geometry;
    let (mut runs, area) = (Vec::new(), output.area());
    if window == Window::POINT {
        runs.push([0, 0, 0, area]);
    } else {
        window.for_each_run(Shape { channels: 1, ..input }, |from, to, length| {
            runs.push([to / area, from, to % area, length])
        });
    }
    let (inner, span) = (levels.len() / output.channels, input.volume() / groups);
    let mut sums = vec![0; output.volume()];
    let channels = sums.chunks_mut(area).zip(levels.chunks(inner)).enumerate();
    threads.for_each(channels, TASK.div_ceil(inner * area), |(channel, (sums, levels))| {
        let planes = data[channel / (output.channels / groups) * span..][..span].chunks_exact(input.area());
        sweep(sums, planes.zip(levels.chunks_exact(window.taps())), (&runs, window.stride[1]), ring);
    });
    sums
}

/// A run is a tap, where it starts in the plane and in the sums, and its length.
#[multiversion(targets("x86_64+avx512f+avx512bw+avx512dq+avx512vl", "x86_64+avx2"))]
fn sweep<'a, I: Iterator<Item = (&'a [i64], &'a [i32])>>(
    sums: &mut [i64],
    planes: I,
    path: (&[[usize; 4]], usize),
    ring: u32,
) {
    for (plane, taps) in planes {
        for &[tap, from, to, length] in path.0 {
            let (level, sums) = (i64::from(taps[tap]), sums[to..to + length].iter_mut());
            match (path.1, ring) {
                // Half words multiply in one instruction.
                (1, ..=32) => sums
                    .zip(&plane[from..])
                    .for_each(|(sum, &x)| *sum = sum.wrapping_add(level * i64::from(x as i32))),
                (1, _) => sums
                    .zip(&plane[from..])
                    .for_each(|(sum, &x)| *sum = sum.wrapping_add(level.wrapping_mul(x))),
                (stride, _) => sums
                    .zip(plane[from..].chunks(stride))
                    .for_each(|(sum, x)| *sum = sum.wrapping_add(level.wrapping_mul(x[0]))),
            }
        }
    }
    sums.iter_mut().for_each(|sum| *sum = sign_extend(*sum as u64, ring));
}
