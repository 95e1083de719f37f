//! Limits on clients, and an orderly stop.

use crate::model::{Model, client};
use crate::process::{Process, fails, succeeds};
use crate::{mentions, message, silent_for, with_a_short_timeout};
use std::io::{Read, Write};
use std::net::TcpStream;
use std::os::unix::process::ExitStatusExt;

#[test]
fn a_client_beyond_the_limit_is_refused_politely_and_welcome_later() {
    let model = Model::small();
    let (_server, address) = Process::server(&model, "--max-clients 1");
    let _silent = TcpStream::connect(&address).unwrap();
    let mut first = model.connect(&address, &client(1)).unwrap();
    fails(&model, &format!("--connect {address} --input x.npy"), &["busy", "try again"]);
    model.query(&mut first, 1, 0).unwrap();
    succeeds(&model, &format!("--connect {address}"));
}

#[test]
fn one_client_cannot_hold_every_slot() {
    let model = Model::small();
    let secrets = ["the first client's token", "the second client's token"];
    model.write("tokens", secrets.join("\n"));
    let (_server, address) = Process::server(&model, "--max-clients 4 --token-file tokens");
    let connect = |nth: usize| {
        let mut options = client(1);
        options.token = ufo_run::Token::new(secrets[nth]).ok();
        model.connect(&address, &options)
    };
    let _held = [0; 3].map(|nth| connect(nth).unwrap());
    mentions(&message(connect(0)), &["3 connections", "--max-per-client"]);
    model.query(&mut connect(1).unwrap(), 1, 0).unwrap();
}

#[test]
fn memory_decides_how_many_are_admitted() {
    let model = Model::small();
    let bytes = ufo_ir::cost::Costs::of(&model.plan).memory_bytes(64);
    let (server, address) =
        Process::server(&model, &format!("--max-memory {}B --max-per-client 9", 3 * bytes - 1));
    server.line_after("memory allows 2 connections");
    let _held = [(); 2].map(|()| model.connect(&address, &client(1)).unwrap());
    mentions(&message(model.connect(&address, &client(1))), &["busy"]);
    fails(&model, &format!("plan.bin --listen 127.0.0.1:0 --max-memory {}B", bytes - 1), &["--max-memory"]);
}

#[test]
fn sigterm_lets_running_inferences_finish() {
    let model = Model::small();
    let (mut server, address) = Process::server(&model, "");
    let mut running = model.connect(&address, &client(3)).unwrap();
    running.prepare().unwrap();
    server.signal("TERM");
    assert_eq!(server.line_after("connections left to finish: "), "1");
    model.query(&mut running, 3, 0).unwrap();
    assert!(server.wait().success());
}

#[test]
fn a_paused_client_delays_the_stop_by_the_timeout_at_most() {
    let model = Model::small();
    with_a_short_timeout(|timeout| {
        let (mut server, address) = Process::server(&model, &format!("--timeout {}", timeout.as_secs_f64()));
        let _paused = model.connect(&address, &client(1))?;
        server.signal("TERM");
        assert!(server.wait().success());
        server.line_after(&silent_for(timeout));
        Ok(())
    });
}

#[test]
fn a_second_signal_stops_the_server_at_once() {
    let model = Model::small();
    let (mut server, address) = Process::server(&model, "--timeout 600");
    let _paused = model.connect(&address, &client(1)).unwrap();
    server.signal("INT");
    server.line_after("stopping");
    server.signal("INT");
    assert_eq!(server.wait().signal(), Some(2));
}

#[test]
fn connections_past_an_addresss_share_wait_their_turn() {
    let model = Model::small();
    let (server, address) = Process::server(&model, "--max-clients 1");
    let silent = Vec::from_iter((0..200).map(|_| TcpStream::connect(&address).unwrap()));
    let mut last = TcpStream::connect(&address).unwrap();
    last.write_all(b"GET / HTTP/1.1\r\n\r\n").unwrap();
    // The silent ones are dropped when their time for a greeting is up.
    let mut response = [0; 12];
    last.read_exact(&mut response).unwrap();
    assert!(response.ends_with(b"400") && !server.log().contains("too many connections"));
    drop(silent);
}

#[test]
fn a_log_that_no_one_reads_holds_up_neither_clients_nor_the_stop() {
    let model = Model::small();
    let (mut server, address, _unread) = Process::server_with_full_log(&model);
    succeeds(&model, &format!("--connect {address}"));
    server.signal("TERM");
    assert!(server.wait().success());
}
