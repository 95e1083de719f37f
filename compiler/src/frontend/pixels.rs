//! How pictures become the model's input: as the options say, or else as the graph shows.

use super::float::{Expects, Graph};
use crate::options::{self, Options};
use anyhow::Result;
use ufo_io::{InputFormat, Pixels, ValueType};

pub fn format(graph: &Graph, options: &Options) -> Result<InputFormat> {
    let mut format = InputFormat { bgr: options.bgr, resize: options.resize, ..graph.input.clone() };
    let chosen = |shown: Pixels| match options.pixels {
        Some(options::Pixels::Raw) if shown == Pixels::Unit => Pixels::Raw { top: 255 },
        Some(options::Pixels::Unit) => Pixels::Unit,
        None if options.normalizes() => Pixels::Unit,
        Some(options::Pixels::Raw) | None => shown,
    };
    let shown = graph.expects.pixels();
    format.pixels = chosen(shown);
    format.parts.iter_mut().for_each(|part| part.pixels = chosen(part.pixels));
    let is_told = options.pixels.is_some() || options.normalizes() || options.bgr || options.resize.is_some();
    let may_be_pixels = if format.value_type == ValueType::Real {
        format.may_hold_pixels()
    } else {
        format.is_surely_picture()
    };
    if !is_told && !may_be_pixels && shown == Pixels::Unit && format.parts.is_empty() {
        format.pixels = Pixels::None;
    }
    format
        .parts
        .iter_mut()
        .filter(|part| part.value_type != ValueType::Real)
        .for_each(|part| part.pixels = Pixels::None);
    if graph.expects == Expects::SignedBytes && format.pixels == shown {
        format.mean = vec![128.0];
    }
    for (given, kept) in [(&options.mean, &mut format.mean), (&options.std, &mut format.std)] {
        if !given.is_empty() {
            kept.clone_from(given);
        }
    }
    format.check().map(|()| format)
}
