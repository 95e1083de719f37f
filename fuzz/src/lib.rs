//! What the fuzz targets share.

pub mod data;
pub mod handshake;
pub mod http;
#[path = "../../ir/tests/mutation/parsers.rs"]
pub mod parsers;

use std::path::{Path, PathBuf};
use std::sync::LazyLock;
use ufo_ir::{Plan, Weights, files};

/// A model with most ops, those of [`fixtures`], one that takes text, and one with a part for the client.
pub static SAMPLES: LazyLock<Vec<(Plan, Weights)>> = LazyLock::new(|| {
    let loaded = fixtures().into_iter().map(|path| files::load_pair(&path, None).unwrap());
    let text = parsers::sample_with_tokenizer(parsers::TOKENIZERS[0]).map(|plan| (plan, Weights::default()));
    [parsers::sample()].into_iter().chain(loaded).chain(text).chain([parsers::sample_with_prefix()]).collect()
});

/// The plans of every format version.
pub fn fixtures() -> Vec<PathBuf> {
    let entries = |folder: PathBuf| folder.read_dir().unwrap().map(|entry| entry.unwrap().path());
    let mut all = Vec::from_iter(entries(in_project("tests/fixtures")).flat_map(entries));
    all.retain(|path| path.extension().is_some_and(|ending| ending == "bin"));
    all.sort();
    all
}

pub fn in_project(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("..").join(path)
}

/// The first byte picks the sample that the rest is checked with.
pub fn with_sample(bytes: &[u8], check: fn(&[u8], &(Plan, Weights)) -> bool) {
    if let Some((&pick, rest)) = bytes.split_first() {
        check(rest, &SAMPLES[usize::from(pick) % SAMPLES.len()]);
    }
}
