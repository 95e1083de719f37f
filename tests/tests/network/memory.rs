//! A server's memory under load, by Linux's account of it.

use crate::model::{Model, client};
use crate::process::Process;
use crate::proxy::{Link, Proxy};
use crate::{eventually, mentions, message};
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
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
    let peak = server.status("VmHWM");
    assert!(peak > level + 20_000);
    eventually("memory is given back", || server.status("VmRSS") < level + (peak - level) / 5);
}
