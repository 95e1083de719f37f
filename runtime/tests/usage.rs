//! Wrong calls of `ufo-run` end with status 2 and a remedy, before a file or a socket is opened.

use std::process::Command;

#[test]
fn wrong_calls_end_with_status_2() {
    for (arguments, remedy) in [
        ("plan.bin --listen 7000", "HOST:PORT"),
        ("plan.bin --listen ::1:7000", "[::1]:7000"),
        ("plan.bin --listen 127.0.0.1:0 --tls --plain-tcp", "cannot be used with"),
        ("plan.bin --listen 127.0.0.1:0 --max-clients 0", "--max-clients"),
        ("plan.bin --listen 127.0.0.1:0 --timeout 0", "number of seconds"),
        ("plan.bin --tls", "--listen"),
        ("plan.bin cat.png", "inputs follow --input"),
        ("plan.bin --mean .5", "an option of ufoc"),
        ("plan.bin --max-queries 5", "--listen"),
        ("plan.bin --connect 127.0.0.1:0", "--input"),
        ("--connect 127.0.0.1:0 --input x.npy --fingerprint abc", "64 hexadecimal digits"),
        ("--connect 127.0.0.1:0 --input x.npy --cert client.pem", "--fingerprint or --ca"),
        ("--connect 127.0.0.1:0 --input x.npy --max-traffic 100", "such as 60MB"),
    ] {
        let output = Command::new(env!("CARGO_BIN_EXE_ufo-run")).args(arguments.split(' ')).output().unwrap();
        let error = String::from_utf8_lossy(&output.stderr);
        assert!(output.status.code() == Some(2) && error.contains(remedy), "{arguments}: {error}");
    }
}
