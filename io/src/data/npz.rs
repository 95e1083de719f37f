//! NumPy's `.npz` format: a zip archive of `.npy` files.

use super::array::Array;
use super::{npy, show_some};
use anyhow::{Context, Result, bail, ensure};
use std::io::Cursor;
use zip::ZipArchive;

const DAMAGED: &str = "the archive is truncated or corrupt; copy or save it again";

/// The inputs `x` and, if present, the labels `y`.
pub fn read(bytes: &[u8], notes: &mut Vec<String>) -> Result<(Array, Option<Array>)> {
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
        notes.push(format!("of the arrays {listed} only `{x}` is used; labels must be named `y`"));
    }
    let mut load = |name: &String| {
        let entry = archive.by_name(&format!("{name}.npy")).context(DAMAGED)?;
        npy::read(entry).with_context(|| format!("in `{}`", name.escape_debug()))
    };
    Ok((load(x)?, y.map(load).transpose()?))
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
