//! One line of progress on stderr, if that is a terminal.

use crate::Progress;
use indicatif::{ProgressBar, ProgressDrawTarget, ProgressStyle};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::Duration;
use ufo_io::stderr;

/// Work that ends before the first frame shows nothing.
const FRAME: Duration = Duration::from_millis(200);

pub fn showing<R>(work: impl FnOnce(Progress) -> R) -> R {
    if ProgressDrawTarget::stderr().is_hidden() {
        return work(Progress::default());
    }
    let (progress, (working, finished)) = (&Progress::watched(), mpsc::channel::<()>());
    std::thread::scope(|scope| {
        scope.spawn(move || {
            let line = ProgressBar::no_length()
                .with_style(ProgressStyle::with_template("{wide_msg}").expect("the template is well formed"));
            let tell =
                || progress.messages().iter().for_each(|message| line.suspend(|| stderr::tell(message)));
            while finished.recv_timeout(FRAME) == Err(RecvTimeoutError::Timeout) {
                tell();
                line.set_message(progress.status().to_string());
            }
            line.finish_and_clear();
            tell();
        });
        let _working = working;
        work(progress.clone())
    })
}
