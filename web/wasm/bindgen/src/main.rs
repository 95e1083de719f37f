//! What the program `wasm-bindgen` does, in the version that the lock file names: `ufo-web-bindgen FOLDER MODULE…`.

use anyhow::{Context, Result};
use wasm_bindgen_cli_support::Bindgen;

fn main() -> Result<()> {
    let mut words = std::env::args_os().skip(1);
    let folder = words.next().context("expected a folder, and then the modules")?;
    // Names make a profile readable, and a module a tenth larger.
    let keeps_names = std::env::var_os("UFO_KEEP_NAMES").is_some();
    words.try_for_each(|module| {
        let mut bindgen = Bindgen::new();
        // A module that has panicked can then be started afresh.
        bindgen
            .reset_state_function(true)
            .input_path(module)
            .web(true)?
            .typescript(true)
            .remove_name_section(!keeps_names)
            .generate(&folder)
    })
}
