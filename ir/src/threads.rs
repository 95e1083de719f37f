//! Fork and join, on whatever threads the caller has.

use multiversion::multiversion;
use std::sync::{Mutex, PoisonError};

/// A way to run independent tasks.
#[derive(Clone, Copy)]
pub struct Threads {
    count: fn() -> usize,
    /// Calls the task once for each index below the given one, and returns when all are done.
    run: fn(usize, &(dyn Fn(usize) + Sync)),
}

impl Threads {
    /// The elements that one task of simple arithmetic takes.
    pub const RUN: usize = 1 << 14;

    /// The calling thread alone.
    pub const ONE: Self = Self { count: || 1, run: |tasks, task| (0..tasks).for_each(task) };

    /// Rayon's current pool.
    #[cfg(feature = "threads")]
    pub const ALL: Self = Self {
        count: rayon::current_num_threads,
        run: |tasks, task| {
            use rayon::prelude::*;
            (0..tasks).into_par_iter().for_each(task)
        },
    };
    #[cfg(not(feature = "threads"))]
    pub const ALL: Self = Self::ONE;

    /// For a caller that runs tasks in a way of its own.
    pub const fn new(count: fn() -> usize, run: fn(usize, &(dyn Fn(usize) + Sync))) -> Self {
        Self { count, run }
    }

    pub fn count(self) -> usize {
        (self.count)()
    }

    /// `work(0), …, work(count - 1)`.
    pub fn map<R: Send>(self, count: usize, work: impl Fn(usize) -> R + Sync) -> Vec<R> {
        if count == 1 || self.count() == 1 {
            return (0..count).map(work).collect();
        }
        let mut results: Vec<Option<R>> = (0..count).map(|_| None).collect();
        self.for_each(results.iter_mut().enumerate(), 1, |(index, slot)| *slot = Some(work(index)));
        results.into_iter().flatten().collect()
    }

    /// Does simple `work` on runs of `elements`, each with the index of its first.
    pub fn for_runs<T: Send>(self, elements: &mut [T], work: impl Fn(usize, &mut [T]) + Sync) {
        self.for_each(elements.chunks_mut(Self::RUN).enumerate(), 2, |(nth, run)| work(nth * Self::RUN, run));
    }

    /// Does `work` on every item. Fewer than `per_task` items are not worth waking a thread for.
    pub fn for_each<T: Send>(
        self,
        mut items: impl ExactSizeIterator<Item = T>,
        per_task: usize,
        work: impl Fn(T) + Sync,
    ) {
        if items.len() < 2 * per_task || self.count() == 1 {
            return items.for_each(work);
        }
        let count = items.len().div_ceil(per_task);
        let tasks: Vec<Mutex<Vec<T>>> =
            (0..count).map(|_| Mutex::new(items.by_ref().take(per_task).collect())).collect();
        (self.run)(count, &|task| {
            tasks[task].lock().unwrap_or_else(PoisonError::into_inner).drain(..).for_each(&work);
        });
    }
}

/// Adds modulo `2^64`, a run for each task.
pub fn add_into(threads: Threads, sums: &mut [u64], terms: &[u64]) {
    threads.for_runs(sums, |first, run| add_run(run, &terms[first..]));
}

#[multiversion(targets("x86_64+avx512f+avx512bw+avx512dq+avx512vl", "x86_64+avx2"))]
fn add_run(sums: &mut [u64], terms: &[u64]) {
    sums.iter_mut().zip(terms).for_each(|(sum, term)| *sum = sum.wrapping_add(*term));
}
