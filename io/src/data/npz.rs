//! NumPy's `.npz` format: a zip archive of `.npy` files.

use super::array::Array;
use super::{npy, show_some};
use crate::Note;
use crate::Part;
use anyhow::{Context, Result, bail, ensure};
use std::io::Cursor;
use zip::ZipArchive;

const DAMAGED: &str = "the archive is truncated or corrupt; copy or save it again";

/// The inputs `x` and, if present, the labels `y`.
pub fn read(bytes: &[u8], notes: &mut Vec<Note>) -> Result<(Array, Option<Array>)> {
    let mut archive = ZipArchive::new(Cursor::new(bytes)).context(DAMAGED)?;
    let names = array_names(&archive)?;
    let find = |wanted: &str| {
        let exact = names.iter().find(|name| *name == wanted);
        exact.or_else(|| names.iter().find(|name| name.eq_ignore_ascii_case(wanted)))
    };
    let listed = show_some(names.iter().map(|name| format!("`{}`", name.escape_debug())));
    let (x, y) = match (find("x"), find("y"), names.as_slice()) {
        (Some(x), y, _) => (x, y),
        (None, None, [only]) => (only, None),
        _ => bail!(
            "expected an array named `x` and found {listed}; \
             save it with numpy.savez(file, x=inputs, y=labels)"
        ),
    };
    if y.is_none() && names.len() > 1 {
        notes
            .push(Note::info(format!("of the arrays {listed} only `{x}` is used; labels must be named `y`")));
    }
    let mut load = |name: &String| load(&mut archive, name);
    Ok((load(x)?, y.map(load).transpose()?))
}

/// An array named after each of `parts` and, if present and none of them, the labels `y`.
pub fn read_parts(bytes: &[u8], parts: &[Part]) -> Result<(Vec<Array>, Option<Array>)> {
    let mut archive = ZipArchive::new(Cursor::new(bytes)).context(DAMAGED)?;
    let names = array_names(&archive)?;
    if let Some(Part { name, .. }) = parts.iter().find(|part| !names.contains(&part.name)) {
        bail!("it has no array named `{}`; {}", name.escape_debug(), advice(parts));
    }
    let labels = names.iter().find(|name| *name == "y" && parts.iter().all(|part| part.name != "y"));
    let arrays = parts.iter().map(|part| load(&mut archive, &part.name)).collect::<Result<_>>()?;
    Ok((arrays, labels.map(|name| load(&mut archive, name)).transpose()?))
}

pub fn advice(parts: &[Part]) -> String {
    let names = show_some(parts.iter().map(|part| format!("`{}`", part.name.escape_debug())));
    format!(
        "the model has the inputs {names}, so save an array named after each with numpy.savez, or give a .csv with such columns"
    )
}

fn load(archive: &mut ZipArchive<Cursor<&[u8]>>, name: &str) -> Result<Array> {
    let entry = archive.by_name(&format!("{name}.npy")).context(DAMAGED)?;
    npy::read(entry).with_context(|| format!("in `{}`", name.escape_debug()))
}

fn array_names(archive: &ZipArchive<Cursor<&[u8]>>) -> Result<Vec<String>> {
    let files = archive.file_names().collect::<Result<Vec<_>, _>>().context(DAMAGED)?;
    ensure!(
        !files.iter().any(|file| file.ends_with("data.pkl")),
        "it is a PyTorch checkpoint (a pickle), which is not read; \
         save the tensor with numpy.save(file, tensor.numpy())"
    );
    let names: Vec<_> = files.iter().filter_map(|file| file.strip_suffix(".npy").map(String::from)).collect();
    ensure!(!names.is_empty(), "it is a zip archive without arrays; if it holds pictures, unpack it first");
    Ok(names)
}
