//! The client for WebAssembly: it converts arguments, and calls the core. `web/src/` has its sockets and clocks.

#![forbid(unsafe_code)]

mod answer;
mod error;
mod inputs;
mod link;
mod plan;
mod session;

use wasm_bindgen::prelude::*;

/// Whether the vector kernels, as this engine has compiled them, equal their portable twin.
#[wasm_bindgen(js_name = kernelsAreSound)]
pub fn kernels_are_sound() -> bool {
    ufo_core::kernel::equal_their_twin()
}
