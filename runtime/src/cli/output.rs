//! The files that `--output` writes.

use super::arguments::Arguments;
use crate::{Answer, Answers, Plan};
use anyhow::{Context, Result};
use std::path::{Path, PathBuf};
use ufo_io::atomic;
use ufo_io::data::mask_png;
use ufo_io::sources::Sources;
use ufo_ir::class_map::ClassMap;
use ufo_ir::files::Place;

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
        if wanted_map(path, plan)?.is_some() { (rows, "png") } else { (plan.outputs.len(), "npy") };
    let further = (1..count).map(|index| path.with_extension(format!("{index}.{extension}")));
    Ok([path.to_owned()].into_iter().chain(further).collect())
}

/// Each file with its contents.
pub fn files(path: &Path, plan: &Plan, answers: &Answers) -> Result<Vec<(PathBuf, Vec<u8>)>> {
    let contents = match wanted_map(path, plan)? {
        Some(map) => {
            let picture = |answer: &Answer| mask_png(map.height, map.width, &map.classes(&answer.values(0)));
            answers.rows.iter().map(picture).collect::<Result<_>>()?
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

/// If `path` names a picture.
fn wanted_map(path: &Path, plan: &Plan) -> Result<Option<ClassMap>> {
    let is_picture = path.extension().is_some_and(|extension| extension.eq_ignore_ascii_case("png"));
    let dims = &plan.outputs[0].dims;
    let no_map =
        || format!("the output has the shape {dims:?}, which is no map of pixels; give --output a .npy file");
    is_picture.then(|| ClassMap::of(plan).with_context(no_map)).transpose()
}
