//! Quotas that outlast their server.

use crate::model::Model;
use crate::process::{Process, command, fails, prints, succeeds};
use crate::strangers::vacant;
use crate::{eventually, mentions};
use std::net::TcpStream;
use std::process::Command;

const TOKEN: &str = "0123456789abcdef";

#[test]
fn a_file_outlasts_a_kill_and_holds_no_token() {
    let model = Model::small();
    model.write("token", TOKEN);
    let flags = "--token-file token --max-queries 5 --quota-store quotas";
    for _ in 0..2 {
        let (_killed_when_dropped, address) = Process::server(&model, flags);
        succeeds(&model, &format!("--connect {address} --token-file token"));
    }
    let (server, address) = Process::server(&model, flags);
    let client = format!("--connect {address} --token-file token --input x.npy");
    fails(&model, &client, &["has 1 query left"]);
    let usage = prints(&model, "--usage --quota-store quotas --token-file token");
    assert_eq!(
        Vec::from_iter(usage.lines().nth(1).unwrap().split_whitespace()),
        ["4", "in", "all", "token", "1"]
    );
    let (stored, shown) = (model.read("quotas"), ufo_core::endpoint::handshake::hash_token(TOKEN));
    let in_hex = String::from_iter(shown.map(|byte| format!("{byte:02x}")));
    for secret in [TOKEN.as_bytes(), &shown[..16], &in_hex.as_bytes()[..32]] {
        assert!(!stored.windows(secret.len()).any(|bytes| bytes == secret));
    }
    std::fs::remove_file(model.path("quotas")).unwrap();
    fails(&model, &client, &["busy", "cannot count"]);
    server.line_after("the quota store quotas failed");
}

#[test]
fn a_quota_says_when_it_renews() {
    let model = Model::small();
    let (_server, address) = Process::server(&model, "--max-queries 1/day");
    fails(
        &model,
        &format!("--connect {address} --input x.npy"),
        &["1 query left", "min for its quota to renew"],
    );
}

#[test]
fn an_absent_redis_means_busy_and_its_password_is_never_shown() {
    let (model, (nowhere, _held)) = (Model::small(), vacant());
    let (server, address) = Process::server(&model, &format!("--quota-store redis://:hush-hush@{nowhere}"));
    fails(&model, &format!("--connect {address} --input x.npy"), &["busy"]);
    server.line_after("cannot count the query");
    mentions(&server.log(), &[&format!("warning: the quota store redis://{nowhere} does not answer")]);
    assert!(!server.log().contains("hush"));
    fails(&model, "plan.bin --listen 127.0.0.1:0 --quota-store x.npy", &["cannot use the quota store x.npy"]);
}

#[test]
#[ignore = "needs redis-server and openssl on the PATH; .ci/run installs them"]
fn redis_over_tls_counts_if_its_certificate_is_trusted_and_else_stops_the_start() {
    let (model, (store, _held)) = (Model::small(), vacant());
    let port = store.rsplit(':').next().unwrap();
    let run = |program: &str, arguments: &str| {
        let mut command = Command::new(program);
        Process::start(command.args(arguments.split_whitespace()).current_dir(model.path("")))
    };
    let new_certificate = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes";
    for own in [
        "-subj /CN=authority -keyout authority.key -out authority.pem",
        "-subj /CN=store -keyout store.key -out store.pem -CA authority.pem -CAkey authority.key \
         -addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=CA:FALSE",
    ] {
        assert!(run("openssl", &format!("{new_certificate} {own}")).wait().success());
    }
    let tls = "--tls-cert-file store.pem --tls-key-file store.key --tls-auth-clients no";
    let _redis = run("redis-server", &format!("--bind 127.0.0.1 --port 0 --tls-port {port} {tls}"));
    eventually("Redis listens", || TcpStream::connect(&store).is_ok());

    let flags = format!("plan.bin --listen 127.0.0.1:0 --max-queries 2 --quota-store rediss://{store}");
    fails(&model, &flags, &["UnknownIssuer", "$SSL_CERT_FILE"]);
    let server = Process::start(command(&model, &flags).env("SSL_CERT_FILE", "authority.pem"));
    let client = format!("--connect {}", server.line_after("listening on "));
    succeeds(&model, &client);
    fails(&model, &format!("{client} --input x.npy"), &["0 queries left"]);
}
