//! The files that `--output` writes.

use crate::{Answer, Answers, Plan};
use anyhow::{Result, bail};
use std::path::{Path, PathBuf};
use ufo_io::InputFormat;
use ufo_io::data::mask_png;
use ufo_ir::format::{OutputFormat, Tail, top_class};

/// Each file with its contents.
pub fn files(path: &Path, plan: &Plan, answers: &Answers) -> Result<Vec<(PathBuf, Vec<u8>)>> {
    let numbered = |index: usize, extension: &str| {
        if index == 0 { path.to_owned() } else { path.with_extension(format!("{index}.{extension}")) }
    };
    if let Some(mask) = Mask::wanted(path, plan)? {
        let picture =
            |(row, answer): (_, &Answer)| Ok((numbered(row, "png"), mask.picture(&answer.values(0))?));
        return answers.rows.iter().enumerate().map(picture).collect();
    }
    Ok((0..).map(|index| numbered(index, "npy")).zip(answers.to_npy(plan)).collect())
}

/// The first output as a map of classes.
pub struct Mask {
    height: usize,
    width: usize,
    channels_last: bool,
    tail: Tail,
}

impl Mask {
    /// If `path` names a picture.
    pub fn wanted(path: &Path, plan: &Plan) -> Result<Option<Self>> {
        if !path.extension().is_some_and(|extension| extension.eq_ignore_ascii_case("png")) {
            return Ok(None);
        }
        let OutputFormat { dims, tail, .. } = &plan.outputs[0];
        let (height, width, channels_last) =
            match Vec::from_iter(dims.iter().copied().filter(|&dim| dim > 1))[..] {
                [height, width] => (height, width, false),
                [height, width, channels]
                    if !tail.is_index() && has_channels_last(&plan.input, [height, width, channels]) =>
                {
                    (height, width, true)
                }
                [_, height, width] if !tail.is_index() => (height, width, false),
                _ => bail!(
                    "the output has the shape {dims:?}, which is no map of pixels; give --output a .npy file"
                ),
            };
        Ok(Some(Self { height, width, channels_last, tail: *tail }))
    }

    /// A pixel's class is the model's own index, its largest score, or whether its only score is above even odds.
    fn picture(&self, values: &[f32]) -> Result<Vec<u8>> {
        let area = self.height * self.width;
        let channels = values.len() / area;
        let (pixel, channel) = if self.channels_last { (channels, 1) } else { (1, area) };
        let class = |at: usize| match (self.tail, channels) {
            (Tail::ArgMax { .. }, _) => values[at] as usize,
            (Tail::Sigmoid, 1) => usize::from(values[at] > 0.5),
            (_, 1) => usize::from(values[at] > 0.0),
            _ => top_class(&Vec::from_iter((0..channels).map(|nth| values[at * pixel + nth * channel]))),
        };
        mask_png(self.height, self.width, &Vec::from_iter((0..area).map(class)))
    }
}

/// A map has the proportions of the input. Where that leaves a doubt, its channels are where the input's are.
fn has_channels_last(input: &InputFormat, map: [usize; 3]) -> bool {
    let parts = input.parts.iter().map(|part| (&part.dims[..], part.channels_last));
    let whole = (&input.dims[..], input.channels_last);
    let (height, width, last) = match parts.chain([whole]).max_by_key(|(dims, _)| dims.len()) {
        Some((&[height, width, _], true)) => (height, width, true),
        Some((&[_, height, width], false)) => (height, width, false),
        _ => return input.channels_last,
    };
    let [leads, trails] = [0, 1].map(|at| map[at] * width == map[at + 1] * height);
    if leads == trails { last } else { leads }
}
