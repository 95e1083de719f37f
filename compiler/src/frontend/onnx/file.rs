//! Reads a model file, and says what the file is when it is not a model.

use super::external::{self, MAX_BYTES, SMALLER};
use super::node::is_standard;
use super::{ml, origin};
use anyhow::{Context, Result, anyhow, bail, ensure};
use prost::{DecodeError, Message};
use std::fs;
use std::ops::RangeInclusive;
use std::path::PathBuf;
use tract_onnx::pb::{GraphProto, ModelProto};
use ufo_io::data::is_lfs_pointer;
use ufo_io::memory;
use ufo_io::shape::MAX_ELEMENTS;

/// The most nodes, and the most initializers; ResNet-50 has under 300 of each.
const MAX_NODES: usize = 20_000;
/// For a model that has no standard operator, and may name no opset for them.
const OPSET_FOR_ML: i64 = 13;
const OPSETS: RangeInclusive<i64> = 7..=29;

/// As a double, in the graph, and in one copy on the way.
const BYTES_PER_WEIGHT: u64 = 20;

/// Every exporter writes the IR version first.
const FIRST_BYTE: u8 = 0x08;

/// A model with its external weights loaded.
pub struct Model {
    pub graph: GraphProto,
    pub opset: i64,
    /// Names of the functions that the model defines for itself.
    pub functions: Vec<String>,
    pub vocabulary: ml::Vocabulary,
}

/// The model's file, and those of its external weights as far as it can be read.
pub fn files(origin: origin::Model) -> Vec<PathBuf> {
    let Some(path) = origin.path() else { return Vec::new() };
    let graph = decode(origin).ok().and_then(|(model, _)| model.graph);
    let locations = graph.into_iter().flat_map(external::locations);
    locations.map(|location| path.with_file_name(location)).chain([path.into()]).collect()
}

/// The model as it is stored, and its size.
fn decode(origin: origin::Model) -> Result<(ModelProto, u64)> {
    let size = match origin {
        origin::Model::File(path) => {
            let metadata = fs::metadata(path).context("the file cannot be opened")?;
            ensure!(metadata.is_file(), "it is not a regular file; name the .onnx file itself");
            metadata.len()
        }
        origin::Model::Bytes(bytes) => bytes.len() as u64,
    };
    ensure!(size <= MAX_BYTES, "the file has {size} bytes, above the limit of {MAX_BYTES}");
    memory::ensure_room("reading it", 2 * size, SMALLER)?;
    let model = match origin {
        origin::Model::File(path) => parse(&fs::read(path).context("the file cannot be read")?)?,
        origin::Model::Bytes(bytes) => parse(bytes)?,
    };
    Ok((model, size))
}

pub fn read(origin: origin::Model) -> Result<Model> {
    let (model, size) = decode(origin)?;
    let mut graph = model.graph.context("the file holds no graph: it is truncated or not an ONNX model")?;
    let standard = model.opset_import.iter().find(|import| is_standard(&import.domain));
    let is_only_ml = !graph.node.is_empty() && graph.node.iter().all(|node| node.domain == ml::DOMAIN);
    let opset = if is_only_ml { Some(OPSET_FOR_ML) } else { standard.map(|import| import.version) };
    let opset = opset.context("the file names no opset: it is probably truncated; copy it again")?;
    ensure!(
        OPSETS.contains(&opset),
        "opset {opset} is not supported; export with an opset from {} to {}, or use onnx.version_converter",
        OPSETS.start(),
        OPSETS.end()
    );
    ensure!(graph.sparse_initializer.is_empty(), "sparse weights are not supported; export them dense");
    external::load(&mut graph, origin.path(), size)?;
    let elements = graph
        .initializer
        .iter()
        .map(|tensor| tensor.dims.iter().fold(1, |all: u64, &dim| all.saturating_mul(dim as u64)));
    // Larger ones are refused by their size.
    let elements: u64 = elements.filter(|&count| count <= MAX_ELEMENTS as u64).sum();
    memory::ensure_room("importing its weights", BYTES_PER_WEIGHT * elements, SMALLER)?;
    super::qoperator::expand(&mut graph, opset);
    let vocabulary = ml::expand(&mut graph, opset);
    Ok(Model {
        graph,
        opset,
        functions: model.functions.into_iter().filter_map(|f| f.name).collect(),
        vocabulary,
    })
}

/// The parts of a model that have a limit. Decoding into `()` counts them without allocating.
#[derive(Message)]
struct ModelCounts {
    #[prost(message, optional, tag = "7")]
    graph: Option<GraphCounts>,
}

#[derive(Message)]
struct GraphCounts {
    #[prost(message, repeated, tag = "1")]
    nodes: Vec<()>,
    #[prost(message, repeated, tag = "5")]
    initializers: Vec<()>,
}

fn parse(bytes: &[u8]) -> Result<ModelProto> {
    if let Some(what) = other_format(bytes) {
        bail!("the file is {what}");
    }
    // Decoding into `()` only skips from one outermost field to the next.
    let ends_early = || {
        <()>::decode(bytes)
            .is_err_and(|error| ["underflow", "varint"].iter().any(|sign| error.to_string().contains(sign)))
    };
    let explain = |error: DecodeError| match bytes[0] {
        FIRST_BYTE if ends_early() => {
            anyhow!("the file is truncated: it ends in the middle of the model; copy it again")
        }
        FIRST_BYTE => anyhow!("the file is corrupt ({error}); copy or export it again"),
        _ => anyhow!("the file is not an ONNX model; export the model to ONNX first"),
    };
    if let Some(graph) = ModelCounts::decode(bytes).map_err(explain)?.graph {
        for (count, what) in [(graph.nodes.len(), "nodes"), (graph.initializers.len(), "initializers")] {
            ensure!(count <= MAX_NODES, "the model has {count} {what}, above the limit of {MAX_NODES}");
        }
    }
    ModelProto::decode(bytes).map_err(explain)
}

/// Recognizes the files that get mistaken for an ONNX model.
fn other_format(bytes: &[u8]) -> Option<&'static str> {
    const PYTORCH: &str = "a PyTorch checkpoint, not an ONNX model; export it with torch.onnx.export";
    const KERAS: &str = "a Keras model, not an ONNX model; convert it with tf2onnx";
    let mentions = |word: &[u8]| bytes[..bytes.len().min(1024)].windows(word.len()).any(|text| text == word);
    Some(match bytes {
        [] => "empty; copy or export the model again",
        _ if is_lfs_pointer(bytes) => "a Git LFS pointer, not the model itself; fetch it with `git lfs pull`",
        [b'P', b'K', 3, 4, ..] if mentions(b".pkl") || mentions(b"/data/") => PYTORCH,
        [b'P', b'K', 3, 4, ..] if mentions(b"keras") => KERAS,
        [b'P', b'K', 3, 4, ..] | [0x1f, 0x8b, ..] => "an archive; unpack it and name the .onnx file inside",
        [0x80, 2..=5, ..] => PYTORCH,
        [0x89, b'H', b'D', b'F', ..] => KERAS,
        [_, _, _, _, b'T', b'F', b'L', b'3', ..] => "a TensorFlow Lite model; convert it with tf2onnx",
        [_, _, _, _, b'O', b'R', b'T', b'M', ..] => {
            "in onnxruntime's own format; use the .onnx file it came from"
        }
        [_, _, _, _, 0, 0, 0, 0, b'{', b'"', ..] => {
            "a safetensors checkpoint, which holds no graph; load it and export the model to ONNX"
        }
        _ if bytes.trim_ascii_start().starts_with(b"<") => "a web page; download the raw file instead",
        _ => return None,
    })
}
