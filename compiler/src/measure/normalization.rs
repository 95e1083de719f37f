//! Notices a forgotten or wrong `--mean` and `--std`. Nothing else would: the plan then agrees
//! with the float model, and both are wrong.

use crate::measure::compare::Accuracy;
use crate::quantize::Job;
use ufo_io::InputFormat;

/// What the options and the calibration data say about each other.
pub fn doubt(Job { graph, samples, options, .. }: Job) -> Option<&'static str> {
    if options.mean.iter().any(|mean| *mean > 1.0) {
        return Some("warning: --mean is above 1, but it and --std apply to pixel/255; divide both by 255");
    }
    let (data, _) = samples.data.as_ref().filter(|_| options.mean.is_empty() && options.std.is_empty())?;
    if data.is_pixels() {
        // Labels show whether the scale is right.
        data.labels()
            .is_none()
            .then_some("pixels are scaled to 0..1; if training normalized them, give --mean and --std")
    } else {
        (graph.input.picture().is_some() && !InputFormat::fits_plain_pixels(samples.range)).then_some(
            "the calibration data is not within 0..1; for clients to give pictures, add --mean and --std",
        )
    }
}

/// A warning if the float model does little better than guessing among its `classes`.
pub fn at_chance(accuracy: &Accuracy, classes: usize) -> Option<String> {
    let chance = 100.0 / classes as f64;
    let top1 = accuracy.float_top1.filter(|_| classes > 1)?;
    (top1 < (2.0 * chance).min(chance + (100.0 - chance) / 4.0)).then(|| {
        format!(
            "warning: even the float model gets only {top1:.1}% right; check --mean, --std and the labels"
        )
    })
}
