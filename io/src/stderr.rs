//! Messages for the user.

use std::fmt::Display;
use std::io::Write;

/// Writes a whole line to stderr. Unlike `eprintln!`, it survives a closed pipe or a full disk.
pub fn tell(line: impl Display) {
    std::io::stderr().write_all(format!("{line}\n").as_bytes()).ok();
}
