//! A progress bar on stderr, if that is a terminal.

use indicatif::{ProgressBar, ProgressDrawTarget, ProgressStyle};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::Duration;

/// Work that ends before the first frame shows nothing.
const FRAME: Duration = Duration::from_millis(200);
const BAR: &str = "{wide_bar} {percent:>3}%, {eta} left";

#[derive(Clone, Copy)]
pub enum Unit {
    Bytes,
    Inputs,
}

/// Shows `done` out of `total` while `work` runs.
pub fn showing<R>(
    done: impl Fn() -> u64 + Send,
    total: impl FnOnce() -> u64 + Send,
    unit: Unit,
    work: impl FnOnce() -> R,
) -> R {
    if ProgressDrawTarget::stderr().is_hidden() {
        return work();
    }
    let (working, finished) = mpsc::channel::<()>();
    std::thread::scope(|scope| {
        scope.spawn(move || {
            let bar = ProgressBar::new(total());
            while finished.recv_timeout(FRAME) == Err(RecvTimeoutError::Timeout) {
                let position = done();
                bar.set_style(style(unit, position));
                bar.set_position(position);
            }
            bar.finish_and_clear();
        });
        let _working = working;
        work()
    })
}

fn style(unit: Unit, position: u64) -> ProgressStyle {
    let template = match (unit, position) {
        (Unit::Bytes, 0) => "waiting for the server".into(),
        (Unit::Bytes, _) => format!("{{decimal_bytes}} of {{decimal_total_bytes}} {BAR}"),
        (Unit::Inputs, _) => format!("{{pos}} of {{len}} inputs {BAR}"),
    };
    ProgressStyle::with_template(&template).expect("the templates are well formed")
}
