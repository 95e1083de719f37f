//! Each way to fail has its kind, which callers can test for.

use crate::model::{Model, client};
use crate::process::Process;
use crate::proxy::{Link, Proxy};
use crate::strangers::vacant;
use std::time::Duration;
use ufo_run::ErrorKind::{self, Busy, Denied, Disconnected, Input, Mismatch, Quota};
use ufo_run::{ClientTls, Data, Inputs, Plan, Tally, Token, Trust, Weights, simulate};

#[track_caller]
fn kind<T>(result: anyhow::Result<T>) -> ErrorKind {
    ErrorKind::of(&result.err().expect("an error").context("the caller's own words"))
}

#[test]
fn a_servers_refusals_have_their_kinds() {
    let (model, secret) = (Model::small(), "a token of some length");
    model.write("tokens", secret);
    let (_server, address) = Process::server(&model, "--token-file tokens --max-clients 1 --max-queries 3");
    let with_token = |inferences| {
        let mut options = client(inferences);
        options.token = Token::new(secret).ok();
        options
    };
    assert_eq!(kind(model.connect(&address, &client(1))), Denied);
    assert_eq!(kind(Model::large().connect(&address, &with_token(1))), Mismatch);
    assert_eq!(kind(model.connect(&address, &with_token(4))), Quota);
    let mut admitted = model.connect(&address, &with_token(1)).unwrap();
    assert_eq!(kind(model.connect(&address, &with_token(1))), Busy);
    assert_eq!(kind(admitted.infer(&[vec![1.0]])), Input);
}

#[test]
fn a_wrong_certificate_is_denied_and_a_lost_server_disconnected() {
    let model = Model::small();
    let (_server, address) = Process::server(&model, "--tls");
    let mut options = client(1);
    options.tls = ClientTls::new(Trust::Pinned("ab".repeat(32).parse().unwrap()), None).ok();
    assert_eq!(kind(model.connect(&address, &options)), Denied);
    assert_eq!(kind(model.connect(&address, &client(1))), Denied);

    let (_server, address) = Process::server(&model, "");
    let proxy = Proxy::start(&address, Link::CutAt(5_000));
    assert_eq!(kind(model.visit(&proxy.address, &client(1))), Disconnected);
    let (mut options, (nobody, _held)) = (client(1), vacant());
    options.timeout = Duration::from_millis(100);
    assert_eq!(kind(model.connect(&nobody, &options)), Disconnected);
}

#[test]
fn bad_files_and_weights_have_their_kinds() {
    let (model, other) = (Model::small(), Model::large());
    assert_eq!(kind(Plan::load(&model.path("x.npy"))), ErrorKind::Model);
    assert_eq!(kind(Weights::load(&other.path("plan.weights"), &model.plan)), Mismatch);
    assert_eq!(kind(Inputs::read(&Data::from(&other.path("x.npy")), &model.plan)), Input);
    let inputs = Inputs::of_rows(model.inputs(1, 0), &model.plan);
    for weights in [Weights::default(), Weights::load(&other.path("plan.weights"), &other.plan).unwrap()] {
        assert_eq!(kind(simulate(&model.plan, &weights, &inputs, &Tally::default())), Mismatch);
    }
}
