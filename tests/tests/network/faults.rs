//! Peers that die, freeze or dawdle, and links that break.

use crate::model::{Model, client};
use crate::process::{Process, command};
use crate::proxy::{Link, Proxy};
use crate::{eventually, mentions, message, silent_for, with_a_short_timeout};
use anyhow::ensure;
use std::thread;
use std::time::Duration;
use ufo_run::{ClientOptions, ClientTls, Identity, ServerOptions, ServerTls, Trust};

fn impatient(timeout: Duration) -> (ServerOptions, ClientOptions) {
    let (mut server, mut client) = (ServerOptions::default(), client(1));
    (server.timeout, client.timeout, client.pauses) = (timeout, timeout, false);
    (server, client)
}

fn encrypted(
    model: &Model,
    (mut server, mut client): (ServerOptions, ClientOptions),
) -> (ServerOptions, ClientOptions) {
    let identity = Identity::load_or_create(&model.path("plan.key")).unwrap();
    client.tls = Some(ClientTls::new(Trust::Pinned(identity.fingerprint()), None).unwrap());
    server.tls = Some(ServerTls::new(identity, None).unwrap());
    (server, client)
}

/// Both parties' errors, and the bytes that they sent.
fn errors(model: &Model, link: Link, (server, client): (ServerOptions, ClientOptions)) -> ([String; 2], u64) {
    let (address, server) = model.serve_once(server);
    let proxy = Proxy::start(&address, link);
    let errors = [message(model.visit(&proxy.address, &client)), message(server.join().unwrap())];
    (errors, proxy.lengths().iter().sum::<usize>() as u64)
}

/// A position in the midst of each phase, with its name.
fn phases(model: &Model) -> [(u64, &'static str); 3] {
    let bytes = model.predicted(1);
    [
        (bytes.setup / 2, "in set-up, at layer \""),
        (bytes.setup + bytes.offline / 4, "in the offline phase, at layer \""),
        (bytes.total() - bytes.online / 2, "in the online phase, at layer \""),
    ]
}

/// A sender can be a phase's length ahead of its peer, and then names the phase's end.
fn both_name(errors: &[String; 2], (place, cause): (&str, &str)) {
    let phase = place.trim_start_matches("in ").split(',').next().unwrap();
    errors.iter().for_each(|error| mentions(error, &[phase, cause]));
    mentions(&errors[1], &[place]);
}

#[test]
fn a_cut_names_its_phase_and_layer() {
    let model = Model::large();
    for (at, place) in phases(&model).into_iter().chain([(50, "in the handshake")]) {
        let options = || (ServerOptions::default(), client(1));
        for options in [options(), encrypted(&model, options())] {
            both_name(&errors(&model, Link::CutAt(at), options).0, (place, "closed the connection"));
        }
    }
}

#[test]
fn a_freeze_names_its_phase_and_layer() {
    let model = &Model::large();
    thread::scope(|scope| {
        for (at, place) in phases(model) {
            scope.spawn(move || {
                with_a_short_timeout(|timeout| {
                    let (errors, sent) = errors(model, Link::FrozenAt(at), impatient(timeout));
                    let cause = silent_for(timeout);
                    ensure!(sent >= at && errors.iter().all(|error| error.contains(&cause)), "{errors:?}");
                    both_name(&errors, (place, &cause));
                    Ok(())
                })
            });
        }
    });
}

#[test]
fn tls_detects_an_altered_byte() {
    let model = Model::small();
    let options = encrypted(&model, (ServerOptions::default(), client(1)));
    mentions(
        &errors(&model, Link::FlipsBitAt(phases(&model)[1].0), options).0.concat(),
        &["altered on its way"],
    );
}

#[test]
fn a_slow_link_outlasts_the_timeout_in_every_phase() {
    let (large, wide) = (&Model::large(), &Model::wide());
    // In timeouts, of which 375 kB take one.
    let durations = |model: &Model, (server, client): (ServerOptions, ClientOptions)| {
        let (timeout, (address, server)) = (client.timeout.as_secs_f64(), model.serve_once(server));
        let proxy = Proxy::start(&address, Link::BytesPerSecond((375e3 / timeout) as u32));
        let seconds = model.visit(&proxy.address, &client)?.stats().seconds;
        server.join().unwrap().map(|_| [seconds.setup, seconds.offline, seconds.online].map(|s| s / timeout))
    };
    thread::scope(|scope| {
        for is_encrypted in [false, true] {
            scope.spawn(move || {
                with_a_short_timeout(|timeout| {
                    let options = impatient(timeout);
                    let options = if is_encrypted { encrypted(wide, options) } else { options };
                    durations(wide, options).map(|[.., online]| assert!(online > 2.0))
                })
            });
        }
        with_a_short_timeout(|timeout| {
            durations(large, impatient(timeout))
                .map(|[setup, offline, _]| assert!(setup > 1.0 && offline > 1.0))
        });
    });
}

#[test]
fn a_prepared_client_may_wait_for_its_input_until_the_idle_timeout() {
    let model = Model::small();
    with_a_short_timeout(|timeout| {
        let prepared = |idle_timeout: Duration| {
            let mut options = impatient(timeout).0;
            options.idle_timeout = idle_timeout;
            let (address, server) = model.serve_once(options);
            let mut client = model.connect(&address, &client(1))?;
            client.prepare().map(|()| (client, server))
        };
        let ((mut awaited, _), (mut dropped, server)) =
            (prepared(Duration::from_secs(3600))?, prepared(timeout)?);
        mentions(&message(server.join().unwrap()), &[&silent_for(timeout)]);
        thread::sleep(timeout);
        let advice = format!("waits only {} s between steps", timeout.as_secs_f64());
        mentions(&message(model.query(&mut dropped, 1, 0)), &[&advice]);
        model.query(&mut awaited, 1, 0)
    });
}

#[test]
fn a_killed_or_stopped_server_fails_the_client() {
    let model = Model::small();
    with_a_short_timeout(|timeout| {
        for (signal, cause) in [("KILL", "closed the connection"), ("STOP", &silent_for(timeout))] {
            let (server, address) = Process::server(&model, "");
            let mut client = model.connect(&address, &impatient(timeout).1)?;
            client.prepare()?;
            server.signal(signal);
            let error = message(model.query(&mut client, 1, 0));
            ensure!(error.contains(cause), error);
            mentions(&error, &["online phase"]);
            mentions(&message(model.query(&mut client, 1, 0)), &["connect again"]);
        }
        Ok(())
    });
}

#[test]
fn a_killed_or_stopped_client_frees_its_slot() {
    let model = Model::small();
    model.write_inputs("many.npy", 5000);
    with_a_short_timeout(|timeout| {
        for (signal, cause) in [("KILL", "closed the connection"), ("STOP", &silent_for(timeout))] {
            let flags = format!("--max-clients 1 --timeout {}", timeout.as_secs_f64());
            let (server, address) = Process::server(&model, &flags);
            let proxy = Proxy::start(&address, Link::Sound);
            let arguments = format!("plan.bin --connect {} --input many.npy", proxy.address);
            let doomed = Process::start(&mut command(&model, &arguments));
            let has_ended = || server.log().lines().count() > 1;
            let is_under_way = || proxy.lengths()[0] as u64 > model.predicted(1).total();
            eventually("the client is under way", || is_under_way() || has_ended());
            doomed.signal(signal);
            eventually("its connection ends", has_ended);
            ensure!(server.log().contains(cause), server.log());
            model.visit(&address, &client(1))?;
        }
        Ok(())
    });
}

#[test]
fn answers_that_were_finished_before_a_cut_are_kept() {
    let model = Model::small();
    model.write_inputs("many.npy", 100);
    let proxy =
        Proxy::start(&model.serve_once(ServerOptions::default()).0, Link::CutAt(model.predicted(80).total()));
    let arguments = format!("plan.bin --connect {} --input many.npy --output y.npy", proxy.address);
    let output = command(&model, &arguments).output().unwrap();
    mentions(
        &String::from_utf8_lossy(&output.stderr),
        &["only the first 64 inputs", "closed the connection"],
    );
    assert!(output.status.code() == Some(1) && model.read("y.npy") == model.output_file(64));
}
