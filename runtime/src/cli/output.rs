//! The files that `--output` writes.

use super::arguments::Arguments;
use crate::{Answers, Plan};
use anyhow::{Result, bail};
use std::path::{Path, PathBuf};
use ufo_io::data::mask_png;
use ufo_io::sources::Sources;
use ufo_io::{InputFormat, atomic};
use ufo_ir::files::Place;
use ufo_ir::format::{OutputFormat, Tail, top_class};

/// Fails now if a file cannot be written, or would replace one that the run reads. Those after the first
/// of `--output` are known only with the plan and the number of inputs.
pub fn check(arguments: &Arguments, run: Option<(&Plan, usize)>) -> Result<()> {
    let mut outputs = match (&arguments.output, run) {
        (Some(path), Some((plan, rows))) => paths(path, plan, rows)?,
        (path, _) => Vec::from_iter(path.clone()),
    };
    outputs.splice(..0, arguments.stats.clone());
    sources(arguments).ensure_spared(&outputs)?;
    // The others lie in the same folder as the first.
    let named = outputs.iter().enumerate().filter(|(at, path)| *at < 3 || path.exists());
    atomic::check_all_writable(&Vec::from_iter(named.map(|(_, path)| &**path)))
}

/// With the server's secrets beside the plan, whether this run reads them or not.
fn sources(Arguments { plan, input, weights, security, .. }: &Arguments) -> Sources {
    let named = [plan, input, weights, &security.cert, &security.key, &security.ca, &security.token_file];
    let beside =
        plan.iter().flat_map(|plan| Place::candidates(plan).into_iter().chain([plan.with_extension("key")]));
    Sources::new(named.into_iter().flatten().cloned().chain(beside))
}

/// A mask for each row, one table, or an array for each output.
fn paths(path: &Path, plan: &Plan, rows: usize) -> Result<Vec<PathBuf>> {
    if delimiter(path).is_some() {
        return Ok(vec![path.to_owned()]);
    }
    let (count, extension) =
        if Mask::wanted(path, plan)?.is_some() { (rows, "png") } else { (plan.outputs.len(), "npy") };
    let further = (1..count).map(|index| path.with_extension(format!("{index}.{extension}")));
    Ok([path.to_owned()].into_iter().chain(further).collect())
}

/// Each file with its contents.
pub fn files(path: &Path, plan: &Plan, answers: &Answers) -> Result<Vec<(PathBuf, Vec<u8>)>> {
    let contents = match Mask::wanted(path, plan)? {
        Some(mask) => {
            answers.rows.iter().map(|answer| mask.picture(&answer.values(0))).collect::<Result<_>>()?
        }
        None => match delimiter(path) {
            Some(delimiter) => vec![answers.to_table(plan, delimiter)?],
            None => answers.to_npy(plan),
        },
    };
    Ok(paths(path, plan, answers.rows.len())?.into_iter().zip(contents).collect())
}

/// If `path` names a table.
fn delimiter(path: &Path) -> Option<u8> {
    let extension = path.extension()?;
    [("csv", b','), ("tsv", b'\t')]
        .into_iter()
        .find(|(known, _)| extension.eq_ignore_ascii_case(known))
        .map(|known| known.1)
}

/// The first output as a map of classes.
struct Mask {
    height: usize,
    width: usize,
    channels_last: bool,
    tail: Tail,
}

impl Mask {
    /// If `path` names a picture.
    fn wanted(path: &Path, plan: &Plan) -> Result<Option<Self>> {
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
            (Tail::ArgMax { .. } | Tail::TopK { .. }, _) => values[at] as usize,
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
