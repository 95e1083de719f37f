//! Says what pixels were taken to mean, and where the graph, the options and the data disagree on
//! that. Nothing else would: the plan then agrees with the float model, and both are wrong.

use super::samples::Samples;
use crate::frontend::float::{Expects, Graph};
use crate::options::Options;
use ufo_io::Note;
use ufo_io::{InputFormat, Pixels, extremes};

/// Inputs whose largest value is this many times off from the expected one are on another scale.
const FAR: f32 = 7.0;

/// It needs no saying once labels have borne it out.
pub fn assumption() -> Note {
    Note::info("pixels are scaled to 0..1; if training normalized them, give --mean and --std")
}

pub fn remark(graph: &Graph, samples: &Samples, options: &Options) -> Option<Note> {
    let (format, data) = (&graph.input, samples.data.as_ref().map(|(data, _)| data));
    if format.pixels == Pixels::Unit && options.mean.iter().any(|mean| *mean > 1.0) {
        return Some(Note::warning(
            "--mean is above 1, but it and --std apply to pixel/255; divide both by 255, or give --pixels raw",
        ));
    }
    let are_pixels = data.map_or(format.picture().is_some(), |data| data.is_pixels());
    format.picture().map(drop).or(are_pixels.then_some(()))?;
    let (least, greatest) = extremes(&samples.calibration);
    let largest = greatest.max(-least);
    let remedy =
        if are_pixels { "check --pixels, --mean and --std" } else { "save the data as the model takes it" };
    let told = options.pixels.is_some() || options.normalizes();
    let expected = match graph.expects {
        Expects::Stored { top } => Some(f32::from(top)),
        Expects::SignedBytes => Some(128.0),
        Expects::UnitRange => Some(1.0),
        Expects::Unknown => None,
    };
    // A flat input may be a table, whose columns have no common range.
    let is_picture = are_pixels || format.dims.iter().filter(|&&dim| dim > 1).count() > 1;
    if let Some(top) = expected.filter(|top| is_picture && !(top / FAR..top * FAR).contains(&largest)) {
        return Some(Note::warning(format!(
            "the model's first steps are for values up to about {top}, but its inputs reach {largest:.4}; {remedy}"
        )));
    }
    match (format.pixels, graph.expects) {
        (_, Expects::UnitRange) if are_pixels && format.pixel_range().0 < -0.5 => Some(Note::warning(
            "the model normalizes its input itself, and --mean and --std do so again; leave them out",
        )),
        _ if told => format.unnormalized_floats((least, greatest)).filter(|_| !are_pixels),
        (Pixels::Raw { .. }, _) if are_pixels => {
            let (low, high) = format.pixel_range();
            Some(Note::info(format!(
                "pixels are taken as integers from {low} to {high}, as the model's input shows; --pixels unit overrides that"
            )))
        }
        (Pixels::Unit, Expects::Unknown) if are_pixels && data.is_some() && largest < FAR.recip() => {
            Some(Note::warning(format!(
                "pixels scaled to 0..1 reach only {largest:.4}, as 12 bits in a 16-bit file do; give --pixels raw, \
             with the --mean and --std of training"
            )))
        }
        (Pixels::Unit, _) if data.is_some_and(|data| data.are_doubtful_pixels()) => Some(Note::warning(
            "the uint8 values are taken as pixels and divided by 255, but the input's shape shows no picture; give \
             --pixels unit if that is right, and --pixels raw if the model takes them as they are",
        )),
        (Pixels::Unit, Expects::Unknown) if are_pixels => data.map(|_| assumption()),
        (Pixels::Unit, Expects::Unknown)
            if format.units.is_empty() && !InputFormat::fits_plain_pixels(samples.range) =>
        {
            Some(Note::info(
                "the calibration data is not within 0..1; for clients to give pictures, add --mean and --std",
            ))
        }
        _ => None,
    }
}
