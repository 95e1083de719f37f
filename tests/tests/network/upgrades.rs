//! Several models on one port, and what SIGHUP changes.

use crate::model::{Model, client};
use crate::process::{Process, fails, prints, succeeds};
use crate::proxy::{Link, Proxy};
use crate::staying::{ask, open};
use crate::{eventually, mentions, message};
use ufo_run::{Client, ClientOptions, Connection, ErrorKind, Identity, Token};

const TOKENS: [&str; 2] = ["the first client's token", "the second client's token"];

fn with_token(nth: usize) -> ClientOptions {
    let mut options = client(1);
    options.token = Token::new(TOKENS[nth]).ok();
    options
}

#[track_caller]
fn kind<T>(outcome: anyhow::Result<T>) -> ErrorKind {
    ErrorKind::of(&outcome.err().expect("an error"))
}

#[test]
fn a_name_picks_the_weights_and_only_admitted_clients_see_the_names() {
    // Two have the very same plan.
    let [a, b, c] = [(8, 0), (8, 1), (4, 2)].map(|(side, seed)| Model::convolutional(side, seed));
    [("a", &a), ("b", &b), ("c", &c)]
        .iter()
        .for_each(|(name, model)| model.save_as(a.path(&format!("all/{name}.bin"))));
    [&a, &b, &c].iter().for_each(|model| model.write("token", TOKENS[0]));
    let (server, address) = Process::server(&a, "--models all --token-file token");
    let connect = format!("--connect {address} --token-file token");
    assert_eq!(prints(&a, &format!("{connect} --list-models")), "a\nb\nc\n");
    succeeds(&a, &format!("{connect} --model a"));
    succeeds(&b, &format!("plan.bin {connect} --model b"));
    succeeds(&c, &format!("plan.bin {connect}"));
    server.line_after("(token 1) (model b): served 2 inferences");
    for unclear in ["", "plan.bin", "--model d"] {
        fails(&a, &format!("{unclear} {connect} --input x.npy"), &["--model", "It has: a, b, c"]);
    }
    fails(&a, &format!("plan.bin {connect} --model c --input x.npy"), &["another plan"]);
    let mut stranger = client(1);
    assert_eq!(kind(Client::list_models(&address, &stranger)), ErrorKind::Denied);
    stranger.model = Some("d".into());
    assert_eq!(kind(Client::fetch_plan(&address, &stranger)), ErrorKind::Denied);
}

#[test]
fn a_client_follows_to_a_like_plan_unless_it_pinned_one() {
    let (old, unlike) = (Model::small(), Model::convolutional(4, 0));
    let (new, (server, address)) = (old.upgraded(1), Process::server(&old, ""));
    let (following, pinned) =
        (Connection::follow(&address, &client(1), 2).unwrap(), open(&old, &address, 1).unwrap());
    let mut frugal = client(1);
    frugal.max_traffic = old.predicted(1).total();
    let frugal = Connection::follow(&address, &frugal, 0).unwrap();
    let mut running = old.connect(&address, &client(2)).unwrap();
    old.query(&mut running, 1, 0).unwrap();

    server.reload();
    ask(&old, &following, 1).unwrap();
    assert_eq!(following.stats().bytes.setup, old.predicted(1).setup, "unchanged files end no connection");

    new.save_as(old.path("plan.bin"));
    server.reload();
    old.query(&mut running, 1, 1).unwrap();
    ask(&new, &following, 3).unwrap();
    assert_eq!(following.current_plan().identity(), new.plan.identity());
    assert_eq!(kind(ask(&old, &pinned, 1)), ErrorKind::Mismatch);

    let mut costly = old.upgraded(2);
    costly.plan.ot = [ufo_ir::ot::OtSource::Ferret(ufo_ir::ot::FerretSet::K19); 2];
    costly.save_as(old.path("plan.bin"));
    server.reload();
    let error = ask(&old, &frugal, 1).unwrap_err();
    assert_eq!(ErrorKind::of(&error), ErrorKind::Mismatch);
    mentions(&format!("{error:#}"), &["--max-traffic"]);

    unlike.save_as(old.path("plan.bin"));
    server.reload();
    mentions(&message(ask(&new, &following, 1)), &["other inputs"]);
}

#[test]
fn an_inference_that_has_begun_ends_on_the_old_plan() {
    let old = Model::large();
    let (server, address) = Process::server(&old, "");
    let midway = old.predicted(1).setup + old.predicted(1).offline / 2;
    let proxy = Proxy::start(&address, Link::GatedAt(midway));
    let connection = open(&old, &proxy.address, 0).unwrap();
    old.upgraded(1).save_as(old.path("plan.bin"));
    std::thread::scope(|scope| {
        let gate = proxy.gate.lock().unwrap();
        let asking = scope.spawn(|| ask(&old, &connection, 1));
        eventually("the offline phase is under way", || {
            proxy.lengths().iter().sum::<usize>() as u64 > midway
        });
        server.reload();
        drop(gate);
        asking.join().unwrap().unwrap();
    });
}

#[test]
fn broken_files_leave_the_old_ones_serving() {
    let model = Model::small();
    ["all/a.bin", "all/b.bin"].iter().for_each(|path| model.save_as(model.path(path)));
    let (server, address) = Process::server(&model, "--models all");
    model.write("all/a.weights", &model.read("all/a.weights")[..100]);
    model.write("all/new.bin", "half a file");
    std::fs::remove_file(model.path("all/b.bin")).unwrap();
    server.reload();
    mentions(
        &server.log(),
        &["warning: the model a stays as it was", "the model new is not offered", "withdrew the model b"],
    );
    succeeds(&model, &format!("--connect {address}"));
    assert_eq!(prints(&model, &format!("--connect {address} --list-models")), "a\n");
    fails(&model, "--models all --listen 127.0.0.1:0", &["a.weights"]);
}

#[test]
fn a_revoked_token_loses_its_connection_and_the_others_keep_their_counts() {
    let model = Model::small();
    model.write("tokens", TOKENS.join("\n"));
    let (server, address) = Process::server(&model, "--token-file tokens --max-queries 2");
    let [revoked, kept] =
        [0, 1].map(|nth| Connection::open(&address, model.plan.clone(), &with_token(nth), 0).unwrap());
    ask(&model, &kept, 1).unwrap();
    model.write("tokens", "too short");
    server.reload();
    server.line_after("warning: the old tokens stay");
    model.write("tokens", TOKENS[1]);
    server.reload();
    server.line_after("token was revoked");
    assert_eq!(kind(ask(&model, &revoked, 1)), ErrorKind::Denied);
    ask(&model, &kept, 1).unwrap();
    assert_eq!(kind(ask(&model, &kept, 1)), ErrorKind::Quota);
    model.write("tokens", "# nobody");
    server.reload();
    for options in [client(1), with_token(1)] {
        assert_eq!(kind(Client::fetch_plan(&address, &options)), ErrorKind::Denied);
    }
}

#[test]
fn a_new_certificate_is_taken_and_a_missing_one_is_not_made() {
    let model = Model::small();
    let (server, address) = Process::server(&model, "--tls");
    std::fs::remove_file(model.path("plan.key")).unwrap();
    server.reload();
    succeeds(&model, &format!("--connect {address} --fingerprint {}", server.line_after("fingerprint ")));
    let next = Identity::load_or_create(&model.path("plan.key")).unwrap().fingerprint();
    server.reload();
    succeeds(&model, &format!("--connect {address} --fingerprint {next}"));
}
