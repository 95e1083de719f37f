//! The server and the client on a network that cannot be relied on. All of it stays on loopback.

#![cfg(unix)]

mod access;
mod cheating;
mod faults;
mod files;
mod kinds;
mod load;
#[cfg(target_os = "linux")]
mod memory;
mod model;
mod monitoring;
mod process;
mod proxy;
mod quotas;
mod service;
mod staying;
mod strangers;
mod threads;
mod traffic;
mod upgrades;
mod websocket;

#[allow(dead_code, reason = "its `main` only reads the command line")]
#[path = "../../../runtime/examples/two_parties.rs"]
mod two_parties;

use model::Model;
use std::time::Duration;

#[test]
fn the_example_runs() {
    let model = Model::small();
    assert_eq!(
        two_parties::serve_and_query(&model.path("plan.bin")).unwrap(),
        model.answer(&vec![1.0; 3 * 8 * 8])
    );
}

/// Asserts that `text` has all of `parts`.
#[track_caller]
fn mentions(text: &str, parts: &[&str]) {
    assert!(parts.iter().all(|part| text.contains(part)), "expected {parts:?} in: {text}");
}

/// The message of a result that must be an error.
#[track_caller]
fn message<T>(result: anyhow::Result<T>) -> String {
    format!("{:#}", result.err().expect("an error"))
}

/// For a test that waits for a timeout to pass. On a busy machine a short one may also pass while all is well.
/// The test then returns an error, and runs again with a longer one. What it asserts is never tried again.
#[track_caller]
fn with_a_short_timeout(test: impl Fn(Duration) -> anyhow::Result<()>) {
    let timeouts = [500, 2_000, 8_000, 32_000].map(Duration::from_millis);
    let errors: Vec<_> = timeouts.into_iter().map(test).map_while(Result::err).collect();
    assert!(errors.len() < timeouts.len(), "it fails at every timeout: {errors:?}");
}

/// How an error names `timeout`.
fn silent_for(timeout: Duration) -> String {
    format!("silent for {} s", timeout.as_secs_f64())
}

/// Waits for something that must happen, however busy the machine is.
#[track_caller]
fn eventually(what: &str, mut happened: impl FnMut() -> bool) {
    let start = std::time::Instant::now();
    while !happened() {
        assert!(start.elapsed().as_secs() < 60, "gave up waiting until {what}");
        std::thread::sleep(Duration::from_millis(10));
    }
}
