//! A failed check is final, through the libraries and the program.

use crate::model::{Model, client};
use crate::process::{Process, command, fails};
use crate::proxy::{Link, Proxy};
use crate::{eventually, mentions};
use anyhow::Result;
use std::io::Write;
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use ufo_io::data::npy_bytes_f32;
use ufo_run::{Connection, ErrorKind, Inputs, Tally};

/// A proxy takes one connection, so another attempt would end in an error of another kind.
#[track_caller]
fn assert_deviated<T>(result: Result<T>, phase: &str) {
    let error = result.err().expect("an error");
    assert_eq!(ErrorKind::of(&error), ErrorKind::Deviated, "{error:#}");
    mentions(&format!("{error:#}"), &["the server deviated from the protocol", phase]);
}

/// In the server's trees during set-up, and in its first corrections of the offline phase.
fn positions(model: &Model, server: &str) -> [usize; 2] {
    let proxy = Proxy::start(server, Link::Sound);
    let _client = model.connect(&proxy.address, &client(1)).unwrap();
    [96 + 32 + 128 * 32 + 128 * 16 + 500, proxy.lengths()[1] + 500]
}

#[test]
fn a_client_that_caught_its_server_stays_failed() {
    let model = Model::small();
    let (_server, address) = Process::server(&model, "");
    let cheating = |position| Proxy::start(&address, Link::FlipsServersBitAt(position)).address;
    let [in_set_up, offline] = positions(&model, &address);
    assert_deviated(model.connect(&cheating(in_set_up), &client(1)), "in set-up");
    let mut caught = model.connect(&cheating(offline), &client(1)).unwrap();
    for _ in 0..2 {
        assert_deviated(model.query(&mut caught, 1, 0), "in the offline phase");
    }
    for position in [in_set_up, offline] {
        let arguments = format!("plan.bin --connect {} --input x.npy", cheating(position));
        fails(&model, &arguments, &["the server deviated from the protocol"]);
    }
}

/// Its output goes to a socket that is full, so the server sees the connection close only if that comes first.
#[test]
fn the_program_closes_the_connection_before_it_warns_or_prints() {
    let model = Model::small();
    let (_server, address) = Process::server(&model, "");
    let proxy = Proxy::start(&address, Link::Sound);
    model.write("bright.npy", npy_bytes_f32(&[1, 192], &[99.0; 192]));
    let (_unread, mut full) = UnixStream::pair().unwrap();
    full.set_nonblocking(true).unwrap();
    while full.write(&[0; 4096]).is_ok() {}
    full.set_nonblocking(false).unwrap();
    let arguments = format!("plan.bin --connect {} --input bright.npy", proxy.address);
    let [stdout, stderr] = [(); 2].map(|()| OwnedFd::from(full.try_clone().unwrap()));
    let mut program = command(&model, &arguments).stdout(stdout).stderr(stderr).spawn().unwrap();
    assert_eq!(proxy.finish().concat().len() as u64, model.predicted(1).total());
    assert!(program.try_wait().unwrap().is_none());
    program.kill().and_then(|()| program.wait()).unwrap();
}

#[test]
fn a_connection_that_stays_opens_no_second_one_after_a_failed_check() {
    let model = Model::small();
    for ahead in [0, 1] {
        let (server, address) = Process::server(&model, "");
        let proxy = Proxy::start(&address, Link::FlipsServersBitAt(positions(&model, &address)[1]));
        let connection = Connection::open(&proxy.address, model.plan.clone(), &client(1), ahead).unwrap();
        if ahead > 0 {
            eventually("the check has failed in the background", || server.log().contains("offline phase"));
        }
        for _ in 0..2 {
            let inputs = Inputs::of_rows(model.inputs(1, 0), &model.plan);
            assert_deviated(connection.infer(inputs, &Tally::default()), "in the offline phase");
        }
        assert_eq!(connection.close().inferences, 0);
    }
}
