//! Loads weights that are stored in files beside the model.

use anyhow::{Context, Result, ensure};
use std::collections::BTreeSet;
use std::fs::{self, File};
use std::io::{Read, Seek, SeekFrom};
use std::path::{Component, Path, PathBuf};
use tract_onnx::pb::tensor_proto::DataLocation;
use tract_onnx::pb::{GraphProto, TensorProto};
use ufo_io::data::is_lfs_pointer;

/// The most bytes of a model, external weights included; ResNet-50 has 102 million.
pub const MAX_BYTES: u64 = 2_000_000_000;

pub const SMALLER: &str = "use a larger machine, or a smaller model";

/// Moves all external data into `graph`, whose own file has `size` bytes.
pub fn load(graph: &mut GraphProto, model: Option<&Path>, size: u64) -> Result<()> {
    let mut allowance = MAX_BYTES - size;
    for tensor in external_tensors(graph) {
        let model = model.context("its weights are in files of their own; give the model's path instead")?;
        tensor.raw_data = read(tensor, model, allowance)
            .with_context(|| format!("the weights {:?} cannot be loaded", tensor.name))?;
        allowance -= tensor.raw_data.len() as u64;
        tensor.data_location = None;
        tensor.external_data.clear();
    }
    Ok(())
}

/// The files that `graph` names, relative to the model's folder.
pub fn locations(mut graph: GraphProto) -> BTreeSet<String> {
    let entries = external_tensors(&mut graph).flat_map(|tensor| &tensor.external_data);
    entries.filter(|entry| entry.key == "location").map(|entry| entry.value.clone()).collect()
}

fn external_tensors(graph: &mut GraphProto) -> impl Iterator<Item = &mut TensorProto> {
    let attributes = graph.node.iter_mut().flat_map(|node| &mut node.attribute);
    let tensors = graph.initializer.iter_mut().chain(attributes.filter_map(|attribute| attribute.t.as_mut()));
    tensors.filter(|tensor| tensor.data_location == Some(DataLocation::External as i32))
}

fn read(tensor: &TensorProto, model: &Path, allowance: u64) -> Result<Vec<u8>> {
    let entry =
        |key: &str| tensor.external_data.iter().find(|entry| entry.key == key).map(|entry| &entry.value);
    let number = |key: &str| {
        let parsed = entry(key).map(|text| text.parse::<u64>()).transpose();
        parsed.with_context(|| format!("their {key} is not a number; export the model again"))
    };
    let location = entry("location").context("they name no external file; export the model again")?;
    let (mut file, size) = open(model, location)?;
    let offset = number("offset")?.unwrap_or(0);
    let length = number("length")?.unwrap_or(size.saturating_sub(offset));
    ensure!(
        offset.saturating_add(length) <= size,
        "the external weight file {location:?} is truncated: it has {size} bytes, but the weights take \
         {length} from byte {offset}; copy it again"
    );
    ensure!(
        length <= allowance,
        "with its external weights the model is above the limit of {MAX_BYTES} bytes"
    );
    ufo_io::memory::ensure_room("reading them", length, SMALLER)?;
    let mut bytes = vec![0; length as usize];
    file.seek(SeekFrom::Start(offset))?;
    file.read_exact(&mut bytes)?;
    Ok(bytes)
}

/// The file and its size.
fn open(model: &Path, location: &str) -> Result<(File, u64)> {
    let path = resolve(model, location)?;
    let metadata = fs::metadata(&path)?;
    ensure!(metadata.is_file(), "the external weight file {location:?} is not a regular file");
    let file =
        File::open(&path).with_context(|| format!("the external weight file {location:?} cannot be read"))?;
    let mut start = Vec::new();
    (&file).take(64).read_to_end(&mut start)?;
    ensure!(
        !is_lfs_pointer(&start),
        "the external weight file {location:?} is a Git LFS pointer; fetch it with `git lfs pull`"
    );
    Ok((file, metadata.len()))
}

/// A model must not make the compiler read other files on the machine into a plan.
fn resolve(model: &Path, location: &str) -> Result<PathBuf> {
    let outside =
        || format!("the external weight file {location:?} lies outside the model's folder; keep it inside");
    let descends = |part| matches!(part, Component::Normal(_) | Component::CurDir);
    ensure!(Path::new(location).components().all(descends), outside());
    let folder = std::path::absolute(model)?.with_file_name("").canonicalize()?;
    let path = folder.join(location).canonicalize().ok().with_context(|| {
        format!("the external weight file {location:?} is missing; copy it into {}", folder.display())
    })?;
    // Download caches link the model and its weights into one other folder.
    let linked_folder = model.canonicalize()?.with_file_name("");
    ensure!(path.starts_with(&folder) || path.starts_with(&linked_folder), outside());
    Ok(path)
}
