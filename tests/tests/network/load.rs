//! Many clients at once, and an orderly stop.

use crate::model::{Model, client};
use crate::process::{Process, fails, succeeds};
use crate::proxy::{Link, Proxy};
use crate::{eventually, mentions, message};
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use std::net::TcpStream;
use std::os::unix::process::ExitStatusExt;
use std::sync::Barrier;
use std::thread;

fn eight_clients_and_fifty_cuts(model: &Model, address: &str) {
    let all_prepared = Barrier::new(8);
    thread::scope(|scope| {
        for seed in 0..8 {
            let all_prepared = &all_prepared;
            scope.spawn(move || {
                let prepared = model.connect(address, &client(25)).and_then(|mut client| {
                    (0..20).try_for_each(|_| client.prepare())?;
                    Ok(client)
                });
                all_prepared.wait();
                model.query(&mut prepared.unwrap(), 25, seed).unwrap();
            });
        }
        let (mut rng, bytes) = (StdRng::seed_from_u64(7), model.predicted(1));
        let ends = [1, 224, bytes.setup, bytes.setup + bytes.offline, bytes.total() - 1];
        for phase in ends.windows(2).cycle().take(50) {
            let proxy = Proxy::start(address, Link::CutAt(rng.random_range(phase[0]..phase[1])));
            mentions(&message(model.visit(&proxy.address, &client(1))), &["closed the connection"]);
        }
    });
}

#[test]
#[cfg(all(target_os = "linux", target_env = "gnu"))]
fn eight_clients_stay_exact_while_others_are_cut_off_and_memory_returns() {
    let model = Model::large();
    let (server, address) = Process::server(&model, "--timeout 60 --threads 2");
    let threads = server.status("Threads");
    model.visit(&address, &client(1)).unwrap();
    eventually("the first connection is gone", || server.status("Threads") == threads);
    let level = server.status("VmRSS");

    eight_clients_and_fifty_cuts(&model, &address);
    // No later connection tidies up after the last, so that one is a large one.
    model.visit(&address, &client(64)).unwrap();
    eventually("all are logged", || server.log().lines().count() == 3 + 8 + 50);
    eventually("their threads are gone", || server.status("Threads") == threads);
    assert_eq!(server.log().matches("served 25 inferences").count(), 8);
    let (peak, after) = (server.status("VmHWM"), server.status("VmRSS"));
    println!("resident KB: {level} before, {peak} at the peak, {after} after");
    assert!(peak > level + 20_000 && after < level + (peak - level) / 5);
}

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
fn one_client_cannot_hold_every_seat() {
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
    let (mut server, address) = Process::server(&model, "--timeout 1.5");
    let _paused = model.connect(&address, &client(1)).unwrap();
    server.signal("TERM");
    assert!(server.wait().success());
    server.line_after("silent for 1.5 s");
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
