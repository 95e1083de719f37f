//! Starts each target's corpus with valid inputs.

#[path = "../../../compiler/tests/support/mod.rs"]
mod models;

// For the coverage hooks that instrumented code calls.
use libfuzzer_sys as _;
use std::{fs, io};
use ufo_fuzz::{SAMPLES, data, fixtures, handshake, http, parsers};

fn main() -> io::Result<()> {
    fs::create_dir_all("corpus")?;
    let mut seeds = Vec::from_iter(handshake::originals().map(|bytes| ("handshake", bytes)));
    seeds.extend(http::originals().map(|bytes| ("http", bytes)));
    seeds.extend((0..200).map(|seed| ("onnx", models::random_model(seed).bytes())));
    let mut add = |target, pick: usize, bytes: &[u8]| seeds.push((target, [&[pick as u8], bytes].concat()));
    for (pick, sample) in SAMPLES.iter().enumerate() {
        for (target, bytes) in ["plan", "weights", "text"].into_iter().zip(parsers::originals(sample)) {
            add(target, pick, &bytes);
        }
        data::originals()
            .iter()
            .filter(|bytes| data::check(bytes, sample))
            .for_each(|bytes| add("data", pick, bytes));
    }
    // As they were written, for the migrations.
    for (pick, path) in (1..).zip(fixtures()) {
        let file = fs::read(path)?;
        add("plan", pick, &file[..file.len() - blake3::OUT_LEN]);
    }
    seeds.extend(parsers::TOKENIZERS.map(|json| ("tokenizer", format!("{json}\0a fine ab").into())));
    for (number, (target, bytes)) in seeds.iter().enumerate() {
        fs::create_dir_all(format!("corpus/{target}"))?;
        fs::write(format!("corpus/{target}/seed-{number}"), bytes)?;
    }
    Ok(())
}
