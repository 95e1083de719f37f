//! Outputs with a class for each place: how two masks overlap, and whether two sequences read alike.

use super::{Figure, Pair};
use std::collections::BTreeMap;
use ufo_ir::format::Tail;

/// The class of each place.
fn classes(values: &[f32], tail: Tail) -> Vec<u32> {
    match tail {
        Tail::Softmax { size, inner } | Tail::LogSoftmax { size, inner } => {
            let best = |slab: &[f32], place: usize| {
                let score = |class: usize| slab[class * inner + place];
                (0..size).fold(0, |best, class| if score(class) > score(best) { class } else { best }) as u32
            };
            let slabs = values.chunks_exact(size * inner);
            slabs.flat_map(|slab| (0..inner).map(move |place| best(slab, place))).collect()
        }
        Tail::ArgMax { .. } | Tail::TopK { .. } => values.iter().map(|&class| class as u32).collect(),
        Tail::Sigmoid | Tail::Boolean | Tail::None => {
            values.iter().map(|&share| u32::from(share > 0.5)).collect()
        }
    }
}

/// Intersection over union, of all inputs together. The float model's most frequent class is the
/// background, and a place of another class is in the intersection only if both name the same one.
pub fn iou(rows: &[Pair], tail: Tail) -> Figure {
    let masks = Vec::from_iter(rows.iter().map(|row| [row.plan, row.float].map(|row| classes(row, tail))));
    let mut counts = BTreeMap::<u32, usize>::new();
    masks.iter().flat_map(|[_, float]| float).for_each(|&class| *counts.entry(class).or_default() += 1);
    let background = counts.into_iter().max_by_key(|class| class.1).map_or(0, |class| class.0);
    let wrong_and_union = |[plan, float]: &[Vec<u32>; 2]| {
        let union = plan.iter().zip(float).filter(|pair| pair != &(&background, &background));
        [union.clone().filter(|(plan, float)| plan != float).count(), union.count()].map(|count| count as f64)
    };
    let inputs = Vec::from_iter(masks.iter().map(wrong_and_union));
    let [wrong, union] = [0, 1].map(|side| inputs.iter().map(|input| input[side]).sum());
    // The first interval allows for errors that cluster by input, and the second for masks that are nearly empty.
    let (by_input, by_place) = (Figure::ratio(&inputs), Figure::share(wrong, union));
    let high = by_input.high.max(by_place.high).min(1.0);
    Figure { high, low: by_input.low.min(by_place.low), ..by_place }.map(|lost| 1.0 - lost)
}

/// The share of inputs that give the same classes in the same order. A decoder merges repeats, so it does
/// not matter at which step a class ends.
pub fn same_reading(rows: &[Pair], tail: Tail) -> Figure {
    let reading = |values: &[f32]| {
        let mut classes = classes(values, tail);
        classes.dedup();
        classes
    };
    let same = rows.iter().filter(|row| reading(row.plan) == reading(row.float));
    Figure::share(same.count() as f64, rows.len() as f64)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_reading_ignores_where_its_classes_end() {
        let (tail, float) = (Tail::ArgMax { size: 8, reversed: false }, &[0., 1., 1., 0., 2.]);
        let rows = [[0., 0., 1., 0., 2.], [0., 1., 1., 1., 2.]];
        assert_eq!(same_reading(&rows.each_ref().map(|plan| Pair { plan, float }), tail).value, 0.5);
    }

    #[test]
    fn the_background_does_not_count_and_empty_masks_prove_nothing() {
        let iou = |plan, float, tail| iou(&[Pair { plan, float }], tail);
        assert_eq!(iou(&[0.9, 0.6, 0.4, 0.0, 0.1], &[0.9, 0.4, 0.0, 0.2, 0.0], Tail::Sigmoid).value, 0.5);
        let indices = Tail::ArgMax { size: 8, reversed: false };
        assert_eq!(iou(&[7., 7., 7., 1., 2., 3., 3.], &[7., 7., 7., 1., 2., 3., 4.], indices).value, 0.75);
        let (plan, float) =
            ([0.9, 0.9, 0.9, 0.4, 0.1, 0.1, 0.1, 0.6], [0.9, 0.9, 0.9, 0.6, 0.1, 0.1, 0.1, 0.4]);
        assert_eq!(iou(&plan, &float, Tail::Softmax { size: 2, inner: 4 }).value, 0.0);
        assert_eq!(iou(&[0.0; 9], &[0.0; 9], Tail::Sigmoid), Figure { value: 1.0, low: 0.0, high: 1.0 });
    }
}
