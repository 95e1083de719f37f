//! An activation as a lookup table.

use super::activation::Goal;
use ufo_ir::range::{Range, low_bits, sign_extend};

/// Per channel, the activation of every index in `range`: the entries, their scales and their range.
pub fn tabulate(goal: Goal, range: Range, scales: &[f32]) -> (Vec<i64>, Vec<f32>, Range) {
    let bits = range.packed_bits();
    let index = |word: u64| if range.low < 0 { sign_extend(word, bits) } else { low_bits(word, bits) as i64 };
    let table = |scale: &f32| -> Vec<f32> {
        let entry = |word| goal.activation.apply(index(word).clamp(range.low, range.high) as f32 * scale);
        (0..1 << bits).map(entry).map(|y| if y.is_finite() { y } else { 0.0 }).collect()
    };
    let tables: Vec<Vec<f32>> = scales.iter().map(table).collect();
    // Entries may reach as far below zero as they need, and have the rest of their levels above.
    let extent =
        |table: &Vec<f32>| table.iter().fold((0f32, 0f32), |(low, high), &y| (low.min(y), high.max(y)));
    let shares =
        tables.iter().map(extent).filter(|(low, high)| high > low).map(|(low, high)| -low / (high - low));
    let (count, sum) = shares.fold((0f32, 0f32), |(count, sum), share| (count + 1.0, sum + share));
    let levels = (1i64 << goal.bits.1) - 1;
    let below = ((sum / count.max(1.0) * 8.0).ceil().min(7.0) as i64 * levels + 7) / 8;
    let range = Range { low: -below, high: (levels - below).max(1) };
    let scale = |table| {
        let (low, high) = extent(table);
        (low / range.low.min(-1) as f32).max(high / range.high as f32)
    };
    let scales: Vec<f32> = tables.iter().map(scale).collect();
    let entries = tables.iter().zip(&scales).flat_map(|(table, scale)| {
        table.iter().map(move |y| ((y / scale).round() as i64).clamp(range.low, range.high))
    });
    (entries.collect(), scales, range)
}
