//! A convolution tap by tap, in half words where the ring allows.

use super::Geometry;
use crate::geometry::{LongRows, Shape, Window};
use crate::range::sign_extend;
use crate::threads::Threads;
use multiversion::multiversion;

/// The multiplications that are worth a task.
const TASK: usize = 1 << 18;

pub fn apply(threads: Threads, geometry: Geometry, levels: &[i32], data: &[i64], ring: u32) -> Vec<i64> {
    let Geometry { window, groups, input, output } = geometry;
    let (inner, span) = (levels.len() / output.channels, input.volume() / groups);
    let (mut sums, per_task) = (vec![0; output.volume()], TASK.div_ceil(inner * output.area()));
    let group_of = |channel: usize| &data[channel / (output.channels / groups) * span..][..span];
    if let Some(rows) = LongRows::new(window, input).filter(|_| ring <= 32 && window != Window::POINT) {
        let tasks = sums.chunks_mut(per_task * output.area()).zip(levels.chunks(per_task * inner));
        threads.for_each(tasks.enumerate(), 1, |(task, (sums, levels))| {
            let filters = levels.chunks(inner).zip((task * per_task..).map(group_of));
            by_long_rows(&rows, geometry, sums, filters, ring);
        });
        return sums;
    }
    let (mut runs, area) = (Vec::new(), output.area());
    if window == Window::POINT {
        runs.push([0, 0, 0, area]);
    } else {
        window.for_each_run(Shape { channels: 1, ..input }, |from, to, length| {
            runs.push([to / area, from, to % area, length])
        });
    }
    let channels = sums.chunks_mut(area).zip(levels.chunks(inner)).enumerate();
    threads.for_each(channels, per_task, |(channel, (sums, levels))| {
        let planes = group_of(channel).chunks_exact(input.area());
        sweep(sums, planes.zip(levels.chunks_exact(window.taps())), (&runs, window.stride[1]), ring);
    });
    sums
}

/// For each channel of `sums`, `filters` has the levels and the channels that they multiply.
#[multiversion(targets("x86_64+avx512f+avx512bw+avx512dq+avx512vl", "x86_64+avx2"))]
fn by_long_rows<'a, I: Iterator<Item = (&'a [i32], &'a [i64])>>(
    rows: &LongRows,
    geometry: Geometry,
    sums: &mut [i64],
    filters: I,
    ring: u32,
) {
    let mut room = rows.room::<i32>();
    for (sums, (levels, planes)) in sums.chunks_mut(geometry.output.area()).zip(filters) {
        rows.begin(&mut room, 0);
        for (plane, taps) in planes.chunks(geometry.input.area()).zip(levels.chunks(geometry.window.taps())) {
            rows.add(&mut room, (plane, |x| x as i32), taps, |sum, level, x| {
                sum.wrapping_add(level.wrapping_mul(x))
            });
        }
        rows.finish(&room, sums, |sum| i64::from(sum << (32 - ring) >> (32 - ring)));
    }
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
